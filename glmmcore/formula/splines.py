"""The spline bases `ns` and `bs`, with R's knots and R's values beyond the boundary knots."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from glmmcore.errors import DataWarning, warn


def natural_spline(
    x: Any, df: int | None = None, knots: Any = None, *, _state: dict[str, Any], **options: Any
) -> dict[int, Any]:
    """The columns of the cubic splines that are straight beyond the boundary knots."""
    from scipy.interpolate import BSpline  # slow to import

    if "spline" not in _state:
        ends = _boundary_knots(x, _given_boundary("ns", options))
        if knots is None:
            knots = _quantile_knots("ns", _between(x, ends), (df or 1) - 1, ends)
        knots = np.concatenate([[ends[0]] * 4, _inner_knots(knots, ends), [ends[1]] * 4])
        splines = np.eye(knots.size - 4)[:, 1:]  # the first would span the intercept
        curvature = BSpline(knots, splines, 3)(ends, nu=2)
        straight_at_ends = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        _state.update(spline=BSpline(knots, splines @ straight_at_ends, 3), ends=ends)
    spline = _state["spline"]
    inside = np.clip(x, *_state["ends"])
    basis = spline(inside) + spline(inside, nu=1) * (x - inside)[:, None]
    return dict(enumerate(basis.T, 1))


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
        ends = _boundary_knots(x, _given_boundary("bs", options, lower_bound, upper_bound))
        if knots is None:
            least = degree + bool(include_intercept)
            if df and df < least:
                raise ValueError(f"df is {df}, and must be at least {least}. Raise it, or lower the degree")
            placed_by = _finite(x) if extrapolation == "extend" else _between(x, ends)
            knots = _quantile_knots("bs", placed_by, (df or least) - least, ends)
        _state.update(knots=_inner_knots(knots, ends).tolist(), ends=ends)
    if extrapolation is None:
        _warn_of_extrapolation(_finite(x), _state)
    return TRANSFORMS["bs"](
        x,
        knots=_state["knots"],
        degree=degree,
        include_intercept=include_intercept,
        lower_bound=_state["ends"][0],
        upper_bound=_state["ends"][1],
        extrapolation=extrapolation or "extend",
        _state={},
    )


def _finite(x: Any) -> np.ndarray:
    """The values that can place a knot. The caller names the row of any other."""
    return np.asarray(x)[np.isfinite(x)]


def _between(x: Any, ends: tuple[float, float]) -> np.ndarray:
    return np.asarray(x)[(ends[0] <= x) & (x <= ends[1])]


def _given_boundary(
    function: str, options: dict[str, Any], lower: float | None = None, upper: float | None = None
) -> tuple[float | None, float | None]:
    """The ends that the formula gives. `Boundary.knots` is among `options`, since Python cannot name it."""
    boundary = options.get("Boundary.knots")
    if unknown := sorted(options.keys() - {"Boundary.knots"}):
        raise TypeError(f"{function} has no argument {unknown[0]!r}. It takes df, knots and Boundary.knots")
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


def _boundary_knots(x: Any, given: tuple[float | None, float | None]) -> tuple[float, float]:
    """The given ends, or else those of the data."""
    if not (values := _finite(x)).size:
        raise ValueError("none of its values is finite")
    lower = float(values.min() if given[0] is None else given[0])
    upper = float(values.max() if given[1] is None else given[1])
    if not -np.inf < lower < upper < np.inf:
        raise ValueError(f"a spline needs a finite range to run over, and {lower:g} to {upper:g} is none")
    return lower, upper


def _quantile_knots(function: str, values: np.ndarray, count: int, ends: tuple[float, float]) -> np.ndarray:
    """Knots at evenly spaced quantiles, less those on a boundary knot, which would add an aliased column."""
    if count and not values.size:
        raise ValueError(
            f"no value lies between its boundary knots, {ends[0]:g} and {ends[1]:g}. Move them, or omit them"
        )
    knots = np.quantile(values, np.linspace(0, 1, count + 2)[1:-1]) if count else np.zeros(0)
    is_inner = (ends[0] < knots) & (knots < ends[1])
    if not is_inner.all():
        tied = " or ".join(f"{end:g}" for end in np.unique(np.clip(knots[~is_inner], *ends)))
        warn(
            f"So many values are {tied} that {function}() would put {np.sum(~is_inner)} of its {count} inner "
            "knots on the end of its range. Those are left out, each with one column of the curve. To keep "
            "every column, give knots=c(...) inside the range in place of df.",
            DataWarning,
            "tied-knots",
        )
    return knots[is_inner]


def _inner_knots(knots: Any, ends: tuple[float, float]) -> np.ndarray:
    """The knots in order. One that is not between the boundary knots is refused."""
    knots = np.sort(np.ravel(knots).astype(float))
    if (outside := knots[~((ends[0] < knots) & (knots < ends[1]))]).size:
        raise ValueError(
            f"its knot {outside[0]:g} is not between its boundary knots, {ends[0]:g} and {ends[1]:g}. "
            "Remove that knot, or give wider Boundary.knots"
        )
    return knots


def _warn_of_extrapolation(values: np.ndarray, state: dict[str, Any]) -> None:
    """Fitted values beyond the boundary knots are warned of once, and new ones if they lie further out."""
    lower, upper = state["ends"]
    least, most = state.get("reach", state["ends"])
    state.setdefault("reach", (values.min(initial=lower), values.max(initial=upper)))
    if (beyond := values[(values < least) | (values > most)]).size:
        warn(
            f"bs() is given {beyond[0]:g}, beyond its boundary knots {lower:g} and {upper:g}. Its outermost "
            "polynomials are continued there, and can swing widely. ns() goes on in a straight line.",
            DataWarning,
            "beyond-knots",
        )
