"""The functions and operators that a formula may use, with the meaning that R gives them.

A formula can pass arguments by keyword, so the names of these functions' parameters are part of its language.
"""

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
State = dict[str, Any]  # what one call of a stateful transform has learnt from the fitted rows


@dataclass(frozen=True)
class Categories:
    """Values to be coded as a categorical factor. The fields are the arguments of formulaic's `C`."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _as_numbers(value: Any) -> Any:
    """The value for arithmetic, with TRUE as 1, as in R. Labels are a TypeError.

    numpy would add booleans as OR, and take their logarithm in half precision.
    """
    if isinstance(value, Categories | pd.Categorical | str):
        raise TypeError("it does arithmetic on labels")
    array = np.asarray(value)
    return array.astype(float) if array.dtype == bool else value


def _unwrap(value: Any) -> Any:
    """The values inside `Categories`, and anything else as it is."""
    return value.values if isinstance(value, Categories) else value


def _as_array(value: Any) -> Any:
    """The value as a numpy array, taken out of any `Categories`."""
    return np.asarray(_unwrap(value))


def _numeric_function(function: Function, arity: int) -> Function:
    """A wrapper of `function` that takes exactly `arity` arguments, all numeric.

    A numpy function would take one more argument as its output array, and silently ignore that one's values.
    """

    def apply(*values: Any) -> Any:
        if len(values) != arity:
            raise TypeError(f"{function.__name__} takes {arity} of the {len(values)} values given")
        return function(*map(_as_numbers, values))

    return apply


def _comparison(compare: Function) -> Function:
    """The comparison as an operator of formulas. Labels can be tested for equality, but have no order."""

    def apply(left: Any, right: Any) -> Any:
        if compare not in (operator.eq, operator.ne):
            return compare(_as_numbers(left), _as_numbers(right))
        left = _unwrap(left)
        right = _unwrap(right)
        if isinstance(left, pd.Categorical) and isinstance(right, pd.Categorical):
            return compare(_as_array(left), _as_array(right))  # pandas would insist on the same categories
        return compare(left, right)

    return apply


def _power(base: Any, exponent: Any) -> Any:
    """base ** exponent. A constant base becomes a float, since an integer's power could overflow."""
    return np.power(base if np.ndim(base) else float(base), exponent)


def _log(x: Any, base: Any = None) -> Any:
    logarithm = np.log(_as_numbers(x))
    return logarithm if base is None else logarithm / np.log(_as_numbers(base))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(_as_numbers(test), _as_array(yes), _as_array(no))


def _is_in(x: Any, table: Any) -> np.ndarray:
    """R's `x %in% table`."""
    return pd.Series(_as_array(x)).isin(np.ravel(table)).to_numpy()


def _combine(*values: Any) -> np.ndarray:
    """R's `c`: the values as one array. If any is text, the array holds Python objects."""
    has_text = any(type(value) is str for value in values)
    return np.array(values, dtype=object if has_text else None)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    """`np.clip`, which has two names for each of its bounds."""
    lower = min if a_min is None else a_min
    upper = max if a_max is None else a_max
    return np.clip(_as_numbers(x), lower, upper)


def _factor(x: Any, *arguments: Any, **options: Any) -> Categories:
    """The values marked as categorical, for both R's `factor` and formulaic's `C`.

    The second argument is the levels in R, and the contrasts in formulaic. It is taken as the levels if it is
    an array, as c("b", "a") gives, and is the only positional argument after `x`.
    """
    if len(arguments) == 1 and isinstance(arguments[0], np.ndarray):
        return Categories(_unwrap(x), levels=arguments[0], **options)
    return Categories(_unwrap(x), *arguments, **options)


def _relevel(x: Any, ref: Any, *, _state: State) -> Categories:
    """The factor with `ref` as its reference level.

    As in R, `ref` is either the level's name as text, or its position counted from 1.
    """
    factor = x if isinstance(x, Categories) else Categories(x)
    if "base" not in _state:
        levels = list(pd.Categorical(factor.values).categories if factor.levels is None else factor.levels)
        by_name = {f"{level:.15g}" if isinstance(level, float) else str(level): level for level in levels}
        by_position = dict(enumerate(levels, 1))
        choices: dict[Any, Any] = by_name | by_position
        if ref not in choices:
            raise ValueError(f"{ref!r} is not one of its levels")
        _state["base"] = choices[ref]
    return replace(factor, contrasts=TRANSFORMS["contr"].treatment(base=_state["base"]))


def _stateful_summary(summary: Function) -> Function:
    """A summary such as the mean, which keeps its fitted value on new data.

    One row's prediction then does not depend on which other rows are predicted with it.
    """

    def apply(x: Any, *, _state: State) -> float:
        if "value" not in _state:
            _state["value"] = float(summary(_as_numbers(x)))
        return _state["value"]

    return apply


def _numeric_transform(function: Function) -> Function:
    """A wrapper of `function` that passes its first argument through `_as_numbers`."""
    return lambda x, *arguments, **options: function(_as_numbers(x), *arguments, **options)


def _basis_expansion(name: str, function: Function, *parameter_names: str) -> Function:
    """A wrapper of a polynomial or spline basis, which first checks that it will not have too many columns.

    `parameter_names` are the names of the function's positional arguments after the first.
    """

    def apply(x: Any, *arguments: Any, **options: Any) -> Any:
        by_name = dict(zip(parameter_names, arguments, strict=False)) | options
        width = max(by_name.get("df") or 0, by_name.get("degree") or 0, np.size(by_name.get("knots", ())))
        advice = "Give it a lower df or degree, or fewer knots."
        check_size(int(width), np.size(x), f"a call of {name}()", advice)
        return function(_as_numbers(x), *arguments, **options)

    return apply


def _ufunc(function: np.ufunc) -> Function:
    """One of numpy's elementwise functions, for use in a formula."""
    if function.__name__.startswith(("bitwise", "invert")):  # these need their booleans as they are
        return lambda *values: function(*values, out=None)
    return _numeric_function(function, function.nin)


INFIX_OPERATORS: dict[str, Function] = {
    "+": _numeric_function(np.add, 2),
    "-": _numeric_function(np.subtract, 2),
    "*": _numeric_function(np.multiply, 2),
    "/": _numeric_function(np.divide, 2),
    "**": _numeric_function(_power, 2),
    **dict.fromkeys(("%%", "%"), _numeric_function(np.mod, 2)),
    **dict.fromkeys(("%/%", "//"), _numeric_function(np.floor_divide, 2)),
    "%in%": _is_in,
    "&": _numeric_function(np.logical_and, 2),
    "|": _numeric_function(np.logical_or, 2),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
}
PREFIX_OPERATORS: dict[str, Function] = {
    "-": _numeric_function(np.negative, 1),
    "+": _as_numbers,
    **dict.fromkeys("!~", _numeric_function(np.logical_not, 1)),
}

# The stateful transforms. They learn from the fitted rows, and are given a `_state` in which to remember it.
STATEFUL: dict[str, Function] = {
    **{
        name: _numeric_transform(TRANSFORMS[name])
        for name in ("center", "scale", "standardize")
        if name in TRANSFORMS
    },
    "poly": _basis_expansion("poly", TRANSFORMS["poly"], "degree"),
    "bs": _basis_expansion("bs", b_spline, "df", "knots", "degree"),
    **{
        name: _basis_expansion(name, TRANSFORMS[name], "df", "knots")
        for name in ("cr", "cc")
        if name in TRANSFORMS
    },
    "ns": _basis_expansion("ns", natural_spline, "df", "knots"),
    "relevel": _relevel,
    **{name: _stateful_summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    "sd": _stateful_summary(functools.partial(np.std, ddof=1)),
}

# The codings of a categorical factor, by patsy's names and by R's.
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
    "c": _combine,
    "log": _log,
    "round": lambda x, digits=0: np.round(_as_numbers(x), digits),
    "ceiling": _ufunc(np.ceil),
    "pmin": lambda *values: functools.reduce(np.minimum, map(_as_numbers, values)),
    "pmax": lambda *values: functools.reduce(np.maximum, map(_as_numbers, values)),
    "ifelse": _ifelse,
    "as.numeric": _as_numbers,
    "as.integer": _ufunc(np.trunc),
    "as.logical": lambda x: _as_numbers(x) != 0,
}

# A formula may also call these numpy functions, but they are not suggested when a name is misspelt.
NUMPY_FUNCTIONS: dict[str, Function] = {
    **{f"np.{name}": _ufunc(member) for name, member in vars(np).items() if isinstance(member, np.ufunc)},
    "np.where": _ifelse,
    "np.clip": _clip,
}
CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "None": None, "np.pi": np.pi}
