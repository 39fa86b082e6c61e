"""Where the optimiser starts for any model: a few rounds of penalised quasi-likelihood (PQL).

Each round fits a linear mixed model to the working response. The rounds also find each term's natural units,
which is why shifting or rescaling a covariate changes no step of the search.

A term's *sampling covariance* is that of a typical cluster's estimated effects about its true ones.
`integration/parameters.py` defines the parameters θ, and the factors Λ = basis · L of a term's covariance.
The constants are rules of thumb, which change only where the search starts.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmmcore.errors import DesignError
from glmmcore.estimation.start import (
    EXACT_FIT,
    FLOOR,
    LARGEST_GROWTH,
    LARGEST_VARIANCE,
    NO_RESIDUAL,
    Coordinate,
    coefficient_coordinates,
    floor_share,
    log_dispersion_coordinate,
    rho_coordinate,
    start_and_box,
)
from glmmcore.formula.random import RandomTerm
from glmmcore.integration import Parameters, Problem
from glmmcore.integration.linearised import Linearised
from glmmcore.integration.parameters import Cholesky, Variance
from glmmcore.numerics.hermite import GRID_LADDER, LADDER
from glmmcore.numerics.linalg import EPSILON, r_factor, solve

MOST_ROUNDS = 10
SETTLED = 0.25  # the rounds end once `_QuasiLikelihoodFit.step` reports a smaller change than this
LONGEST_CHANGE = 2.0  # of a row's predictor in one round
LEAST_RATIO = 0.3  # of a variance to its sampling variance; a start nearer zero could stick there
LARGEST_START = 100.0  # of a variance and its sampling variance together, on a log or logit scale
SHARE_LEFT = (1e-15, 1 - 1e-12)  # the bounds on an effect's conditional variance, as a share of its variance
LITTLE_INFORMATION = 10  # if a cluster has less, the search skips the quadrature rule with fewest nodes

# These two are limits of the search itself, and are rules of thumb too.
LARGEST_OVERDISPERSION = 1e4
ENTRY_REACH = 0.5  # the longest step in an entry of L


class _Covariance(NamedTuple):
    """A term's covariance, in a basis where it and the sampling covariance are diagonal and add up to I."""

    basis: np.ndarray
    ratios: np.ndarray  # of the variance to the sampling variance, along each axis

    @property
    def root(self) -> np.ndarray:
        """The Λ for which the covariance is ΛΛ'."""
        return self.basis * np.sqrt(self.ratios / (1 + self.ratios))


def _diagonalised(
    basis: np.ndarray, covariance: np.ndarray, sampling_covariance: np.ndarray, blocks: list[np.ndarray]
) -> _Covariance:
    """The `_Covariance` of two matrices that are given in this basis. Each block's largest ratio is first."""
    change_of_basis = np.zeros(basis.shape)
    ratios = np.empty(len(basis))
    for block in blocks:
        square = np.ix_(block, block)
        sampling_root = np.linalg.cholesky(sampling_covariance[square])
        whitening = np.linalg.inv(sampling_root)
        values, vectors = np.linalg.eigh(whitening @ covariance[square] @ whitening.T)
        ratios[block] = np.maximum(values[::-1], LEAST_RATIO)
        change_of_basis[square] = sampling_root @ vectors[:, ::-1] * np.sqrt(1 + ratios[block])
    return _Covariance(basis @ change_of_basis, ratios)


def _first_root(term: RandomTerm, columns: np.ndarray) -> np.ndarray:
    """The Λ that makes each block of the term's columns (effect × row) orthonormal."""
    root = np.zeros((len(columns), len(columns)))
    for block in term.blocks:
        root[np.ix_(block, block)] = np.linalg.inv(r_factor(columns[block].T)) * math.sqrt(columns.shape[1])
    return root


class _QuasiLikelihoodFit:
    """The current estimates of the PQL iteration. Each call of `step` is one round."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.family = problem.design.family
        self.terms = problem.layout.terms if problem.terms else []
        self.columns = [problem.layout.columns(index) for index in range(len(self.terms))]
        self.offset = 0.0 if problem.offset is None else problem.offset
        self.eta = problem.rough_predictor  # each row's linear predictor
        self.dispersion = 0.0 if self.family.limit else 1.0
        first_sd = 1.0  # of the random effects
        if not self.family.is_discrete:  # take both from the residuals of least squares
            residuals = self.eta - self.offset
            residuals = residuals - problem.matrix @ (residuals @ problem.matrix) / residuals.size
            weighted = residuals if problem.weights is None else residuals * problem.weights
            self.dispersion = weighted @ residuals / residuals.size
            first_sd = math.sqrt(np.mean(residuals**2))
            if first_sd**2 <= 1e-24 * np.mean(self.eta**2):  # nothing but rounding error
                raise DesignError(NO_RESIDUAL if self.terms else EXACT_FIT)
        self.least_dispersion = 1e-13 * self.dispersion
        self.roots = [
            first_sd * _first_root(term, columns)
            for term, columns in zip(self.terms, self.columns, strict=True)
        ]
        self.covariances: list[_Covariance] = []

    def _working_response(self) -> tuple[np.ndarray, np.ndarray]:
        """The working response, less any offset, and its weights."""
        problem = self.problem
        link = self.family.link
        if not self.family.is_discrete:  # a Gamma's logarithm is taken to be normal
            weights = np.ones(self.eta.size) if problem.weights is None else problem.weights
            return problem.response - self.offset, weights / self.dispersion
        residuals = problem.response / problem.trial_counts - link.mean(self.eta)
        response = self.eta - self.offset + residuals / np.maximum(link.mean_derivative(self.eta), 1e-10)
        return response, problem.information(self.eta, self.dispersion)

    def step(self) -> float:
        """Take one round, and return the size of its change.

        That is the larger of the greatest change in any log standard deviation and, for a discrete family,
        the root mean square change in the rows' predictors.
        """
        matrix = self.problem.matrix
        response, weights = self._working_response()
        if self.terms:
            fitted, effects_df, sd_ratios = self._update_mixed_model(response, weights)
        else:
            self.coefficients = solve((matrix.T * weights) @ matrix, weights * response @ matrix)[0]
            fitted = matrix @ self.coefficients
            effects_df = 0.0
            sd_ratios = []

        residual_df = max(response.size - effects_df - self.coefficients.size / 2, 1.0)
        pearson = weights @ (response - fitted) ** 2 / residual_df
        sd_ratios.append(self._update_dispersion(pearson) ** 0.5)
        change = fitted + self.offset - self.eta if self.family.is_discrete else np.zeros(1)
        self.eta = self.eta + np.clip(change, -LONGEST_CHANGE, LONGEST_CHANGE)
        return max(np.abs(np.log(sd_ratios)).max(), math.sqrt(np.mean(change**2)))

    def _update_mixed_model(
        self, response: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, float, list[float]]:
        """Update the coefficients and the covariances, from one linear mixed model.

        It returns the fitted values, the degrees of freedom that the effects used, and the factors by which
        their standard deviations changed.
        """
        problem = self.problem
        loadings = [root.T @ columns for root, columns in zip(self.roots, self.columns, strict=True)]
        model = Linearised(problem, np.concatenate(loadings), weights)
        self.coefficients = model.covariance @ (response @ model.weighted)
        fixed = problem.matrix @ self.coefficients
        effects = model.effects_of(response - fixed)

        self.covariances = []
        effects_df = 0.0
        sd_ratios = []
        for index, entries in enumerate(problem.layout.entries):
            # These two are means over the term's clusters, for effects scaled to a unit covariance.
            conditional = model.factorised.covariances(entries).mean(axis=0)
            modes = effects[entries]
            explained = model.explained[entries]
            from_coefficients = (explained @ model.covariance @ explained.mT).sum(axis=0)  # as in REML
            squares = (modes.T @ modes + from_coefficients) / len(modes)
            effects_df += len(modes) * (len(conditional) - np.trace(conditional))

            root = self.roots[index]
            covariance = _mackay_update(root, squares, conditional, self.terms[index].blocks)
            covariance = self._bounded(covariance, index)
            self.covariances.append(covariance)
            sd_ratios += np.linalg.svd(np.linalg.solve(root, covariance.root), compute_uv=False).tolist()
        self.roots = [covariance.root for covariance in self.covariances]
        return fixed + model.random_part(effects), effects_df, sd_ratios

    def _bounded(self, covariance: _Covariance, index: int) -> _Covariance:
        """The covariance of the term at `index`, scaled down along any axis that exceeds `LARGEST_START`."""
        if self.family.link.has_units:
            return covariance
        variances = ((covariance.basis.T @ self.columns[index]) ** 2).mean(axis=1)
        shrinkage = np.minimum(np.sqrt(LARGEST_START / variances), 1.0)
        return covariance._replace(basis=covariance.basis * shrinkage)

    def excess(self) -> np.ndarray:
        """Each row's e, for which overdispersion φ multiplies the row's variance by 1 + φe."""
        return self.family.excess(self.family.link.mean(self.eta), self.problem.trial_counts)

    def _update_dispersion(self, pearson: float) -> float:
        """Update the dispersion, and return the factor by which a row's variance changed.

        `pearson` is Pearson's statistic over its degrees of freedom.
        """
        if self.family.limit:  # the negative binomial or the beta-binomial
            excess = self.excess()
            if self.problem.weights is not None:
                pearson /= self.problem.weights.mean()
            proposed = self.dispersion + (pearson - 1) / np.mean(excess / (1 + self.dispersion * excess))
            least = LEAST_RATIO / math.sqrt(np.mean(excess**2))
            most = self.family.dispersion_from(10.0)[0]
            self.dispersion = min(max(proposed, least), most)
            return max(pearson, 1e-3) if proposed > least else 1.0
        if self.family.has_dispersion:
            self.dispersion *= pearson
            if self.dispersion <= self.least_dispersion:
                raise DesignError(NO_RESIDUAL)
            return pearson
        return 1.0


def _mackay_update(
    root: np.ndarray, squares: np.ndarray, conditional: np.ndarray, blocks: list[np.ndarray]
) -> _Covariance:
    """A term's next covariance by MacKay's rule, which converges in one step where clusters are large.

    The rule divides the modes' mean `squares` by the share of the variance that the data determine, which is
    I less the mean `conditional` covariance. Both are in the basis of the present Λ, which is `root`.
    """
    covariance, sampling_covariance = np.zeros((2, *conditional.shape))
    for block in blocks:
        square = np.ix_(block, block)
        shares, vectors = np.linalg.eigh(conditional[square])
        shares = np.clip(shares, *SHARE_LEFT)
        inflation = vectors / np.sqrt(1 - shares) @ vectors.T
        covariance[square] = inflation @ squares[square] @ inflation
        sampling_covariance[square] = vectors * (shares / (1 - shares)) @ vectors.T
    return _diagonalised(root, covariance, sampling_covariance, blocks)


def working_parameters(problem: Problem) -> Parameters:
    """The coordinates of any problem, with their start and their bounds."""
    family = problem.design.family
    pql = _QuasiLikelihoodFit(problem)
    for _ in range(MOST_ROUNDS):
        if pql.step() < SETTLED:
            break
    repeats = problem.weights if family.is_discrete and problem.weights is not None else np.ones(pql.eta.size)
    precision = problem.design.typical_precision
    rough = family.rough_fit(
        problem.response * repeats, problem.trial_counts * repeats, pql.dispersion / precision
    )
    noise = EPSILON * rough.magnitude

    coordinates = coefficient_coordinates(family, pql.coefficients.tolist())
    count = len(coordinates)
    overdispersion = None
    if family.limit:
        overdispersion = Variance(count, 1 / math.sqrt(np.mean(pql.excess() ** 2)))
        floor = FLOOR * overdispersion.sampling_variance
        coordinates.append(rho_coordinate(overdispersion, pql.dispersion, floor, LARGEST_OVERDISPERSION))
    elif family.has_dispersion:
        coordinates.append(log_dispersion_coordinate(rough.dispersion * precision))

    of_term = {}
    factors = {}
    terms = zip(problem.positions, pql.terms, pql.covariances, pql.columns, strict=True)
    for position, term, covariance, columns in terms:
        if problem.is_nested:
            total = covariance.basis.item() ** 2  # of the variance and the sampling variance
            variance = Variance(len(coordinates), total / (1 + covariance.ratios.item()))
            floor = float(floor_share(noise, len(term.labels))) * variance.sampling_variance
            ceiling = LARGEST_GROWTH * total if family.link.has_units else LARGEST_VARIANCE
            of_term[position] = variance
            coordinates.append(
                rho_coordinate(variance, max(total - variance.sampling_variance, floor), floor, ceiling)
            )
        else:
            factors[position], of_entries = _cholesky_coordinates(
                len(coordinates), term.blocks, covariance, columns, family.link.has_units
            )
            coordinates += of_entries
    start, box = start_and_box(coordinates, noise)
    return Parameters(count, family, of_term, start, box, _first_nodes(problem, pql), factors, overdispersion)


def _first_nodes(problem: Problem, pql: _QuasiLikelihoodFit) -> int:
    """The number of quadrature nodes to try first.

    A cluster with few events has a skewed integrand, for which the rule with fewest nodes seldom suffices.
    """
    ladder = LADDER if all(len(columns) == 1 for columns in pql.columns) else GRID_LADDER
    information = problem.unit_sums(problem.information(pql.eta, pql.dispersion))
    return ladder[1] if information.min() < LITTLE_INFORMATION else ladder[0]


def _cholesky_coordinates(
    first: int, blocks: list[np.ndarray], covariance: _Covariance, columns: np.ndarray, has_units: bool
) -> tuple[Cholesky, list[Coordinate]]:
    """A term's `Cholesky`, whose entries begin at `first` in θ, and the start and limits of each entry."""
    entries = [(row, column) for block in blocks for row in block for column in block[block <= row]]
    variances = ((covariance.basis.T @ columns) ** 2).mean(axis=1)
    bounds = np.full(len(columns), math.inf) if has_units else np.sqrt(LARGEST_VARIANCE / variances)
    diagonal = np.minimum(np.sqrt(covariance.ratios / (1 + covariance.ratios)), bounds / 2)
    coordinates = [
        Coordinate(diagonal[row] if row == column else 0.0, -bounds[row], bounds[row], ENTRY_REACH)
        for row, column in entries
    ]
    sampling_shares = 1 / (1 + covariance.ratios)
    entry_rows, entry_columns = np.array(entries).T
    return Cholesky(first, covariance.basis, sampling_shares, blocks, entry_rows, entry_columns), coordinates


def _with_basis(
    problem: Problem, parameters: Parameters, position: int, covariance: _Covariance
) -> Parameters:
    """The parameters with this covariance's basis for one term, and the start and bounds that go with it."""
    old = parameters.factors[position]
    columns = problem.layout.columns(problem.positions.index(position))
    has_units = parameters.family.link.has_units
    factor, coordinates = _cholesky_coordinates(old.first, old.blocks, covariance, columns, has_units)
    start = parameters.start.copy()
    lower, upper = np.array(parameters.box.lower), np.array(parameters.box.upper)
    start[old.indices], lower[old.indices], upper[old.indices], _ = np.transpose(coordinates)
    box = parameters.box._replace(lower=lower.tolist(), upper=upper.tolist())
    return replace(parameters, start=start, factors=parameters.factors | {position: factor}, box=box)


def restarted(problem: Problem, parameters: Parameters, theta: np.ndarray) -> Parameters:
    """Parameters that start at this θ, with a new basis for each L that suits its covariance there.

    They are for a fit that has wandered far from its start. A variance near zero starts a little above it.
    """
    parameters = replace(parameters, start=theta)
    for position, old in parameters.factors.items():
        in_old_basis = old.root(theta) @ old.root(theta).T
        covariance = _diagonalised(old.basis, in_old_basis, np.diag(old.sampling_shares), old.blocks)
        parameters = _with_basis(problem, parameters, position, covariance)
    return parameters


def with_effects_first(
    problem: Problem, parameters: Parameters, theta: np.ndarray, position: int, leaders: tuple[int, ...]
) -> Parameters:
    """Coordinates that start at this θ, with the `leaders` first among their term's correlated effects.

    That term's basis is triangular, so that the first entries of L give their variances and their
    correlation, which a profile can then hold.
    """
    old = parameters.factors[position]
    root = old.basis @ old.root(theta)
    sampling_root = old.basis * np.sqrt(old.sampling_shares)
    basis = np.zeros(root.shape)
    for block in old.blocks:
        order = [effect for effect in leaders if effect in block]
        order += [effect for effect in block if effect not in leaders]
        lower = r_factor(np.hstack([root, sampling_root])[order].T).T
        basis[np.ix_(np.array(order), block)] = lower * np.sign(lower.diagonal())
    sampling_shares = (np.linalg.solve(basis, sampling_root) ** 2).sum(axis=1)
    covariance = _Covariance(basis, ratios=1 / sampling_shares - 1 + 1e-9)
    reordered = _with_basis(problem, replace(parameters, start=theta), position, covariance)
    reordered.start[old.indices] = reordered.factors[position].entries(root)
    return reordered
