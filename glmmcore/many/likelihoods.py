"""The log-likelihoods of many outcomes that share one design of nested random intercepts.

They are integrated by the same compiled quadrature kernel as in `fit`, and one call of it goes through all
the outcomes. The parameters θ are the coefficients of the orthonormal columns, and then for each random term
ρ = log(1 + σ²/c), where σ² is its variance and c the sampling variance of a typical cluster's intercept.
"""

from typing import NamedTuple

import numpy as np

from glmmcore.families import Family
from glmmcore.integration.compiled import KERNELS
from glmmcore.integration.kernels import cache
from glmmcore.integration.kernels.task import kernel_rule, scratch_layout, scratch_words
from glmmcore.integration.problem import Problem

# The Poisson offset of a row that is left out. Its mean is then so small that a count of zero adds nothing.
UNUSED_ROW_OFFSET = -500.0
# How closely the kernel finds each cluster's mode, in posterior standard deviations. A rule of thumb: the
# mode only centres the quadrature nodes.
MODE_TOLERANCE = 1e-6


class Counts(NamedTuple):
    """The responses, each as outcome × row. A row with no trials is left out, and has no events either."""

    events: np.ndarray
    trials: np.ndarray  # for the Poisson, the exposure: what the mean is proportional to

    @property
    def size(self) -> int:
        """The number of outcomes."""
        return len(self.events)

    def of(self, outcomes: np.ndarray | slice, rows: np.ndarray | slice = slice(None)) -> "Counts":
        """The counts of these outcomes and rows, as the contiguous floats that a kernel needs."""
        return Counts(*(np.ascontiguousarray(values[outcomes][:, rows], dtype=float) for values in self))


class LogLikelihood(NamedTuple):
    """The log-likelihood and its derivatives in θ.

    The first axis is the outcome. The second has each outermost cluster's term, or else only their sum.
    """

    value: np.ndarray  # outcome × cluster
    gradient: np.ndarray  # outcome × cluster × parameter
    hessian: np.ndarray  # outcome × cluster × parameter × parameter


def has_kernel(family: Family, term_count: int) -> bool:
    """Whether compiled quadrature is available for this family with so many nested intercepts."""
    return type(family) in KERNELS and cache.sweep(KERNELS[type(family)], term_count) is not None


class Likelihoods:
    """The data of a batch, and the means to evaluate the log-likelihood of any of its outcomes.

    `events`, `trials`, `offset` and `is_used` are outcome × row, with the rows in the problem's order.
    """

    def __init__(self, problem: Problem, family: Family, counts: Counts) -> None:
        """Put the counts in the problem's order of rows. They are given in the order of its design."""
        self.problem = problem
        self.family = family
        self.events, self.trials = counts.of(slice(None), problem.rows)
        self.is_used = self.trials > 0
        self.offset = np.zeros(self.events.shape) + (0.0 if problem.offset is None else problem.offset)
        if not family.has_trials:  # the exposure moves into the offset
            log_exposure = np.full(self.trials.shape, UNUSED_ROW_OFFSET)
            np.log(self.trials, out=log_exposure, where=self.is_used)
            self.offset += log_exposure
            self.trials = self.is_used.astype(float)

    def without_random_effects(self, outcomes: np.ndarray, theta: np.ndarray) -> LogLikelihood:
        """The log-likelihood of the GLM, for a problem that has no random term."""
        columns = self.problem.matrix
        eta = self.offset[outcomes] + (columns @ theta[..., None])[..., 0]
        with np.errstate(all="ignore"):
            log_densities, scores, weights = self.family.unit_density(
                self.events[outcomes], self.trials[outcomes], eta
            )
            value = log_densities.sum(axis=1)
            gradient = (scores[:, None] @ columns)[:, 0]
            hessian = -(columns.T * weights[:, None]) @ columns
        return LogLikelihood(value[:, None], gradient[:, None], hessian[:, None])

    def marginal(
        self,
        outcomes: np.ndarray,
        theta: np.ndarray,
        sampling_variance: np.ndarray,
        nodes: int,
        state: np.ndarray,
        by_cluster: bool = False,
    ) -> LogLikelihood:
        """The log-likelihood with the random effects integrated out, by quadrature on so many `nodes`.

        `theta` is outcome × parameter, and `sampling_variance` is outcome × term. `state` has the clusters'
        modes, from which the kernel starts, and is updated in place.
        """
        problem = self.problem
        outcome_count, parameter_count = theta.shape
        term_count = len(problem.terms)
        coefficient_count = parameter_count - term_count
        cluster_count = len(problem.terms[0].clusters)
        rule = kernel_rule(nodes)
        chunks = np.arange(cluster_count + 1) if by_cluster else np.array([0, cluster_count])

        # The kernels work from the inside out, and so take the variances in the opposite order to θ.
        kernel_order = np.r_[:coefficient_count, parameter_count - 1 : coefficient_count - 1 : -1]
        kernel_theta = theta.take(kernel_order, axis=1)
        shared_settings = np.full((outcome_count, 2), [MODE_TOLERANCE, nodes])
        settings = np.column_stack([shared_settings, sampling_variance[:, ::-1]])
        totals = np.empty((outcome_count, chunks.size - 1, 1 + parameter_count + parameter_count**2))
        # The tables hold only addresses, so the buffer needs a name to stay alive until the kernel returns.
        _buffer, scratch = self._scratch(parameter_count, rule.shape[1])

        tasks = np.arange(outcome_count)
        task_fields = (
            (problem.unit_starts, None),
            (problem.row_starts, None),
            (self.events, outcomes),
            (self.trials, outcomes),
            (self.offset, outcomes),
            (problem.means, None),
            (problem.deviations, None),
            (chunks, None),
            (rule, None),
            (kernel_theta, tasks),
            (settings, tasks),
            (state.reshape(outcome_count, -1, state.shape[-1]), tasks),
            (totals, tasks),
        )
        tables = _linked_address_tables(task_fields, scratch, outcome_count)
        sweep = cache.sweep(KERNELS[type(self.family)], term_count)
        assert sweep is not None
        sweep(tables.ctypes.data, 0, 1)

        gradient = totals[..., 1 : 1 + parameter_count]
        flat_hessian = totals[..., 1 + parameter_count :]
        hessian = flat_hessian.reshape(outcome_count, -1, parameter_count, parameter_count)
        if term_count > 1:
            gradient = gradient[..., kernel_order]
            hessian = hessian[..., kernel_order[:, None], kernel_order]
        return LogLikelihood(totals[..., 0], gradient, hessian)

    def hessian_rounding(self, noise: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """The relative rounding error in each outcome's Hessian.

        `noise` is the rounding error in its log-likelihood. The result grows as the smallest ρ nears zero.
        """
        return noise / len(self.problem.means) / rho.min(axis=1, initial=1.0)

    def _scratch(self, parameter_count: int, node_count: int) -> tuple[np.ndarray, np.ndarray]:
        """Working memory for the kernel: the buffer, and the addresses and extents of the arrays in it."""
        problem = self.problem
        most_rows_in_cluster = int(np.diff(problem.row_starts[problem.unit_starts]).max())
        most_units_in_cluster = int(problem.terms[0].sizes.max())
        layout = scratch_layout(
            problem.order.size,
            len(problem.deviations),
            parameter_count,
            len(problem.terms),
            node_count,
            most_rows_in_cluster,
            most_units_in_cluster,
        )
        return scratch_words(layout)


def _linked_address_tables(
    task_fields: tuple[tuple[np.ndarray, np.ndarray | None], ...], scratch: np.ndarray, task_count: int
) -> np.ndarray:
    """The kernel's argument for each outcome: a row with the address and the extents of every array.

    A task is the evaluation of one outcome. `task_fields` has the arrays in the order of `kernels.task.Task`.
    Each array is paired with None if all tasks share it, and otherwise with each task's index on its first
    axis. In every row but the last, the field `following` points to the next row, so that one call of the
    kernel does all the tasks.
    """
    words: list[int] = []
    byte_offsets = {}  # by the column of the address that they are added to
    for array, entries in task_fields:
        if not (array.flags.c_contiguous and array.itemsize == 8):
            raise TypeError("kernels take contiguous arrays of 8-byte numbers")
        if entries is None:
            words += (array.ctypes.data, *array.shape)
        else:
            byte_offsets[len(words)] = entries * (array.nbytes // len(array))
            words += (array.ctypes.data, *array.shape[1:])
    following_address = len(words)
    following_length = following_address + 1
    tables = np.tile(np.concatenate([words, [0, 1], scratch]), (task_count, 1))
    for column, offsets in byte_offsets.items():
        tables[:, column] += offsets
    tables[:, following_address] = tables.ctypes.data + tables.strides[0] * np.arange(1, task_count + 1)
    tables[-1, following_length] = 0
    return tables
