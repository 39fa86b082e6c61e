"""Reads a formula in lme4's notation. formulaic expands the fixed terms, and evaluates nothing."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from glmmcore.errors import FormulaError
from glmmcore.formula.expressions import NAME, PACKAGE, QUOTED, Expression, column_expression, read_expression
from glmmcore.formula.limits import BOUNDED_PARSER

_NAME = rf"`[^`]*`|{NAME}"
_CALL_OPENS = re.compile(rf"(?:{PACKAGE})?{NAME}\s*\(|\{{")


@dataclass(frozen=True)
class Bar:
    """One (effects | grouping) of a formula."""

    effects: "Formula | None"  # None for an intercept alone
    grouping: tuple[str, ...]  # the columns whose combinations are its clusters
    is_correlated: bool


@dataclass(frozen=True)
class Formula:
    text: str
    response: tuple[Expression, ...]  # one, or the successes and failures of cbind()
    fixed: Any  # formulaic's
    factors: dict[str, Expression]  # what the fixed terms are products of
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]

    @property
    def predictors(self) -> list[str]:
        parts = (*self.factors.values(), *self.offsets)
        return list(dict.fromkeys(column for part in parts for column in part.columns))

    @property
    def grouping_columns(self) -> list[str]:
        return list(dict.fromkeys(column for bar in self.bars for column in bar.grouping))

    @property
    def slope_columns(self) -> list[str]:
        return list(
            dict.fromkeys(name for bar in self.bars if bar.effects for name in bar.effects.predictors)
        )

    @property
    def columns(self) -> list[str]:
        responses = [column for part in self.response for column in part.columns]
        return list(
            dict.fromkeys([*responses, *self.predictors, *self.slope_columns, *self.grouping_columns])
        )


def _split(text: str, separators: str) -> list[tuple[str, str]]:
    """The pieces between separators that stand outside quotes and brackets, each with the one before it."""
    pieces, depth, start, before = [], 0, 0, ""
    for match in re.finditer(rf"{QUOTED}|.", text, flags=re.DOTALL):
        token = match[0]
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth < 0 or token in ("`", '"', "'"):
            depth = -1
            break
        if depth == 0 and len(token) == 1 and token in separators:
            pieces.append((before, text[start : match.start()].strip()))
            start, before = match.end(), token
    if depth:
        raise FormulaError(f"The brackets or quotes in {text.strip()!r} do not pair up.")
    return [*pieces, (before, text[start:].strip())]


def _parts(text: str, separator: str) -> list[str]:
    return [piece for _, piece in _split(text, separator)]


def _inside(text: str, function: str) -> str | None:
    """The arguments, if the whole of `text` is one call of the function."""
    match = re.fullmatch(rf"{function}\s*\((.*)\)", text, flags=re.DOTALL)
    try:
        return match[1] if match and _split(match[1], "") else None
    except FormulaError:  # as in "(a):(b)"
        return None


def _expression(text: str) -> Expression:
    is_name = re.fullmatch(_NAME, text.strip())
    return column_expression(text.strip().strip("`")) if is_name else read_expression(text)


def _bars(term: str, sides: list[str]) -> list[Bar]:
    """`a/b` stands for `a` and `a:b`."""
    if not (sides[0] and sides[-1]) or sides[1:-1] not in ([], [""]):
        raise FormulaError(f"{term} must have the form (1 | donor), (1 + x | donor) or (x || donor).")
    effects = None
    if sides[0] != "1":
        terms, factors = _fixed_terms(sides[0])
        if not len(terms):
            raise FormulaError(f"{term} has no effect left. Keep its intercept, or give it a slope.")
        effects = Formula(sides[0], (), terms, factors, (), ()) if factors else None
    groups: list[tuple[str, ...]] = []
    for factor in _parts(sides[-1], "/"):
        names = _parts(factor, ":")
        if not all(re.fullmatch(_NAME, name) for name in names):
            raise FormulaError(
                f"The grouping in {term} must be a column, as in (1 | donor) or (1 | donor/sample)."
            )
        groups.append((*(groups[-1] if groups else ()), *(name.strip("`") for name in names)))
    return [Bar(effects, tuple(dict.fromkeys(group)), len(sides) == 2) for group in groups]


def _without_calls(text: str) -> tuple[str, dict[str, str]]:
    """The terms with a plain name in place of each call, and the call that each name stands for."""
    calls: dict[str, str] = {}
    plain, start, depth = "", 0, 0
    for match in re.finditer(rf"{QUOTED}|{_CALL_OPENS.pattern}|.", text, flags=re.DOTALL):
        token = match[0]
        if not depth and not _CALL_OPENS.fullmatch(token):
            plain += token
            continue
        start = start if depth else match.start()
        depth += (token[-1] in "({") - (token in (")", "}"))
        if not depth:
            name = _tidy(text[start : match.end()])
            plain += calls.setdefault(name, f"_call_{len(calls)}_")
    return plain, {stand_in: name for name, stand_in in calls.items()}


def _tidy(call: str) -> str:
    """A term's name: spaced as formulaic would space it, where it can read the call at all."""
    typed = read_expression(call[1:-1] if call[0] == "{" else call).text
    try:
        [term] = formulaic.Formula(f"0 + {call}")
        [factor] = term.factors
    except (FormulaicError, SyntaxError, ValueError):
        return typed
    # Python binds & and | more tightly than R, and so would drop brackets that matter.
    changes_meaning = re.search("[&|]", typed) and typed.count("(") != factor.expr.count("(")
    return typed if changes_meaning else factor.expr


def _fixed_terms(text: str) -> tuple[Any, dict[str, Expression]]:
    bare = re.sub(QUOTED, "name", text)
    if re.search(r"\boffset\s*\(", bare):
        raise FormulaError(
            "offset() must be added as a term of its own, as in y ~ x + offset(log(n)) + (1 | g)."
        )
    if re.search(r"(^|[\s+(:*])\.($|[\s+):*])", bare):
        raise FormulaError("A formula cannot use '.' for every other column: name the columns.")
    plain, calls = _without_calls(text)
    try:
        fixed = formulaic.Formula(plain or "1", _parser=BOUNDED_PARSER)
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"_call_\d+_", lambda name: calls.get(name[0], name[0]), str(error).splitlines()[0])
        raise FormulaError(f"The fixed terms {text!r} cannot be read: {reason}") from None
    if not isinstance(fixed, formulaic.SimpleFormula):
        raise FormulaError("A random term needs its own brackets, as in y ~ x + (1 | donor).")
    factors: dict[str, Expression] = {}

    def looked_up(factor: Factor) -> Factor:
        if factor.eval_method.value == "literal":
            return factor
        if factor.eval_method.value != "lookup":
            raise FormulaError(f"The fixed terms {text!r} are more than arithmetic on columns.")
        name = calls.get(factor.expr, factor.expr)
        expression = read_expression(name) if factor.expr in calls else column_expression(name)
        if factors.setdefault(name, expression).columns != expression.columns:
            raise FormulaError(f"{name!r} is both a column and a calculation. Rename the column.")
        return Factor(name, eval_method="lookup")

    return formulaic.SimpleFormula([Term(map(looked_up, term.factors)) for term in fixed]), factors


@functools.lru_cache(maxsize=256)
def parse(text: str, has_response: bool = True) -> Formula:
    # R's power sign is Python's exclusive or.
    sides = _parts(re.sub(rf"{QUOTED}|\^", lambda match: "**" if match[0] == "^" else match[0], text), "~")
    if len(sides) != 2 or not sides[1] or bool(sides[0]) != has_response:
        form = (
            "response ~ terms + (1 | cluster)"
            if has_response
            else "~ terms + (1 | cluster), with no response"
        )
        raise FormulaError(f"{text!r} must have the form {form}.")
    counts = _inside(sides[0], "cbind")
    response = list(filter(None, sides[:1])) if counts is None else _parts(counts, ",")
    if counts is not None and len(response) != 2:
        raise FormulaError(f"{sides[0]} must hold two counts: cbind(successes, failures).")

    fixed, offsets, bars = "", [], []
    for sign, term in _split(sides[1], "+-"):
        halves = _parts(_inside(term, "") or "", "|")
        if sign != "-" and len(halves) > 1:
            bars += _bars(term, halves)
        elif sign != "-" and (offset := _inside(term, "offset")):
            offsets.append(_expression(offset))
        else:
            fixed += f" {sign} {term}"
    terms, factors = _fixed_terms(fixed.strip())
    return Formula(text, tuple(map(_expression, response)), terms, factors, tuple(offsets), tuple(bars))
