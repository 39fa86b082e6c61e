"""The functions and operators that a formula may use, with the meaning that R gives them."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from glmmcore.formula.limits import check_size
from glmmcore.formula.splines import b_spline, natural_spline

Function = Callable[..., Any]
State = dict[str, Any]


@dataclass(frozen=True)
class Categories:
    """Values that are to be taken as a factor, with the arguments of formulaic's `C`."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _numbers(value: Any) -> Any:
    """R counts TRUE as 1. numpy would add booleans as OR, and take their logarithm in half precision."""
    if isinstance(value, Categories | pd.Categorical | str):
        raise TypeError("it does arithmetic on labels")
    array = np.asarray(value)
    return array.astype(float) if array.dtype == bool else value


def _labels(value: Any) -> Any:
    return np.asarray(value.values if isinstance(value, Categories) else value)


def _on_numbers(function: Function, arguments: int) -> Function:
    """One more argument would be where numpy puts its result, and would be ignored."""

    def apply(*values: Any) -> Any:
        if len(values) != arguments:
            raise TypeError(f"{function.__name__} takes {arguments} of the {len(values)} values given")
        return function(*map(_numbers, values))

    return apply


def _compare(test: Function) -> Function:
    def apply(left: Any, right: Any) -> Any:
        if test in (operator.eq, operator.ne):
            left, right = (each.values if isinstance(each, Categories) else each for each in (left, right))
            if isinstance(left, pd.Categorical) and isinstance(right, pd.Categorical):
                left, right = _labels(left), _labels(right)
            return test(left, right)
        return test(_numbers(left), _numbers(right))

    return apply


def _power(base: Any, exponent: Any) -> Any:
    return np.power(base if np.ndim(base) else float(base), exponent)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(_numbers(x)) if base is None else np.log(_numbers(x)) / np.log(_numbers(base))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(_numbers(test), _labels(yes), _labels(no))


def _factor(x: Any, *more: Any, **options: Any) -> Categories:
    """R's second argument is the levels, as in c("b", "a"); formulaic's is the contrasts."""
    values = x.values if isinstance(x, Categories) else x
    if len(more) == 1 and isinstance(more[0], np.ndarray):
        return Categories(values, levels=more[0], **options)
    return Categories(values, *more, **options)


def _relevel(x: Any, ref: Any, *, _state: State) -> Categories:
    """As in R, text names the reference level, and a number gives its position."""
    factor = x if isinstance(x, Categories) else Categories(x)
    if "base" not in _state:
        levels = list(pd.Categorical(factor.values).categories if factor.levels is None else factor.levels)
        by_name = {f"{level:.15g}" if isinstance(level, float) else str(level): level for level in levels}
        choices: dict[Any, Any] = by_name | dict(enumerate(levels, 1))
        if ref not in choices:
            raise ValueError(f"{ref!r} is not one of its levels")
        _state["base"] = choices[ref]
    return replace(factor, contrasts=TRANSFORMS["contr"].treatment(base=_state["base"]))


def _frozen(summary: Function) -> Function:
    """A summary keeps its fitted value on new data, so that a row's prediction is its own."""

    def apply(x: Any, *, _state: State) -> float:
        if "value" not in _state:
            _state["value"] = float(summary(_numbers(x)))
        return _state["value"]

    return apply


def _transform(function: Function) -> Function:
    return lambda x, *more, **options: function(_numbers(x), *more, **options)


def _basis(name: str, function: Function, *positions: str) -> Function:
    """One that gives several columns. `positions` names its arguments after the first."""

    def apply(x: Any, *more: Any, **options: Any) -> Any:
        given = dict(zip(positions, more, strict=False)) | options
        columns = max(given.get("df") or 0, given.get("degree") or 0, np.size(given.get("knots", ())))
        check_size(
            int(columns), np.size(x), f"a call of {name}()", "Give it a lower df or degree, or fewer knots."
        )
        return function(_numbers(x), *more, **options)

    return apply


def _ufunc(function: np.ufunc) -> Function:
    if function.__name__.startswith(("bitwise", "invert")):
        return lambda *values: function(*values, out=None)
    return _on_numbers(function, function.nin)


OPERATORS: dict[str, Function] = {
    "+": _on_numbers(np.add, 2),
    "-": _on_numbers(np.subtract, 2),
    "*": _on_numbers(np.multiply, 2),
    "/": _on_numbers(np.divide, 2),
    "**": _on_numbers(_power, 2),
    **dict.fromkeys(("%%", "%"), _on_numbers(np.mod, 2)),
    **dict.fromkeys(("%/%", "//"), _on_numbers(np.floor_divide, 2)),
    "%in%": lambda x, table: pd.Series(_labels(x)).isin(np.ravel(table)).to_numpy(),
    "&": _on_numbers(np.logical_and, 2),
    "|": _on_numbers(np.logical_or, 2),
    "==": _compare(operator.eq),
    "!=": _compare(operator.ne),
    "<": _compare(operator.lt),
    "<=": _compare(operator.le),
    ">": _compare(operator.gt),
    ">=": _compare(operator.ge),
}
SIGNS: dict[str, Function] = {
    "-": _on_numbers(np.negative, 1),
    "+": _numbers,
    **dict.fromkeys("!~", _on_numbers(np.logical_not, 1)),
}

# These learn from the fitted rows, and are given a `_state` in which to remember it.
STATEFUL: dict[str, Function] = {
    **{
        name: _transform(TRANSFORMS[name])
        for name in ("center", "scale", "standardize")
        if name in TRANSFORMS
    },
    "poly": _basis("poly", TRANSFORMS["poly"], "degree"),
    "bs": _basis("bs", b_spline, "df", "knots", "degree"),
    **{name: _basis(name, TRANSFORMS[name], "df", "knots") for name in ("cr", "cc") if name in TRANSFORMS},
    "ns": _basis("ns", natural_spline, "df", "knots"),
    "relevel": _relevel,
    **{name: _frozen(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _frozen(functools.partial(np.std, ddof=1)),
}
CONTRASTS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
    },
}
_ELEMENTWISE = "log2 log10 log1p exp expm1 sqrt abs sign sin cos tan tanh floor trunc minimum maximum"
FUNCTIONS: dict[str, Function] = {
    **STATEFUL,
    **CONTRASTS,
    **{name: _ufunc(getattr(np, name)) for name in _ELEMENTWISE.split()},
    **dict.fromkeys(("C", "factor", "as.factor"), _factor),
    "I": lambda x: x,
    "c": lambda *values: np.array(values, dtype=object if any(type(v) is str for v in values) else None),
    "log": _log,
    "round": lambda x, digits=0: np.round(_numbers(x), digits),
    "ceiling": _ufunc(np.ceil),
    "pmin": lambda *values: functools.reduce(np.minimum, map(_numbers, values)),
    "pmax": lambda *values: functools.reduce(np.maximum, map(_numbers, values)),
    "ifelse": _ifelse,
    "as.numeric": _numbers,
    "as.integer": _ufunc(np.trunc),
    "as.logical": lambda x: _numbers(x) != 0,
}
NUMPY: dict[str, Function] = {
    **{f"np.{name}": _ufunc(each) for name, each in vars(np).items() if isinstance(each, np.ufunc)},
    "np.where": _ifelse,
    "np.clip": lambda x, a_min=None, a_max=None, min=None, max=None: np.clip(
        _numbers(x), min if a_min is None else a_min, max if a_max is None else a_max
    ),
}
CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "None": None, "np.pi": np.pi}
