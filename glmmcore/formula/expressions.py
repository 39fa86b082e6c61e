"""Parses and evaluates arithmetic on columns, such as `log(n + 1)`, by R's grammar.

The text never reaches Python's `eval`. Only the functions that `functions.py` lists are ever called.
"""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmmcore.errors import DesignError, FormulaError, closest_names
from glmmcore.formula import functions
from glmmcore.formula.functions import Function, State

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""  # a name in backquotes, or a string
NAME = r"[^\W\d][\w.]*"  # it may hold dots, as in R
PACKAGE = r"(?:base|stats|splines)::"  # R's prefixes, which are accepted and ignored
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?"
_INTEGER = r"[\d_]{1,18}L?"  # any longer one may not fit in 64 bits, and is read as a float
_TOKEN = re.compile(rf"{QUOTED}|{_NUMBER}|(?:{PACKAGE})?{NAME}|\*\*|//|%(?:/|in)?%|[<>=!]=|\S", re.DOTALL)

# A higher number binds more tightly. The order is R's: `x > 1 & z > 0` compares first.
_INFIX_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4),
    **dict.fromkeys("+-", 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    "**": 9,
}
_PREFIX_PRECEDENCE = {"!": 3, "-": 8, "+": 8, "~": 8}
_COMPARISON_PRECEDENCE = _INFIX_PRECEDENCE["=="]

# T and F mean TRUE and FALSE only as the value of one of these keyword arguments. Elsewhere they are columns.
_BOOLEAN_KEYWORDS = ("raw", "center", "scale")

# What each call of a stateful transform has learnt from the fitted rows, such as the mean that center() takes
# off. The key is the text of the expression, with the position of the call among its tokens.
States = dict[tuple[str, int], State]


class _Column(NamedTuple):
    """A leaf of the syntax tree that stands for a column of the data."""

    name: str


class _Call(NamedTuple):
    """A node of the syntax tree that applies a function or an operator to other nodes."""

    function: Function
    arguments: list[Any]
    keywords: dict[str, Any]
    position: int | None = None  # the call's position among the tokens; only for a stateful transform


@dataclass(frozen=True)
class Expression:
    """A parsed expression, which can be evaluated on any rows."""

    text: str
    tree: Any  # a _Column, a _Call or a constant
    columns: tuple[str, ...]  # the columns of the data that the expression reads
    categorical: tuple[str, ...] = ()  # the columns that stand inside C(), factor() or relevel()

    @property
    def is_column(self) -> bool:
        """Whether it is a bare column, with no arithmetic."""
        return isinstance(self.tree, _Column)

    def evaluate(self, values: Mapping[str, Any], states: States) -> Any:
        """The value of the expression, given the values of its columns by name.

        On the fitted rows, stateful transforms record in `states` what they learn. On new rows they read it.
        """
        try:
            with np.errstate(all="ignore"):  # the caller names the first row that is not finite
                return self._evaluate_node(self.tree, values, states)
        except DesignError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, RecursionError) as error:
            # Python's message names the implementing function, which the user never wrote.
            cause = re.sub(r"^\S+\(\) (got|takes|missing)", r"a function in it \1", str(error))
            raise FormulaError(f"{self.text!r} cannot be computed from the data: {cause}.") from None

    def _evaluate_node(self, node: Any, values: Mapping[str, Any], states: States) -> Any:
        """The value of one node of the tree."""
        if isinstance(node, _Column):
            return values[node.name]
        if not isinstance(node, _Call):
            return node
        keywords = {name: self._evaluate_node(child, values, states) for name, child in node.keywords.items()}
        if node.position is not None:
            keywords["_state"] = states.setdefault((self.text, node.position), {})
        arguments = [self._evaluate_node(child, values, states) for child in node.arguments]
        _check_shapes([*arguments, *keywords.values()])
        return node.function(*arguments, **keywords)


def _check_shapes(operands: list[Any]) -> None:
    """Raise a TypeError for shapes (n,) and (n, 1) together, which numpy would broadcast to n × n."""
    shapes = {operand.shape for operand in operands if isinstance(operand, np.ndarray)}
    if any((*shape, 1) in shapes for shape in shapes if shape):
        raise TypeError("it combines a column with a matrix, such as poly() gives. Use : for a product")


def _make_list(*elements: Any) -> list[Any]:
    return list(elements)


class _Parser:
    """A parser by precedence climbing. Each `parse_` method consumes some tokens and returns their tree."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*_TOKEN.findall(text), "", ""]  # the empty ones let `peek` look past the end
        self.position = 0
        self.columns: list[str] = []  # the columns that have been met so far, with repeats
        self.categorical: list[str] = []

    def syntax_error(self) -> FormulaError:
        return FormulaError(
            f"{self.text!r} cannot be read, or is more than arithmetic on columns. Put a name with spaces "
            "or signs in backquotes, or compute the column in the data first."
        )

    def peek(self, ahead: int = 0) -> str:
        """The token `ahead` places after the next one, without consuming it. Past the end it is empty."""
        return self.tokens[self.position + ahead]

    def take(self, expected: str | None = None) -> str:
        """The next token, which is consumed. It must be `expected`, if that is given."""
        token = self.peek()
        if not token or expected not in (None, token):
            raise self.syntax_error()
        self.position += 1
        return token

    def parse_expression(self, outer_precedence: int = 0) -> Any:
        """The longest expression whose infix operators all bind more tightly than `outer_precedence`."""
        if self.peek() in _PREFIX_PRECEDENCE:
            symbol = self.take()
            operand = self.parse_expression(_PREFIX_PRECEDENCE[symbol])
            left = _Call(functions.PREFIX_OPERATORS[symbol], [operand], {})
        else:
            left = self.parse_atom()
        while _INFIX_PRECEDENCE.get(self.peek(), 0) > outer_precedence:
            symbol = self.take()
            precedence = _INFIX_PRECEDENCE[symbol]
            is_right_associative = symbol == "**"
            right = self.parse_expression(precedence - 1 if is_right_associative else precedence)
            # a < x < b would compare b with the truth value of a < x.
            if precedence == _COMPARISON_PRECEDENCE == _INFIX_PRECEDENCE.get(self.peek()):
                raise self.syntax_error()
            left = _Call(functions.INFIX_OPERATORS[symbol], [left, right], {})
        return left

    def parse_atom(self) -> Any:
        """An expression or a list in brackets, a number, a string, a call, a constant or a column."""
        token = re.sub(f"^{PACKAGE}", "", self.take())
        if token in ("(", "["):
            elements, keywords = self.parse_arguments(")" if token == "(" else "]")
            if keywords:
                raise self.syntax_error()
            if token == "(" and len(elements) == 1:
                return elements[0]
            return _Call(_make_list, elements, {})
        if re.fullmatch(_NUMBER, token):
            digits = token.rstrip("L")
            return int(digits) if re.fullmatch(_INTEGER, token) else float(digits)
        if len(token) > 1 and token[0] in "'\"":
            return ast.literal_eval(token)
        if len(token) > 1 and token[0] == "`":
            return self.record_column(token[1:-1])
        if not re.fullmatch(NAME, token):
            raise self.syntax_error()
        if self.peek() == "(":
            return self.parse_call(token)
        if "._" in token:  # it reads as Python's access to a private attribute
            raise self.syntax_error()
        if token in functions.CONSTANTS:
            return functions.CONSTANTS[token]
        return self.record_column(token)

    def record_column(self, name: str) -> _Column:
        """The leaf for this column, whose name is also added to `columns`."""
        self.columns.append(name)
        return _Column(name)

    def parse_call(self, name: str) -> _Call:
        """The call of an allowed function, whose name has just been consumed."""
        function = functions.FUNCTIONS.get(name) or functions.NUMPY_FUNCTIONS.get(name)
        if function is None:
            raise FormulaError(
                f"{name}() is not a function that a formula may use (nearest: "
                f"{closest_names(name, functions.FUNCTIONS)}). Compute the column in the data first."
            )
        position = self.position
        columns_before = len(self.columns)
        is_factor = function is functions.FUNCTIONS["factor"]
        self.take("(")
        arguments, keywords = self.parse_arguments(")", takes_contrasts=is_factor)
        if is_factor or name == "relevel":
            self.categorical += self.columns[columns_before:]
        return _Call(function, arguments, keywords, position if name in functions.STATEFUL else None)

    def parse_arguments(
        self, closing: str, takes_contrasts: bool = False
    ) -> tuple[list[Any], dict[str, Any]]:
        """The positional and the keyword arguments, up to and including the closing bracket.

        With `takes_contrasts`, a bare name such as `Sum` after the first argument is a coding of a factor.
        """
        arguments: list[Any] = []
        keywords: dict[str, Any] = {}
        while self.peek() != closing:
            keyword = self.peek() if self.peek(1) == "=" else None
            if keyword is not None:
                if keyword.startswith("_") or keyword in keywords:
                    raise self.syntax_error()
                self.position += 2
            is_one_token = self.peek(1) in (",", closing)
            if is_one_token and takes_contrasts and arguments and self.peek() in functions.CONTRASTS:
                value = functions.CONTRASTS[self.take()]
            elif is_one_token and keyword in _BOOLEAN_KEYWORDS and self.peek() in ("T", "F"):
                value = self.take() == "T"
            else:
                value = self.parse_expression()
            if keyword is None:
                arguments.append(value)
            else:
                keywords[keyword] = value
            if self.peek() != closing:
                self.take(",")
        self.take(closing)
        return arguments, keywords


def parse_expression(text: str) -> Expression:
    """The expression that the whole text spells, or a FormulaError."""
    parser = _Parser(text.strip())
    try:
        tree = parser.parse_expression()
    except FormulaError as error:
        raise error from None
    except (RecursionError, SyntaxError, ValueError):
        raise parser.syntax_error() from None
    if parser.peek():
        raise parser.syntax_error()
    return Expression(parser.text, tree, tuple(dict.fromkeys(parser.columns)), tuple(parser.categorical))


def column_expression(column: str) -> Expression:
    """The expression that is just this column, whatever characters its name holds."""
    return Expression(column, _Column(column), (column,))
