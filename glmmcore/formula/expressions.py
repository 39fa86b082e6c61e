"""Arithmetic on columns, read with R's grammar. Nothing is ever run but the listed functions."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmmcore.errors import DesignError, FormulaError, nearest
from glmmcore.formula import functions
from glmmcore.formula.functions import Function, State

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
NAME = r"[^\W\d][\w.]*"
PACKAGE = r"(?:base|stats|splines)::"
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?"
_TOKEN = re.compile(rf"{QUOTED}|{_NUMBER}|(?:{PACKAGE})?{NAME}|\*\*|//|%(?:/|in)?%|[<>=!]=|\S", re.DOTALL)

# How tightly each operator binds, as in R: `x > 1 & z > 0` compares first.
_INFIX = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4),
    **dict.fromkeys("+-", 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    "**": 9,
}
_PREFIX = {"!": 3, "-": 8, "+": 8, "~": 8}
_SWITCHES = ("raw", "center", "scale")  # only after these do T and F mean truth values, and not columns

# What each call of a stateful function has learnt, by its expression and its position there.
States = dict[tuple[str, int], State]


class _Column(NamedTuple):
    name: str


class _Call(NamedTuple):
    function: Function
    arguments: list[Any]
    keywords: dict[str, Any]
    position: int | None = None  # set for a stateful function


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Any  # a column, a call or a constant
    columns: tuple[str, ...]
    categorical: tuple[str, ...] = ()  # the columns inside C()

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, _Column)

    def evaluate(self, values: Mapping[str, Any], states: States) -> Any:
        """`states` is filled on the fitted rows, and read on new ones."""
        try:
            with np.errstate(all="ignore"):  # the caller names the first row that is not finite
                return self._value(self.tree, values, states)
        except DesignError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, RecursionError) as error:
            cause = re.sub(r"^\S+\(\) (got|takes|missing)", r"a function in it \1", str(error))
            raise FormulaError(f"{self.text!r} cannot be computed from the data: {cause}.") from None

    def _value(self, node: Any, values: Mapping[str, Any], states: States) -> Any:
        if isinstance(node, _Column):
            return values[node.name]
        if not isinstance(node, _Call):
            return node
        keywords = {name: self._value(each, values, states) for name, each in node.keywords.items()}
        if node.position is not None:
            keywords["_state"] = states.setdefault((self.text, node.position), {})
        arguments = [self._value(each, values, states) for each in node.arguments]
        shapes = {each.shape for each in (*arguments, *keywords.values()) if isinstance(each, np.ndarray)}
        if any((*shape, 1) in shapes for shape in shapes if shape):  # numpy would make that rows by rows
            raise TypeError("it combines a column with a matrix, such as poly() gives. Use : for a product")
        return node.function(*arguments, **keywords)


class _Parser:
    """Precedence climbing: each method consumes the tokens of one piece and returns its tree."""

    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.position = text, [*_TOKEN.findall(text), "", ""], 0
        self.columns: list[str] = []
        self.categorical: list[str] = []

    def refusal(self) -> FormulaError:
        return FormulaError(
            f"{self.text!r} cannot be read, or is more than arithmetic on columns. Put a name with spaces "
            "or signs in backquotes, or compute the column in the data first."
        )

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.position + ahead]

    def take(self, expected: str | None = None) -> str:
        token = self.peek()
        if not token or expected not in (None, token):
            raise self.refusal()
        self.position += 1
        return token

    def expression(self, floor: int = 0) -> Any:
        if self.peek() in _PREFIX:
            sign = self.take()
            left = _Call(functions.SIGNS[sign], [self.expression(_PREFIX[sign])], {})
        else:
            left = self.atom()
        while (binding := _INFIX.get(self.peek(), 0)) > floor:
            sign = self.take()
            right = self.expression(binding - 1 if sign == "**" else binding)
            if binding == _INFIX["=="] == _INFIX.get(self.peek()):  # a < x < b is not what it seems
                raise self.refusal()
            left = _Call(functions.OPERATORS[sign], [left, right], {})
        return left

    def atom(self) -> Any:
        token = re.sub(f"^{PACKAGE}", "", self.take())
        if token in ("(", "["):
            items, keywords = self.arguments(")" if token == "(" else "]")
            if keywords:
                raise self.refusal()
            return items[0] if token == "(" and len(items) == 1 else _Call(lambda *each: [*each], items, {})
        if re.fullmatch(_NUMBER, token):
            return (
                int(token.rstrip("L")) if re.fullmatch(r"[\d_]{1,18}L?", token) else float(token.rstrip("L"))
            )
        if len(token) > 1 and token[0] in "'\"":
            return ast.literal_eval(token)
        if len(token) > 1 and token[0] == "`":
            return self.column(token[1:-1])
        if not re.fullmatch(NAME, token):
            raise self.refusal()
        if self.peek() == "(":
            return self.call(token)
        if "._" in token:
            raise self.refusal()
        return functions.CONSTANTS[token] if token in functions.CONSTANTS else self.column(token)

    def column(self, name: str) -> _Column:
        self.columns.append(name)
        return _Column(name)

    def call(self, name: str) -> _Call:
        function = functions.FUNCTIONS.get(name) or functions.NUMPY.get(name)
        if function is None:
            raise FormulaError(
                f"{name}() is not a function that a formula may use (nearest: "
                f"{nearest(name, functions.FUNCTIONS)}). Compute the column in the data first."
            )
        position, columns_before = self.position, len(self.columns)
        is_factor = function is functions.FUNCTIONS["factor"]
        self.take("(")
        arguments, keywords = self.arguments(")", is_factor)
        if is_factor or name == "relevel":
            self.categorical += self.columns[columns_before:]
        return _Call(function, arguments, keywords, position if name in functions.STATEFUL else None)

    def arguments(self, closing: str, of_factor: bool = False) -> tuple[list[Any], dict[str, Any]]:
        arguments: list[Any] = []
        keywords: dict[str, Any] = {}
        while self.peek() != closing:
            keyword = self.peek() if self.peek(1) == "=" else None
            if keyword is not None:
                if keyword.startswith("_") or keyword in keywords:
                    raise self.refusal()
                self.position += 2
            is_alone = self.peek(1) in (",", closing)
            if is_alone and of_factor and arguments and self.peek() in functions.CONTRASTS:
                value = functions.CONTRASTS[self.take()]
            elif is_alone and keyword in _SWITCHES and self.peek() in ("T", "F"):
                value = self.take() == "T"
            else:
                value = self.expression()
            if keyword is None:
                arguments.append(value)
            else:
                keywords[keyword] = value
            if self.peek() != closing:
                self.take(",")
        self.take(closing)
        return arguments, keywords


def read_expression(text: str) -> Expression:
    parser = _Parser(text.strip())
    try:
        tree = parser.expression()
    except (RecursionError, SyntaxError, ValueError) as error:
        raise error if isinstance(error, FormulaError) else parser.refusal() from None
    if parser.peek():
        raise parser.refusal()
    return Expression(parser.text, tree, tuple(dict.fromkeys(parser.columns)), tuple(parser.categorical))


def column_expression(column: str) -> Expression:
    return Expression(column, _Column(column), (column,))
