"""The spline bases `ns` and `bs`, with R's knots and R's values beyond the boundary knots.

Both are stateful transforms: they place their knots by the fitted rows, and keep them in `_state` for new
rows. `Expression.evaluate` puts the message of a ValueError or TypeError from here after "... cannot be
computed from the data:", so each message is written as the end of that sentence.
"""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from glmmcore.errors import DataWarning, warn


def natural_spline(
    x: Any, df: int | None = None, knots: Any = None, *, _state: dict[str, Any], **options: Any
) -> dict[int, Any]:
    """The columns of the natural cubic splines, which are straight beyond the boundary knots."""
    if "spline" not in _state:
        boundary = _boundary_knots(x, _requested_boundary("ns", options))
        if knots is None:
            knots = _quantile_knots("ns", _values_between(x, boundary), (df or 1) - 1, boundary)
        spline = _natural_basis(_inner_knots(knots, boundary), boundary)
        _state.update(spline=spline, boundary=boundary)
    spline = _state["spline"]
    clipped = np.clip(x, *_state["boundary"])
    slopes = spline(clipped, nu=1)
    basis = spline(clipped) + slopes * (x - clipped)[:, None]
    return dict(enumerate(basis.T, 1))


def _natural_basis(inner_knots: np.ndarray, boundary: tuple[float, float]) -> Any:
    """The combinations of cubic B-splines that have no curvature at either boundary knot, as one BSpline."""
    from scipy.interpolate import BSpline  # slow to import

    lower, upper = boundary
    knots = np.concatenate([[lower] * 4, inner_knots, [upper] * 4])
    b_splines = np.eye(knots.size - 4)[:, 1:]  # the first would span the intercept
    curvature = BSpline(knots, b_splines, 3)(boundary, nu=2)
    null_space = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return BSpline(knots, b_splines @ null_space, 3)


def b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    _state: dict[str, Any],
    **options: Any,
) -> Any:
    """The columns of the B-splines, whose outermost polynomials go on beyond the boundary knots.

    The named arguments are formulaic's, and keep their meaning there.
    """
    if "knots" not in _state:
        boundary = _boundary_knots(x, _requested_boundary("bs", options, lower_bound, upper_bound))
        if knots is None:
            least_df = degree + bool(include_intercept)
            if df and df < least_df:
                raise ValueError(
                    f"df is {df}, and must be at least {least_df}. Raise it, or lower the degree"
                )
            values = _finite_values(x) if extrapolation == "extend" else _values_between(x, boundary)
            knots = _quantile_knots("bs", values, (df or least_df) - least_df, boundary)
        _state.update(knots=_inner_knots(knots, boundary).tolist(), boundary=boundary)
    if extrapolation is None:
        _warn_of_extrapolation(_finite_values(x), _state)
    return TRANSFORMS["bs"](
        x,
        knots=_state["knots"],
        degree=degree,
        include_intercept=include_intercept,
        lower_bound=_state["boundary"][0],
        upper_bound=_state["boundary"][1],
        extrapolation=extrapolation or "extend",
        _state={},
    )


def _finite_values(x: Any) -> np.ndarray:
    """The finite values of `x`, from which knots are placed. A later check reports the other rows."""
    return np.asarray(x)[np.isfinite(x)]


def _values_between(x: Any, boundary: tuple[float, float]) -> np.ndarray:
    lower, upper = boundary
    return np.asarray(x)[(lower <= x) & (x <= upper)]


def _requested_boundary(
    function: str, options: dict[str, Any], lower: float | None = None, upper: float | None = None
) -> tuple[float | None, float | None]:
    """The boundary knots that the formula asks for, with None for one that it leaves to the data.

    R's `Boundary.knots` arrives among `options`, since a parameter in Python cannot have that name.
    """
    unknown = sorted(options.keys() - {"Boundary.knots"})
    if unknown:
        raise TypeError(f"{function} has no argument {unknown[0]!r}. It takes df, knots and Boundary.knots")
    boundary = options.get("Boundary.knots")
    if boundary is None:
        return lower, upper
    if lower is not None or upper is not None:
        raise ValueError("Boundary.knots says what lower_bound and upper_bound do. Give one or the other")
    if np.shape(boundary) != (2,) or np.asarray(boundary).dtype.kind not in "iuf":
        raise ValueError(
            f"Boundary.knots must be two numbers, as in c(0, 10), and not {np.ravel(boundary)[:5].tolist()}"
        )
    lower, upper = np.sort(boundary)
    return lower, upper


def _boundary_knots(x: Any, requested: tuple[float | None, float | None]) -> tuple[float, float]:
    """The requested boundary knots, or else the range of the data."""
    values = _finite_values(x)
    if not values.size:
        raise ValueError("none of its values is finite")
    lower = float(values.min() if requested[0] is None else requested[0])
    upper = float(values.max() if requested[1] is None else requested[1])
    if not -np.inf < lower < upper < np.inf:
        raise ValueError(f"a spline needs a finite range to run over, and {lower:g} to {upper:g} is none")
    return lower, upper


def _quantile_knots(
    function: str, values: np.ndarray, count: int, boundary: tuple[float, float]
) -> np.ndarray:
    """Up to `count` inner knots, at evenly spaced quantiles of the values.

    A knot that falls on or beyond a boundary knot is dropped with a warning, since it would add an aliased
    column.
    """
    lower, upper = boundary
    if count and not values.size:
        raise ValueError(
            f"no value lies between its boundary knots, {lower:g} and {upper:g}. Move them, or omit them"
        )
    knots = np.quantile(values, np.linspace(0, 1, count + 2)[1:-1]) if count else np.zeros(0)
    is_inner = (lower < knots) & (knots < upper)
    if not is_inner.all():
        tied = " or ".join(f"{value:g}" for value in np.unique(np.clip(knots[~is_inner], lower, upper)))
        warn(
            f"So many values are {tied} that {function}() would put {np.sum(~is_inner)} of its {count} inner "
            "knots on the end of its range. Those are left out, each with one column of the curve. To keep "
            "every column, give knots=c(...) inside the range in place of df.",
            DataWarning,
            "tied-knots",
        )
    return knots[is_inner]


def _inner_knots(knots: Any, boundary: tuple[float, float]) -> np.ndarray:
    """The knots in order, or a ValueError if one is not between the boundary knots."""
    lower, upper = boundary
    knots = np.sort(np.ravel(knots).astype(float))
    outside = knots[~((lower < knots) & (knots < upper))]
    if outside.size:
        raise ValueError(
            f"its knot {outside[0]:g} is not between its boundary knots, {lower:g} and {upper:g}. "
            "Remove that knot, or give wider Boundary.knots"
        )
    return knots


def _warn_of_extrapolation(values: np.ndarray, state: dict[str, Any]) -> None:
    """Warn if `bs` is evaluated beyond its boundary knots.

    The first call is for the fitted rows, and records their range in `state`. A later call warns only of
    values that lie beyond both the boundary knots and that range.
    """
    lower, upper = state["boundary"]
    lowest, highest = state.get("fitted_range", state["boundary"])
    state.setdefault("fitted_range", (values.min(initial=lower), values.max(initial=upper)))
    beyond = values[(values < lowest) | (values > highest)]
    if beyond.size:
        warn(
            f"bs() is given {beyond[0]:g}, beyond its boundary knots {lower:g} and {upper:g}. Its outermost "
            "polynomials are continued there, and can swing widely. ns() goes on in a straight line.",
            DataWarning,
            "beyond-knots",
        )
