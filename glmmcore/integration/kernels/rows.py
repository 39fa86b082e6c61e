"""Row loops that every family shares.

A family's kernels give K(a), the log-likelihood of one unit's rows when a is added to their predictor:

- `prepare` makes the pass over rows that does not depend on a;
- `derivatives` returns K'(a) and K''(a), for the mode;
- `at_nodes` returns K at eight values of a, and stores its derivatives in the within coefficients;
- `add_curvature` adds the posterior mean of its second derivatives in them to the integral's Hessian;
- `of_one_row`, which is optional, returns K, K' and K'' at eight values of a, for a unit of one row.

In the families' formulas, a row has the response y, the columns x and the linear predictor η. Its unit's mean
of x is x̄. The coefficients are γ, and the dispersion is φ.
"""

from typing import Any, NamedTuple

from glmmcore.integration.kernels.lanes import Lanes, kernel, load_first, repeat, total
from glmmcore.integration.kernels.task import TILE, TOTALS, WIDTH, Matrix, Task, Vector


class FamilyKernels(NamedTuple):
    """The kernels of one family, as listed above, and what the sweep must know of it."""

    prepare: Any
    derivatives: Any
    at_nodes: Any
    add_curvature: Any
    has_dispersion: bool
    limit: float  # effects are clipped to ±limit, beyond which exp would overflow and K is flat or hopeless
    is_scaled: bool = True  # any dispersion only divides K; if not, the kernels give its derivatives
    of_one_row: Any = None


class Unit(NamedTuple):
    """Where one unit's rows lie."""

    number: int
    first: int  # its first row
    size: int  # its number of rows
    start: int  # of its rows in `task.rows`
    slot: int  # its row of `task.sums`


@kernel
def locate(task: Task, number: int, first_unit: int) -> Unit:
    """The unit with this number, in a cluster that starts at `first_unit`."""
    first = task.row_starts[number]
    size = task.row_starts[number + 1] - first
    return Unit(number, first, size, first - task.row_starts[first_unit], number - first_unit)


@kernel
def mean_predictor(task: Task, unit: Unit) -> float:
    """The unit's mean predictor x̄'γ."""
    value = 0.0
    for column in range(task.means.shape[1]):
        value += task.means[unit.number, column] * task.theta[column]
    return value


@kernel
def predictor(task: Task, unit: Unit, mean: float, row: int) -> Lanes:
    """η = x̄'γ + (x − x̄)'γ + offset, for eight rows of the unit from `row` on."""
    within = task.deviations.shape[0]
    value = repeat(mean)
    for column in range(within):
        deviation = load_first(task.deviations, (column, unit.first + row), unit.size - row)
        value += deviation * task.theta[task.means.shape[1] - within + column]
    if task.offset.size:
        value += load_first(task.offset, unit.first + row, unit.size - row)
    return value


@kernel
def column_sum(task: Task, unit: Unit, column: int, buffer: int) -> float:
    """Σ w (x − x̄), for the row weights w in a buffer of `task.rows`."""
    value = repeat(0.0)
    for row in range(0, unit.size, WIDTH):
        weight = load_first(task.rows, (buffer, unit.start + row), unit.size - row)
        value += weight * load_first(task.deviations, (column, unit.first + row), unit.size - row)
    return total(value)


@kernel
def add_cross_products(task: Task, unit: Unit, buffer: int, factor: float, into: Vector, stride: int) -> None:
    """into += factor · Σ w (x − x̄)(x − x̄)', a lower triangle whose rows are `stride` apart."""
    for start in range(0, unit.size, 8 * TILE):
        for i in range(task.deviations.shape[0]):
            for j in range(i + 1):
                value = repeat(0.0)
                for row in range(start, min(start + 8 * TILE, unit.size), WIDTH):
                    left = unit.size - row
                    value += (
                        load_first(task.rows, (buffer, unit.start + row), left)
                        * load_first(task.deviations, (i, unit.first + row), left)
                        * load_first(task.deviations, (j, unit.first + row), left)
                    )
                into.flat[i * stride + j] += factor * total(value)


@kernel
def keep_cross_products(task: Task, unit: Unit, buffer: int, factor: float) -> None:
    """Keep the unit's cross products after its totals and two sums a column."""
    within = task.deviations.shape[0]
    kept = task.sums[unit.slot, TOTALS + 2 * within :]
    for entry in range(within * within):
        kept[entry] = 0.0
    add_cross_products(task, unit, buffer, factor, kept, within)


@kernel
def add_kept_products(task: Task, unit: Unit, factor: float, hessian: Matrix) -> None:
    """Add `factor` times the unit's kept cross products to the Hessian's lower triangle."""
    within = task.deviations.shape[0]
    for i in range(within):
        for j in range(i + 1):
            hessian[i, j] += factor * task.sums[unit.slot, TOTALS + (2 + i) * within + j]
