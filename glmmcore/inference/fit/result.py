"""The fit object: labels and arguments in, labelled tables out. The statistics are in its neighbours."""

from pathlib import Path
from typing import Any

from glmmcore.estimation.estimate import Settings, estimate
from glmmcore.families import family_named
from glmmcore.formula.design import build_design
from glmmcore.formula.frame import Frame
from glmmcore.formula.parsing import parse
from glmmcore.inference import resampling
from glmmcore.inference.diagnostics import fit_warnings
from glmmcore.inference.fit import storage
from glmmcore.inference.fit.fit_errors import Errors
from glmmcore.inference.fit.fit_means import Means
from glmmcore.inference.fit.fit_predictions import Predictions
from glmmcore.inference.fit.summary import Summary


class Fit(Errors, Means, Predictions):
    """A fitted model, as `glmmcore.fit` and `glmmcore.load` return it.

    Attributes
    ----------
    coef, variance, n_clusters : pandas.Series
        By term, by random effect, and by grouping factor.
    random_covariance : dict of pandas.DataFrame
        For each grouping factor, the covariance of its effects.
    dispersion : float
        φ, the beta-binomial's ρ, or 1 for a family that has none.
    loglik, aic, bic : float
        From the marginal log-likelihood at the estimates.
    converged, singular : bool
        Whether the estimates are settled, and whether a covariance of effects is on its boundary, as with a
        variance of 0 or a correlation of ±1.
    separated, aliased : tuple of str
        The terms that have no finite estimate, and those that an empty cell leaves with none at all.
    integration : str
        "quadrature", "laplace" or "exact".
    optimiser
        `converged`, `iterations`, `evaluations`, `step`, `nodes` and `quadrature_error`.
    formula, family, link, method, n_rows
        What was fitted.

    Examples
    --------
    >>> from glmmcore.examples import simulated_fit
    >>> fit = simulated_fit()
    >>> fit.converged, fit.n_rows
    (True, 16)
    """

    def summary(self, se: str = "calibrated", level: float = 0.95) -> Summary:
        """The model, its `table` and its warnings, for reading.

        Parameters
        ----------
        se
            "calibrated" (the default); "robust", the CR2 sandwich by outermost cluster; "hessian"; or one
            of the paper's: "normal", "empirical" or "corrected".
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        str
            It shows as text at a prompt, and as a table in a notebook.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.summary().splitlines()[0]
        'Binomial mixed model (logit link), by REML'
        """
        table, nodes = self.table(se, level), f"; quadrature nodes: {self.optimiser.nodes}"
        rule = {"quadrature": nodes, "laplace": "; Laplace's approximation", "exact": ""}[self.integration]
        clusters = ", ".join(f"{count:,} {name}" for name, count in self.n_clusters.items())
        kind = "mixed model" if clusters else "model"
        heading = [
            f"{self.family.capitalize()} {kind} ({self.link} link), by {self.method.upper()}",
            self.formula,
            f"{self.n_rows:,} rows; clusters: {clusters or 'none'}{rule}",
            f"Log-likelihood {self.loglik:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
            f"Standard errors: {se}; {100 * level:g}% intervals",
        ]
        notes = [
            f"The variance of {name} is estimated at zero."
            for name, value in self.variance.items()
            if not value
        ]
        for term, root in zip(self._fitted.design.random, self._fitted.roots, strict=True):
            if root.any(axis=0).sum() < root.any(axis=1).sum():
                notes.append(f"The effects of {term.name} are estimated as perfectly correlated.")
        if self.dispersion == 0:
            notes.append(f"The rows show no overdispersion, so this is the {self._fitted.family.name} fit.")
        return Summary.of(heading, table, notes + [str(each) for each in fit_warnings(self._fitted)])

    def save(self, path: str | Path) -> None:
        """Write the fit as JSON, for `glmmcore.load`. The file holds the rows that were fitted.

        Parameters
        ----------
        path
            The file to write. It appears only when it is whole.

        Returns
        -------
        None

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(pathlib.Path(folder, "fit.json"))
        """
        model = {
            "formula": self.formula,
            "family": self.family,
            "method": self.method,
            "nodes": self._fitted.settings.nodes,
        }
        is_usual = self._fitted.design.family is family_named(self.family)
        if not is_usual or self._weights is not None or self._fitted.settings.allow_aliased:
            model |= {
                "link": self.link,
                "weights": self._weights,
                "allow_aliased": self._fitted.settings.allow_aliased,
            }
        estimates = dict(zip(self._names, resampling.parameter_values(self._fitted), strict=True))
        storage.write(path, model, estimates, self.loglik, self._frame)

    def __reduce__(self) -> tuple[Any, ...]:
        """A likelihood holds addresses, so a copy, or a fit sent to another process, is fitted afresh."""
        return fit_frame, (
            self.formula,
            self._frame,
            self.family,
            self._fitted.settings,
            self.link,
            self._weights,
        )

    def __repr__(self) -> str:
        return f"<glmmcore.Fit {self.formula!r}, family={self.family!r}, method={self.method!r}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def fit_frame(
    formula: str,
    frame: Frame,
    family: str,
    settings: Settings,
    link: str | None = None,
    weights: str | None = None,
) -> Fit:
    design, terms, used = build_design(parse(formula), frame, family_named(family, link), weights)
    return Fit(estimate(design, settings), terms, used, weights)
