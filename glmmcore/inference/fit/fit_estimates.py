"""The first part of `Fit`: what was fitted, and its estimates."""

import math

import pandas as pd

from glmmcore.estimation.estimate import Estimate
from glmmcore.estimation.optimum import Record
from glmmcore.formula.fixed import FixedTerms
from glmmcore.formula.frame import Frame
from glmmcore.inference import resampling
from glmmcore.inference.diagnostics import aliased_terms, separated_terms
from glmmcore.inference.intervals.wald import Inference, parameter_names
from glmmcore.inference.prediction import shares
from glmmcore.inference.selection import check_choice, require_clusters


class Estimates:
    def __init__(self, fitted: Estimate, terms: FixedTerms, frame: Frame, weights: str | None) -> None:
        self._fitted, self._terms, self._frame, self._weights = fitted, terms, frame, weights
        self._inference, self._names = Inference(fitted), parameter_names(fitted)
        self._groups = [group.name for group in fitted.design.random]
        self.formula, self.family = terms.formula.text, fitted.design.family.name
        self.method, self.n_rows = fitted.settings.method, len(frame)
        self.dispersion, self.converged = fitted.dispersion, fitted.converged
        self.singular, self.separated = fitted.is_singular, separated_terms(fitted)
        self.link, self.aliased = fitted.design.family.link.name, aliased_terms(fitted)
        self.optimiser = fitted.optimum.record if fitted.optimum else Record(True, 0, 0, 0.0, 0, 0.0)
        is_exact = fitted.family.is_linear or not self.optimiser.nodes
        self.integration = "exact" if is_exact else "laplace" if fitted.is_laplace else "quadrature"

    @property
    def coef(self) -> pd.Series:
        """The fixed coefficients, by term."""
        names = self._terms.names
        return pd.Series(resampling.parameter_values(self._fitted)[: len(names)], list(names))

    @property
    def variance(self) -> pd.Series:
        """Of the random effects: "donor" for an intercept, and "donor: x" for a slope."""
        names = [name for term in self._fitted.design.random for name in term.variance_names]
        return pd.Series(self._fitted.variances, names, copy=True)

    @property
    def random_covariance(self) -> dict[str, pd.DataFrame]:
        """Of each grouping factor's effects."""
        covariances = {}
        for term, root in zip(self._fitted.design.random, self._fitted.roots, strict=True):
            names = [each.name for each in term.effects]
            covariances[term.name] = pd.DataFrame(root @ root.T, names, names)
        return covariances

    @property
    def n_clusters(self) -> pd.Series:
        """By grouping factor."""
        return pd.Series([len(group.labels) for group in self._fitted.design.random], self._groups)

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, whatever the method."""
        return self._fitted.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `loglik`."""
        return 2 * self._fitted.free_parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from `loglik` and the number of rows."""
        return math.log(self.n_rows) * self._fitted.free_parameters - 2 * self.loglik

    def variance_shares(self) -> pd.Series:
        """The shares of the variance on the scale of the link, as Nakagawa and Schielzeth define them.

        "fixed" is the marginal R², and 1 less "residual" the conditional R². A grouping factor's share is
        its intraclass correlation; divide it by 1 less "fixed" for the adjusted one.

        Returns
        -------
        pandas.Series
            "fixed", each grouping factor and "residual". They add up to 1.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.variance_shares().index.tolist()
        ['fixed', 'donor', 'residual']
        """
        parts = shares.variance_parts(self._fitted)
        first, last = (f"{name} (model)" if name in self._groups else name for name in ("fixed", "residual"))
        return pd.Series(parts / parts.sum(), [first, *self._groups, last])

    def _position(self, group: str | None) -> int:
        require_clusters(self._fitted, "This call")
        check_choice("group", self._groups[0] if group is None else group, self._groups)
        return 0 if group is None else self._groups.index(group)
