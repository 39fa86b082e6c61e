"""Parses a formula in lme4's notation into its response, fixed terms, offsets and random terms.

formulaic expands the fixed terms, as from `a * b` to `a + b + a:b`, and evaluates nothing. Each call, such as
`log(x)`, is hidden from it behind a placeholder, and is parsed by `expressions.py`.
"""

import functools
import re
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from glmmcore.errors import FormulaError
from glmmcore.formula.expressions import (
    NAME,
    PACKAGE,
    QUOTED,
    Expression,
    column_expression,
    parse_expression,
)
from glmmcore.formula.limits import BOUNDED_PARSER

_COLUMN_NAME = rf"`[^`]*`|{NAME}"
_CALL_START = re.compile(rf"(?:{PACKAGE})?{NAME}\s*\(|\{{")  # formulaic's {x + 1} means I(x + 1)


@dataclass(frozen=True)
class Bar:
    """One `(effects | grouping)` of a formula, which lme4 calls a bar."""

    effects: "Formula | None"  # None for an intercept alone
    grouping: tuple[str, ...]  # the columns whose combinations are its clusters
    is_correlated: bool  # whether it is written with |, and not with ||


@dataclass(frozen=True)
class Formula:
    """A parsed formula, which has not yet met any data."""

    text: str
    response: tuple[Expression, ...]  # one, or the successes and failures of cbind(), or none
    fixed: Any  # the expanded fixed terms, as formulaic's SimpleFormula
    factors: dict[str, Expression]  # what the fixed terms are products of, such as `a` and `log(x)`
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]

    @property
    def term_factors(self) -> list[list[str]]:
        """For each fixed term, the names of its factors. The intercept has the one factor "1"."""
        return [[factor.expr for factor in term.factors] for term in self.fixed]

    @property
    def predictors(self) -> list[str]:
        """The columns of the data that the fixed terms and the offsets use."""
        expressions = (*self.factors.values(), *self.offsets)
        return list(dict.fromkeys(column for expression in expressions for column in expression.columns))

    @property
    def categorical_columns(self) -> set[str]:
        """The columns that the fixed terms declare to be categorical, as `factor(dose)` does."""
        return {column for factor in self.factors.values() for column in factor.categorical}

    @property
    def grouping_columns(self) -> list[str]:
        """The columns that define the clusters of the random terms, which stand to the right of a |."""
        return list(dict.fromkeys(column for bar in self.bars for column in bar.grouping))

    @property
    def slope_columns(self) -> list[str]:
        """The columns that the random slopes use, which stand to the left of a |."""
        slopes = [bar.effects for bar in self.bars if bar.effects]
        return list(dict.fromkeys(column for formula in slopes for column in formula.predictors))

    @property
    def columns(self) -> list[str]:
        """Every column of the data that the formula uses."""
        responses = [column for expression in self.response for column in expression.columns]
        return list(
            dict.fromkeys([*responses, *self.predictors, *self.slope_columns, *self.grouping_columns])
        )


@functools.lru_cache(maxsize=256)
def parse(text: str, has_response: bool = True) -> Formula:
    """The formula that the text spells, or a FormulaError. Without `has_response`, it must start with ~."""
    left, right = _split_at_tilde(text, has_response)
    response_texts = _response_texts(left)

    fixed_text = ""
    offsets = []
    bars = []
    for sign, term in _split_with_separators(right, "+-"):
        is_added = sign != "-"
        bar_sides = _split(_call_arguments(term, "") or "", "|")
        offset = _call_arguments(term, "offset")
        if is_added and len(bar_sides) > 1:
            bars += _parse_bars(term, bar_sides)
        elif is_added and offset:
            offsets.append(_column_or_expression(offset))
        else:
            fixed_text += f" {sign} {term}"
    terms, factors = _parse_fixed_terms(fixed_text.strip())
    response = tuple(map(_column_or_expression, response_texts))
    return Formula(text, response, terms, factors, tuple(offsets), tuple(bars))


def _split_at_tilde(text: str, has_response: bool) -> tuple[str, str]:
    """The formula's left and right sides, with R's power sign ^ written as Python's **."""
    python_text = re.sub(rf"{QUOTED}|\^", lambda match: "**" if match[0] == "^" else match[0], text)
    sides = _split(python_text, "~")
    if len(sides) == 2 and sides[1] and bool(sides[0]) == has_response:
        return sides[0], sides[1]
    form = "response ~ terms + (1 | cluster)" if has_response else "~ terms + (1 | cluster), with no response"
    raise FormulaError(f"{text!r} must have the form {form}.")


def _response_texts(left: str) -> list[str]:
    """The expressions on the left side: none, one, or the two inside cbind()."""
    cbind_arguments = _call_arguments(left, "cbind")
    if cbind_arguments is None:
        return [left] if left else []
    counts = _split(cbind_arguments, ",")
    if len(counts) != 2:
        raise FormulaError(f"{left} must hold two counts: cbind(successes, failures).")
    return counts


def _split_with_separators(text: str, separators: str) -> list[tuple[str, str]]:
    """The text, split at the separators outside quotes and brackets, as (preceding separator, piece)."""
    pieces = []
    depth = 0
    start = 0
    separator = ""
    for match in re.finditer(rf"{QUOTED}|.", text, flags=re.DOTALL):
        token = match[0]
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        is_unclosed_quote = token in ("`", '"', "'")
        if depth < 0 or is_unclosed_quote:
            raise _unbalanced_error(text)
        if depth == 0 and len(token) == 1 and token in separators:
            pieces.append((separator, text[start : match.start()].strip()))
            start = match.end()
            separator = token
    if depth:
        raise _unbalanced_error(text)
    return [*pieces, (separator, text[start:].strip())]


def _unbalanced_error(text: str) -> FormulaError:
    return FormulaError(f"The brackets or quotes in {text.strip()!r} do not pair up.")


def _split(text: str, separator: str) -> list[str]:
    """The text, split at each separator that stands outside quotes and brackets."""
    return [piece for _, piece in _split_with_separators(text, separator)]


def _call_arguments(text: str, function: str) -> str | None:
    """The text between the brackets, if the whole of `text` is one call of the function, and else None.

    A `function` of "" matches plain brackets.
    """
    match = re.fullmatch(rf"{function}\s*\((.*)\)", text, flags=re.DOTALL)
    if not match:
        return None
    try:
        _split_with_separators(match[1], "")
    except FormulaError:  # the first and the last bracket are not a pair, as in "(a):(b)"
        return None
    return match[1]


def _column_or_expression(text: str) -> Expression:
    """The expression of a response or an offset. A bare name is always a column, even one such as TRUE."""
    if re.fullmatch(_COLUMN_NAME, text.strip()):
        return column_expression(text.strip().strip("`"))
    return parse_expression(text)


def _parse_bars(term: str, sides: list[str]) -> list[Bar]:
    """The bars of one bracketed random term, in which the grouping `a/b` stands for `a` and `a:b`.

    `sides` is its text split at each |, so that || leaves an empty piece in the middle.
    """
    effects_text, *middle, grouping_text = sides
    if not (effects_text and grouping_text) or middle not in ([], [""]):
        raise FormulaError(f"{term} must have the form (1 | donor), (1 + x | donor) or (x || donor).")
    effects = None
    if effects_text != "1":
        terms, factors = _parse_fixed_terms(effects_text)
        if not len(terms):
            raise FormulaError(f"{term} has no effect left. Keep its intercept, or give it a slope.")
        if factors:
            effects = Formula(effects_text, response=(), fixed=terms, factors=factors, offsets=(), bars=())

    bars = []
    grouping: list[str] = []  # it grows with each level of nesting
    for level in _split(grouping_text, "/"):
        names = _split(level, ":")
        if not all(re.fullmatch(_COLUMN_NAME, name) for name in names):
            raise FormulaError(
                f"The grouping in {term} must be a column, as in (1 | donor) or (1 | donor/sample)."
            )
        grouping += [name.strip("`") for name in names]
        bars.append(Bar(effects, tuple(dict.fromkeys(grouping)), is_correlated=not middle))
    return bars


def _parse_fixed_terms(text: str) -> tuple[Any, dict[str, Expression]]:
    """The expanded terms, as formulaic's SimpleFormula, and the expression of each of their factors."""
    expanded, calls = _expand_terms(text)
    factors: dict[str, Expression] = {}

    def restore_call(factor: Factor) -> Factor:
        """The factor under its real name, for formulaic to look up. Its expression goes into `factors`."""
        if factor.eval_method.value == "literal":
            return factor
        if factor.eval_method.value != "lookup":
            raise FormulaError(f"The fixed terms {text!r} are more than arithmetic on columns.")
        name = calls.get(factor.expr, factor.expr)
        expression = parse_expression(name) if factor.expr in calls else column_expression(name)
        if factors.setdefault(name, expression).columns != expression.columns:
            raise FormulaError(f"{name!r} is both a column and a calculation. Rename the column.")
        return Factor(name, eval_method="lookup")

    terms = [Term(map(restore_call, term.factors)) for term in expanded]
    return formulaic.SimpleFormula(terms), factors


def _expand_terms(text: str) -> tuple[Any, dict[str, str]]:
    """The terms as formulaic expands them, with a placeholder for each call, and {placeholder: call}."""
    unquoted = re.sub(QUOTED, "name", text)
    if re.search(r"\boffset\s*\(", unquoted):
        raise FormulaError(
            "offset() must be added as a term of its own, as in y ~ x + offset(log(n)) + (1 | g)."
        )
    if re.search(r"(^|[\s+(:*])\.($|[\s+):*])", unquoted):
        raise FormulaError("A formula cannot use '.' for every other column: name the columns.")
    masked_text, calls = _mask_calls(text)
    try:
        expanded = formulaic.Formula(masked_text or "1", _parser=BOUNDED_PARSER)
    except (FormulaicError, SyntaxError) as error:
        first_line = str(error).splitlines()[0]
        reason = re.sub(r"_call_\d+_", lambda match: calls.get(match[0], match[0]), first_line)
        raise FormulaError(f"The fixed terms {text!r} cannot be read: {reason}") from None
    if not isinstance(expanded, formulaic.SimpleFormula):
        raise FormulaError("A random term needs its own brackets, as in y ~ x + (1 | donor).")
    return expanded, calls


def _mask_calls(text: str) -> tuple[str, dict[str, str]]:
    """The text with a placeholder for each outermost call, and the call that each placeholder stands for."""
    placeholders: dict[str, str] = {}
    masked_text = ""
    call_start = 0
    depth = 0
    for match in re.finditer(rf"{QUOTED}|{_CALL_START.pattern}|.", text, flags=re.DOTALL):
        token = match[0]
        if depth == 0:
            if not _CALL_START.fullmatch(token):
                masked_text += token
                continue
            call_start = match.start()
        if token[-1] in "({":
            depth += 1
        elif token in (")", "}"):
            depth -= 1
        if depth == 0:
            call = _normalise_call(text[call_start : match.end()])
            masked_text += placeholders.setdefault(call, f"_call_{len(placeholders)}_")
    return masked_text, {placeholder: call for call, placeholder in placeholders.items()}


def _normalise_call(call: str) -> str:
    """The name of the factor that a call such as `log(x+1)` makes.

    It is the call as formulaic would print it. The text stays as typed if formulaic cannot read it, or if
    formulaic's version could have another meaning.
    """
    as_typed = parse_expression(call[1:-1] if call[0] == "{" else call).text
    try:
        [term] = formulaic.Formula(f"0 + {call}")
        [factor] = term.factors
    except (FormulaicError, SyntaxError, ValueError):
        return as_typed
    # Python binds & and | more tightly than R, and so would drop brackets that matter.
    changes_meaning = re.search("[&|]", as_typed) and as_typed.count("(") != factor.expr.count("(")
    return as_typed if changes_meaning else factor.expr
