"""The part of `Fit` that speaks of single clusters and rows."""

import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, GLMMError, nearest
from glmmcore.formula.frame import read_frame
from glmmcore.inference import resampling
from glmmcore.inference.covariance.asymptotic import require_papers_model
from glmmcore.inference.fit.fit_estimates import Estimates
from glmmcore.inference.prediction import rows as prediction
from glmmcore.inference.prediction.effects import cluster_effects
from glmmcore.inference.prediction.intervals import with_intervals
from glmmcore.inference.selection import Names, check_choice
from glmmcore.integration.integrator import Effects


class Predictions(Estimates):
    def cluster_effects(self, group: str | None = None) -> pd.DataFrame:
        """Each cluster's random effect, given the data.

        Parameters
        ----------
        group
            The name of a grouping factor. By default, the outermost.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster, with its conditional mode `effect` and its conditional `variance`.
            A slope has the columns `effect: x` and `variance: x`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.cluster_effects().shape
        (16, 2)
        """
        position = self._position(group)
        term, columns = self._fitted.design.random[position], dict[str, np.ndarray]()
        for name, modes, variances in zip(
            term.variance_names, *map(np.transpose, self._effects[position]), strict=True
        ):
            slope = name.removeprefix(term.name)
            columns |= {f"effect{slope}": modes, f"variance{slope}": variances}
        return pd.DataFrame(columns, term.labels)

    def influence(self, by: str = "cluster") -> pd.DataFrame:
        """The paper's influence functions, for a model with one grouping factor.

        Parameters
        ----------
        by
            "cluster" for every parameter, or "row" for the within coefficients and the dispersion.

        Returns
        -------
        pandas.DataFrame
            A column for each parameter, whose mean is about that estimate's error.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.influence().shape
        (16, 4)
        """
        check_choice("by", by, ("cluster", "row"))
        require_papers_model(self._fitted, "The influence function", "Use deletion_effects.")
        if self.singular or self.separated:
            raise GLMMError(
                "The influence function is undefined for a singular or separated fit. Use deletion_effects."
            )
        theory, eta = self._inference.asymptotics, prediction.own_predictor(self._fitted, self._effects)
        if by == "row":
            names = [self._names[index] for index in theory.row_indices]
            return pd.DataFrame(theory.row_influence(eta), self._frame.index, names)
        return pd.DataFrame(theory.cluster_influence(eta), self._fitted.design.random[0].labels, self._names)

    def deletion_effects(self, group: str | None = None) -> pd.DataFrame:
        """About how each coefficient would change if each cluster were left out.

        Parameters
        ----------
        group
            The name of a grouping factor. By default, the outermost.

        Returns
        -------
        pandas.DataFrame
            Clusters by coefficients, from one Newton step with the variances held.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.deletion_effects().shape
        (16, 3)
        """
        position = self._position(group)
        changes = resampling.deletion_effects(self._fitted, position)
        return pd.DataFrame(changes, self._fitted.design.random[position].labels, list(self._terms.names))

    def predict(
        self,
        new_data: pd.DataFrame | None = None,
        effects: Names = "known",
        scale: str = "response",
        interval: bool = False,
        se: str = "calibrated",
        level: float = 0.95,
    ) -> pd.Series | pd.DataFrame:
        """The expected response. For the binomial family, that is a probability.

        Parameters
        ----------
        new_data
            Rows with the columns that the formula uses. By default, the fitted rows.
        effects
            "known" for the fitted clusters, "new" for a cluster whose effect is 0, or "average" for the
            mean over clusters. Or a list of grouping factors: these have their fitted effects, and the
            others' are 0.
        scale
            "response" or "link".
        interval
            Whether to give each expected response's error and confidence interval. For a known cluster these
            include the uncertainty of its effects. They do not say where a single new response will fall.
        se, level
            As in `table`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of the rows. With `interval`, it has `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> new = {"group": ["control", "treated"], "age": [50, 50]}
        >>> fit.predict(new, effects="average").is_monotonic_increasing
        True
        """
        known, is_average = self._known(effects), isinstance(effects, str) and effects == "average"
        check_choice("scale", scale, ("response", "link"))
        fitted, formula, new = self._fitted, self._terms.formula, None
        if new_data is None:
            frame, columns, eta = self._frame, fitted.design.columns, prediction.own_predictor(fitted)
        else:
            needed = [*formula.predictors, *(formula.slope_columns if is_average else ())]
            needed += [column for position in known for column in fitted.design.random[position].columns]
            frame = new = read_frame(new_data, dict.fromkeys(needed), drop_missing=False)
            columns = tuple(self._terms.columns(frame))
            eta = prediction.fixed_predictor(fitted, columns, self._terms.offset(frame), len(frame))
            if np.isnan(eta).any():
                cause = "An empty cell" if fitted.aliases else "Separation"
                raise DataError(
                    f"{cause} leaves the prediction for row {frame.index[np.isnan(eta).argmax()]} open."
                )
        for position in known:
            eta += fitted.design.random[position].predictor(self._effects[position].modes, new)
        link, terms = fitted.family.link, zip(fitted.design.random, fitted.roots, strict=True)
        variance = sum(term.variance(root, new) for term, root in terms) if is_average else None
        if interval:
            table = with_intervals(self._inference, eta, columns, new, known, variance, se, level)
            table.index = frame.index
            return table if scale == "link" else prediction.on_response_scale(table, link)
        eta = eta if variance is None else link.averaged(eta, variance)
        return pd.Series(eta if scale == "link" else link.mean(eta), frame.index, copy=False)

    def simulate(self, replicates: int = 1, seed: int | None = None, effects: str = "new") -> pd.DataFrame:
        """Draw responses from the fit. For `cbind`, these are the successes, and for shares, shares.

        Parameters
        ----------
        replicates
            How many.
        seed
            Seeds the random draws.
        effects
            "new" draws fresh effects for the clusters, and "known" keeps the fitted ones.

        Returns
        -------
        pandas.DataFrame
            Rows by replicates.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.simulate(5, seed=1).shape
        (16, 5)
        """
        check_choice("effects", effects, ("new", "known"))
        eta = prediction.own_predictor(self._fitted, self._effects if effects == "known" else ())
        random = np.random.default_rng(seed)
        draws = (
            prediction.draw_response(self._fitted, eta, random, effects == "new") for _ in range(replicates)
        )
        table, design = pd.DataFrame(dict(enumerate(draws)), self._frame.index), self._fitted.design
        return table.div(design.trials, axis=0) if design.has_shares else table

    def residuals(self, kind: str = "pearson", seed: int | None = 0) -> pd.Series:
        """Residuals, given the clusters' modes.

        Parameters
        ----------
        kind
            "pearson", or "quantile" for randomised quantile residuals, which are normal under the model.
        seed
            Seeds the randomisation of "quantile".

        Returns
        -------
        pandas.Series
            With the index of the fitted rows.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.residuals("quantile").size
        16
        """
        check_choice("kind", kind, ("pearson", "quantile"))
        eta = prediction.own_predictor(self._fitted, self._effects)
        if kind == "pearson":
            values = prediction.pearson_residuals(self._fitted, eta)
        else:
            values = prediction.quantile_residuals(self._fitted, eta, np.random.default_rng(seed))
        return pd.Series(values, self._frame.index, copy=False)

    def _known(self, effects: Names) -> list[int]:
        """The positions of the random terms whose fitted effects a prediction has."""
        if isinstance(effects, str) or not isinstance(effects, Iterable):
            if effects not in ("known", "new", "average"):
                raise GLMMError(
                    f"effects={effects!r} is not known: use 'known', 'new', 'average', or a list of grouping "
                    f"factors. This fit's are {self._groups}."
                )
            effects = self._groups if effects == "known" else []
        names = list(effects)
        for name in names:
            if name not in self._groups:
                raise GLMMError(
                    f"`effects` names {name!r}, which is no grouping factor of the fit. "
                    f"Nearest: {nearest(name, self._groups)}."
                )
        return [position for position, name in enumerate(self._groups) if name in names]

    @functools.cached_property
    def _effects(self) -> list[Effects]:
        return cluster_effects(self._fitted)
