"""Fits a design by ML or a form of REML, and settles the edge cases: boundaries and separation.

A fit has two optima. The *best* leaves out any nested intercept, or overdispersion, whose estimate is zero.
The *full* one keeps them at a tiny floor, so that inference can still move them.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from glmmcore.errors import DesignError, GLMMError
from glmmcore.estimation.boundaries import (
    NEAR_ZERO_Z,
    TIE,
    has_no_overdispersion,
    is_on_new_boundary,
    nearest_maximum,
    standard_errors_of,
    starts_inside,
    with_least_rank,
)
from glmmcore.estimation.optimum import Optimum, optimise, with_nodes
from glmmcore.estimation.reml_integrated import POINTS, exact_criterion, joint_criterion, maximise_criterion
from glmmcore.estimation.separation import (
    Separation,
    find_aliases,
    find_separation,
    looks_separated,
    without_rows,
)
from glmmcore.estimation.strata import Stratum, find_strata, unidentified
from glmmcore.families import Family
from glmmcore.formula.design import Design
from glmmcore.integration import Integrator
from glmmcore.integration.problem import MOST_EFFECTS, Problem, arrange
from glmmcore.numerics.linalg import inverse
from glmmcore.numerics.newton import Ascent, Box

METHODS = ("reml", "ml", "reml-exact", "reml-joint")


@dataclass(frozen=True)
class Settings:
    """How to fit a model. A pickled `Fit` holds one, so its fields must keep their names."""

    method: str = "reml"  # one of METHODS
    nodes: int | None = None  # of the quadrature, or None for as many as are needed
    threads: int = 1
    allow_aliased: bool = False  # whether to fit what can be estimated, or else refuse aliased columns


@dataclass(frozen=True)
class Estimate:
    """A fitted model, without labels. β has the user's coefficients, and γ those of an optimum's columns."""

    design: Design
    settings: Settings
    optimum: Optimum | None  # the best one; None if all rows are separated
    full: Optimum | None  # with zeros kept at their floor; None if the variances cannot be estimated
    strata: list[Stratum]  # of `full`
    separation: Separation | None = None  # all the directions of β that are lost, with any aliases
    aliases: Separation | None = None  # those that are lost to aliasing alone

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """`basis_of` the best optimum."""
        return self.basis_of(self.optimum) if self.optimum else np.zeros((len(self.design.names), 0))

    def basis_of(self, optimum: Optimum) -> np.ndarray:
        """The matrix that takes the optimum's γ to the finite part of β."""
        if not self.separation:
            return optimum.problem.basis
        basis = np.zeros((len(self.design.names), self.separation.kept.size))
        basis[self.separation.kept] = optimum.problem.basis
        return basis

    @functools.cached_property
    def finite_coefficients(self) -> np.ndarray:
        """β, with zeros for the columns that separation or aliasing left out."""
        gamma = self.optimum.point.theta[: self.basis.shape[1]] if self.optimum else np.zeros(0)
        return self.basis @ gamma

    def combinations(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """c'β for each row c, and whether it has no finite estimate. It is then ±∞ or NaN."""
        values = contrasts @ self.finite_coefficients
        if not self.separation:
            return values, np.zeros(len(values), dtype=bool)
        is_lost, limits = self.separation.limits(contrasts)
        return np.where(is_lost, limits, values), is_lost

    @functools.cached_property
    def roots(self) -> list[np.ndarray]:
        """For each random term, the Λ of its covariance ΛΛ'."""
        roots = [np.zeros((len(term.effects), len(term.effects))) for term in self.design.random]
        if optimum := self.optimum:
            estimated = optimum.parameters.roots(optimum.point.theta)
            for position, root in zip(optimum.problem.positions, estimated, strict=True):
                roots[position] = root
        return roots

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """The variance of every effect of every term."""
        return np.array([row.dot(row) for root in self.roots for row in root])

    @functools.cached_property
    def correlations(self) -> list[float]:
        """The correlation of each of each term's `pairs`. It is NaN if either variance is zero."""
        correlations = []
        for term, root in zip(self.design.random, self.roots, strict=True):
            for pair in term.pairs:
                first, second = (row / (math.hypot(*row) or math.nan) for row in root[list(pair)])
                correlations.append(float(np.clip(first @ second, -1, 1)))
        return correlations

    @property
    def free_parameters(self) -> int:
        """The number of coefficients that are not aliased, variances, covariances and any dispersion."""
        coefficients = self.aliases.kept.size if self.aliases else len(self.design.names)
        return coefficients + len(self.design.variance_components) + self.design.family.has_dispersion

    @property
    def is_singular(self) -> bool:
        """Whether any term's covariance lacks full rank, as for lme4's `isSingular`."""
        return not all(root.any(axis=0).all() for root in self.roots)

    @property
    def family(self) -> Family:
        """The family as estimated: without overdispersion, it is the Poisson or the binomial."""
        return (self.optimum.problem.design if self.optimum else self.design).family

    @property
    def dispersion(self) -> float:
        """The estimated dispersion. It is 0 if no overdispersion was found, and 1 if the family has none."""
        if self.optimum and self.family.has_dispersion:
            return self.optimum.parameters.dispersion(self.optimum.point.theta)
        return 0.0 if self.design.family.limit else 1.0

    @property
    def is_laplace(self) -> bool:
        """Whether the likelihood is Laplace's approximation, and not exact."""
        return bool(self.optimum and self.optimum.is_laplace)

    @property
    def loglik(self) -> float:
        return self.optimum.point.value + self.optimum.problem.constant if self.optimum else 0.0

    @functools.cached_property
    def _refits(self) -> dict[Settings, "Estimate"]:
        return {}

    def refitted(self, method: str, nodes: int | None) -> "Estimate":
        """The same model, estimated by this method and with these nodes. The result is remembered."""
        settings = replace(self.settings, method=method, nodes=nodes)
        if settings == self.settings:
            return self
        if settings not in self._refits:
            refit = estimate(self.design, settings, previous=self) if self.converged else None
            if refit is None or not refit.converged:
                refit = estimate(self.design, settings)
            self._refits[settings] = refit
        return self._refits[settings]

    @property
    def by_laplace(self) -> "Estimate":
        """The same model, estimated with Laplace's approximation."""
        return self if self.is_laplace else self.refitted(self.settings.method, 1)

    @property
    def has_left_laplace(self) -> bool:
        """Whether `full` needs Laplace's approximation, but the terms that are not zero got quadrature.

        `full` is then only evaluated at these estimates, and is at no maximum of its own.
        """
        return bool(self.full and self.full.is_laplace and not (self.is_laplace or self.settings.nodes))

    @property
    def converged(self) -> bool:
        return self.optimum is None or self.optimum.is_settled


def estimate(design: Design, settings: Settings, previous: Estimate | None = None) -> Estimate:
    """The fit of a design.

    `previous` is another fit of the same design to start from, whose separation is taken over without a new
    check. It is not used if aliased columns have to be dropped.
    """
    if settings.allow_aliased and (aliases := find_aliases(design)):
        reduced = estimate(aliases.remainder, settings)
        separation = without_rows(design, reduced.separation.rows) if reduced.separation else aliases
        return replace(reduced, design=design, separation=separation, aliases=aliases)
    if previous and previous.separation and not previous.full:
        return _separated_estimate(design, settings, previous.separation)

    if previous and previous.full:
        problem = previous.full.problem
        strata = previous.strata
    else:
        problem, strata = _checked_problem(design, settings)
    start = previous.full if previous and not previous.settings.nodes else None
    check = _SeparationCheck(is_needed=design.family.is_discrete and not previous)
    best, full = _best_and_full(problem, settings, check, start)
    if check.separation:
        return _separated_estimate(design, settings, check.separation)
    best, full = _by_quadrature_if_possible(best, full, settings)
    return Estimate(design, settings, best, full, strata, previous.separation if previous else None)


def _checked_problem(design: Design, settings: Settings) -> tuple[Problem, list[Stratum]]:
    """The design's problem and its strata. It raises if the model cannot be fitted as asked."""
    problem = arrange(design, threads=settings.threads)
    strata = find_strata(problem)
    if reason := unidentified(problem, strata):
        raise DesignError(reason)
    asks_for_quadrature = settings.nodes is not None and settings.nodes > 1
    if asks_for_quadrature and not (problem.has_quadrature or design.family.is_linear):
        raise GLMMError(
            f"nodes={settings.nodes} asks for quadrature, which is for one factor with up to "
            f"{MOST_EFFECTS} effects, or two nested intercepts. This model gets Laplace's approximation: "
            "leave nodes out."
        )
    return problem, strata


def _separated_estimate(design: Design, settings: Settings, separation: Separation) -> Estimate:
    """The fit to the rows that are not separated.

    Random terms are dropped, innermost first, until those rows can estimate the variances of the rest. If
    not even one term can be kept, the fit has no random terms and `full` is None.
    """
    if separation.rows.all():
        return Estimate(design, settings, None, None, [], separation)
    term_counts = range(len(design.random), 0, -1) if design.random else [0]
    for count in term_counts:
        problem = arrange(separation.remainder, tuple(range(count)), settings.threads)
        strata = find_strata(problem)
        if not unidentified(problem, strata):
            best, full = _best_and_full(problem, settings, _SeparationCheck(is_needed=False))
            best, full = _by_quadrature_if_possible(best, full, settings)
            return Estimate(design, settings, best, full, strata, separation)
    return Estimate(design, settings, _fit_terms(separation.remainder, (), settings), None, [], separation)


class _SeparationCheck:
    """Looks for separation once, and only if a fit shows its signs: the search costs more than a fit."""

    def __init__(self, is_needed: bool) -> None:
        self._is_pending = is_needed
        self.separation: Separation | None = None

    def __call__(self, likelihood: Integrator, ascent: Ascent) -> bool:
        """Whether the data have been found to be separated, by now."""
        if self._is_pending:
            problem = likelihood.problem
            count = likelihood.parameters.coefficients
            variances = inverse(-ascent.point.hessian[:count, :count]).diagonal().tolist() or [1.0]
            is_flat = looks_separated(max(variances), min(variances))
            # A column of n rows is at most √n in size, so this bounds the next step in any row's predictor.
            step_length = sum(map(abs, ascent.step.direction[:count].tolist()))
            predictor_step = step_length * problem.response.size**0.5
            is_drifting = ascent.step.size < 1e-3 and predictor_step > 0.1  # it moves, yet gains nothing
            if not ascent.converged or is_flat or is_drifting:
                self._is_pending = False
                self.separation = find_separation(problem.design, problem.basis)
        return self.separation is not None


def _best_and_full(
    problem: Problem, settings: Settings, check: _SeparationCheck, start: Optimum | None = None
) -> tuple[Optimum, Optimum]:
    """The best and the full optimum of a problem. Neither means anything if `check` finds separation."""
    first = optimise(problem, settings.method != "ml", check, start, settings.nodes)
    if check.separation:
        return first, first
    if not first.is_settled:
        return _settle_boundaries(first, settings)
    first = _highest_maximum(first, starts_inside(first), settings)
    best, full = _settle_boundaries(first, settings)
    if best is first:
        return best, full

    # A boundary that beats a distant maximum may itself lie just below a third.
    theta = first.theta_of(best)
    if not is_on_new_boundary(first, theta):
        return best, full
    third = _highest_maximum(first, [theta], settings)
    if third is first:
        return best, full
    rival, rival_full = _settle_boundaries(third, settings)
    if rival.is_settled and rival.criterion > best.criterion - TIE:
        return rival, rival_full
    return best, full


def _highest_maximum(first: Optimum, starts: Iterable[np.ndarray], settings: Settings) -> Optimum:
    """The highest of the first optimum and those that are reached from these starts."""
    best = first
    is_restricted = settings.method != "ml"
    for theta in starts:
        start = nearest_maximum(first, theta)
        no_check = _SeparationCheck(is_needed=False)
        candidate = optimise(first.problem, is_restricted, no_check, start, settings.nodes)
        if candidate.is_settled and candidate.criterion > best.criterion + TIE:
            best = candidate
    return best


def _settle_boundaries(optimum: Optimum, settings: Settings) -> tuple[Optimum, Optimum]:
    """The best and the full optimum, with the nodes and the method that were asked for.

    A variance is set to zero, or a correlation to ±1, wherever that fits as well as the estimate does.
    """
    if settings.nodes:
        optimum = with_nodes(optimum, settings.nodes)
    finish = functools.partial(_by_method, settings.method)
    full = finish(optimum, optimum.parameters.box)
    if full.parameters.factors and not full.is_unbounded:
        full = with_least_rank(full, finish)
    return _best_with_zeros(full, settings), full


def _by_quadrature_if_possible(best: Optimum, full: Optimum, settings: Settings) -> tuple[Optimum, Optimum]:
    """The best and the full optimum, after any refit by quadrature of the terms whose variance is not zero.

    The refit is made if no nodes were asked for, some term has too few events for Laplace's approximation,
    and dropping the terms of zero variance leaves a model that quadrature can integrate.
    """
    if settings.nodes or not full.is_laplace:
        return best, full
    if best.is_laplace and best.is_settled:
        roots = zip(best.problem.positions, best.parameters.roots(best.point.theta), strict=True)
        varying = tuple(position for position, root in roots if root.any())
        if varying != best.problem.positions and best.thin_terms():
            problem = arrange(full.problem.design, varying, settings.threads)
            if problem.has_quadrature:
                best, _ = _best_and_full(problem, settings, _SeparationCheck(is_needed=False))
    if not best.is_laplace:
        full = replace(full, point=full.likelihood(full.theta_of(best)))
    return best, full


def _by_method(method: str, optimum: Optimum, box: Box) -> Optimum:
    """The optimum of `reml-joint` or `reml-exact` within the box, starting from that of `reml`.

    For `ml` and `reml`, and for the Gaussian, it is the given optimum unchanged.
    """
    if optimum.parameters.family.is_linear:  # the three forms of REML are one
        return optimum
    if method == "reml-joint":
        return maximise_criterion(optimum, box, joint_criterion(optimum))
    if method == "reml-exact":
        coarser = exact_criterion(optimum, POINTS // 4)
        return maximise_criterion(optimum, box, exact_criterion(optimum), coarser)
    return optimum


def _best_with_zeros(full: Optimum, settings: Settings) -> Optimum:
    """The best of `full` and of its refits without overdispersion, or without one of the nested intercepts.

    Only a parameter whose estimate is at its floor, or within `NEAR_ZERO_Z` standard errors of zero, is tried
    at zero.
    """
    problem = full.problem
    plain_family = problem.design.family.limit
    if plain_family and has_no_overdispersion(full, functools.partial(_by_method, settings.method)):
        return _fit_terms(replace(problem.design, family=plain_family), problem.positions, settings)

    best = full
    standard_errors = standard_errors_of(full)
    has_met_floor = False
    for position, variance in full.parameters.of_term.items():
        rho = full.point.theta[variance.index]
        is_at_floor = rho <= full.parameters.box.lower[variance.index]
        if is_at_floor or rho < NEAR_ZERO_Z * standard_errors[variance.index]:
            remaining = tuple(kept for kept in problem.positions if kept != position)
            smaller = _fit_terms(problem.design, remaining, settings)
            is_better = smaller.record.converged and smaller.criterion > best.criterion
            # The first variance at its floor is zero, whatever the criteria say.
            if (is_at_floor and not has_met_floor) or is_better:
                best = smaller
            has_met_floor = has_met_floor or is_at_floor
    return best


def _fit_terms(design: Design, positions: tuple[int, ...], settings: Settings) -> Optimum:
    """The best optimum with these random terms only, for a design known to be free of separation."""
    problem = arrange(design, positions, settings.threads)
    best, _ = _best_and_full(problem, settings, _SeparationCheck(is_needed=False))
    return best
