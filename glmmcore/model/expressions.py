"""The arithmetic that a formula may hold. Anything else is refused, so that a formula can run no code."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from glmmcore.errors import FormulaError, nearest

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
CATEGORICAL = ("C", "factor")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_FROM_FORMULAIC = ("I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "contr", *_CONTRASTS)
_FROM_NUMPY = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh")
FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC if name in TRANSFORMS},
    **{name: getattr(np, name) for name in (*_FROM_NUMPY, "minimum", "maximum", "floor")},
    "factor": TRANSFORMS["C"],
    "np": np,
}
_CODINGS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


@dataclass(frozen=True)
class Expression:
    text: str
    tree: ast.expr
    names: dict[str, str]  # the column behind each identifier
    categorical: tuple[str, ...]  # the columns inside C()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.names.values())

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        if self.is_column:
            return values[self.columns[0]]
        scope = {**FUNCTIONS, **{name: values[column] for name, column in self.names.items()}}
        try:
            with np.errstate(all="ignore"):  # the caller names the first row that is not finite
                return eval(
                    compile(ast.Expression(self.tree), "<formula>", "eval"), {"__builtins__": {}}, scope
                )
        except (TypeError, ValueError, ArithmeticError) as error:
            raise FormulaError(f"{self.text!r} cannot be computed from the data: {error}") from None


def _is_function(node: ast.expr) -> bool:
    if isinstance(node, ast.Name):
        return node.id in FUNCTIONS
    if not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)):
        return False
    if node.value.id == "np":
        return node.attr in ("where", "clip", "pi") or isinstance(getattr(np, node.attr, None), np.ufunc)
    return node.value.id == "contr" and node.attr in _CODINGS


def read_expression(text: str) -> Expression:
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        name = f"_quoted_{len(quoted)}"
        quoted[name] = match[0][1:-1]
        return name

    try:
        tree = ast.parse(re.sub(QUOTED, alias, text).strip(), mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"{text.strip()!r} cannot be read. Put a column's name in backquotes if it has spaces or signs."
        ) from None
    names: dict[str, str] = {}
    categorical: list[str] = []

    def visit(node: ast.AST, in_category: bool) -> None:
        if isinstance(node, ast.Call):
            if not _is_function(node.func):
                called = ast.unparse(node.func)
                raise FormulaError(
                    f"{called}() is not a function that a formula may use (nearest: "
                    f"{nearest(called, FUNCTIONS)}). Compute the column in the data first."
                )
            in_category = in_category or ast.unparse(node.func) in CATEGORICAL
            for child in (*node.args, *node.keywords):
                is_coding = in_category and isinstance(child, ast.Name) and child.id in _CONTRASTS
                if not is_coding:
                    visit(child, in_category)
        elif isinstance(node, ast.Name):
            names[node.id] = quoted.get(node.id, node.id)
            categorical.extend([names[node.id]] * in_category)
        elif isinstance(node, _SYNTAX + _OPERATORS):
            for part in ast.iter_child_nodes(node):
                visit(part, in_category)
        elif not (isinstance(node, ast.Attribute) and _is_function(node)):
            raise FormulaError(
                f"{text.strip()!r} is more than arithmetic on columns. Put a name with a dot in backquotes, "
                "or compute the column in the data first."
            )

    visit(tree, False)
    return Expression(text.strip(), tree, names, tuple(categorical))


def column_expression(column: str) -> Expression:
    return Expression(column, ast.parse("_column", mode="eval").body, {"_column": column}, ())
