"""`fit_many`, and what it returns."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataWarning, FormulaError, Reason, warn
from glmmcore.families import Family, family_named
from glmmcore.formula.fixed import build_fixed
from glmmcore.formula.frame import as_table, read_frame
from glmmcore.formula.parsing import parse
from glmmcore.inference.covariance.robust import ZERO_SANDWICH_SHARE
from glmmcore.inference.fit.fitting import checked_threads
from glmmcore.inference.intervals.wald import check_level, wald_columns
from glmmcore.inference.selection import check_choice
from glmmcore.many.counts import read_counts
from glmmcore.many.fits import Fits, Variances
from glmmcore.many.likelihoods import Counts
from glmmcore.many.model import ManyModel
from glmmcore.many.routes import FAILED, UNBOUNDED, fit_outcomes, has_failed
from glmmcore.numerics.aliases import refuse_aliases
from glmmcore.numerics.linalg import r_factor

# The reasons that concern one term of an outcome, by their codes.
TERM_REASONS = {
    "separated": "no finite estimate, as some rows are predicted perfectly, such as a level with no events",
    "not-estimable": "no estimate: any value fits this outcome's rows as well",
    "no-error": "too few clusters have a mix of outcomes for a standard error",
    "lone-cluster": "part of this estimate rests on one cluster, so that part's variance is the model's",
    "no-spread": "the clusters agree exactly, so the standard error is the model's and not zero",
}


class ManyFits:
    """The fits of many outcomes to one design, as `glmmcore.fit_many` returns them.

    Attributes
    ----------
    coef : pandas.DataFrame
        Outcomes by terms. An outcome that has no fit is NaN.
    variance : pandas.DataFrame
        Outcomes by random effects: the estimated variance of each effect.
    converged : pandas.Series
        For each outcome, whether it has a fit.
    formula, family
        What was fitted.

    Examples
    --------
    >>> import glmmcore
    >>> data = glmmcore.examples.simulated_counts()
    >>> events = data[["B", "NK", "T"]]
    >>> glmmcore.fit_many("~ group + (1 | donor)", data, events, trials=events.sum(axis=1)).coef.shape
    (3, 2)
    """

    def __init__(
        self, formula: str, model: ManyModel, family: Family, counts: Counts, outcomes: pd.Index, threads: int
    ) -> None:
        """Fit every outcome. Use `glmmcore.fit_many`, which checks and codes the arguments."""
        term_count = len(model.names)
        effect_names = [name for term in model.whole.design.random for name in term.variance_names]
        shapes = dict.fromkeys(("estimates", *Variances._fields), (term_count,))
        shapes["effect_variances"] = (len(effect_names),)
        extract = functools.partial(_extract, term_count, effect_names)
        arrays, reasons_by_outcome = fit_outcomes(model, family, counts, extract, shapes, threads)

        # The table has one code for every outcome without a fit.
        self._reasons = [
            [Reason(FAILED if code == UNBOUNDED else code, text) for code, text in reasons]
            for reasons in reasons_by_outcome
        ]
        self._estimates = arrays["estimates"]
        self._variances = Variances(*(arrays[name] for name in Variances._fields))
        self.formula = formula
        self.family = family.name
        self.coef = pd.DataFrame(self._estimates, outcomes, list(model.names), copy=True)
        self.variance = pd.DataFrame(arrays["effect_variances"], outcomes, effect_names)
        self.converged = pd.Series(~has_failed(reasons_by_outcome), outcomes)

    def table(self, se: str = "calibrated", level: float = 0.95) -> pd.DataFrame:
        """Each coefficient of each outcome, as `Fit.table` gives it for one.

        Parameters
        ----------
        se
            "calibrated" (the default), or "robust", the CR2 sandwich by outermost cluster.
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            `outcome`, `term`, `estimate`, `se`, `df`, `lower`, `upper` and `p_value`. Where a number is
            missing or needs care, `reason` says why in words, and `code` in codes that a program can test.

        Examples
        --------
        >>> import glmmcore
        >>> data = glmmcore.examples.simulated_counts()
        >>> events = data[["B", "NK", "T"]]
        >>> many = glmmcore.fit_many("~ group + (1 | donor)", data, events, trials=events.sum(axis=1))
        >>> many.table(se="robust").query("term != 'Intercept'")["outcome"].tolist()
        ['B', 'NK', 'T']
        """
        check_choice("se", se, ("calibrated", "robust"))
        check_level(level)
        estimates = self._estimates
        variances = self._variances.model
        df = self._variances.model_df
        is_fitted = self.converged.to_numpy()[:, None]
        flags = {
            "separated": np.isinf(estimates),
            "not-estimable": np.isnan(estimates) & is_fitted,
            "no-error": np.isfinite(estimates) & np.isnan(variances),
        }
        if se == "robust":
            flags["lone-cluster"] = self._variances.is_lone == 1
            flags["no-spread"] = self._variances.robust < ZERO_SANDWICH_SHARE * self._variances.model
            variances = np.where(flags["no-spread"], self._variances.model, self._variances.robust)
            df = self._variances.robust_df
        columns = wald_columns(estimates, variances, df, level)
        columns["reason"], columns["code"] = self._reason_columns(flags)

        outcomes = self.coef.index.to_flat_index()
        terms = self.coef.columns
        labels = {"outcome": outcomes.repeat(len(terms)), "term": np.tile(terms, len(outcomes))}
        return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})

    def _reason_columns(self, flags: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The table's `reason` and `code`, each as outcome × term.

        `flags` says where each code of `TERM_REASONS` holds. The reasons of the whole outcome follow those.
        """
        texts = np.full(self._estimates.shape, "", dtype=object)
        codes = np.full(self._estimates.shape, "", dtype=object)
        has_term_reason = np.any(list(flags.values()), axis=0)
        has_outcome_reason = np.array([bool(reasons) for reasons in self._reasons], dtype=bool)
        for outcome, term in np.argwhere(has_term_reason | has_outcome_reason[:, None]).tolist():
            reasons = [(code, TERM_REASONS[code]) for code, holds in flags.items() if holds[outcome, term]]
            reasons += self._reasons[outcome]
            texts[outcome, term] = "; ".join(text for _, text in reasons)
            codes[outcome, term] = " ".join(code for code, _ in reasons)
        return texts, codes

    def __repr__(self) -> str:
        fitted = f"{self.converged.sum():,} of {len(self.coef):,} outcomes fitted"
        return f"<glmmcore.ManyFits {self.formula!r}, {fitted}>"


def _extract(term_count: int, effect_names: list[str], fits: Fits) -> dict[str, np.ndarray]:
    """The arrays that `ManyFits` keeps of some fits, by name.

    They are the coefficients, the fields of their `Variances`, and the variances of the random effects.
    """
    coefficients = np.eye(term_count)  # as contrasts
    estimates, is_separated = fits.estimates(coefficients)
    components = fits.variance_components()
    unknown = np.full(np.shape(fits.outcomes), np.nan)
    effect_variances = [components.get(f"var({name})", unknown) for name in effect_names]
    arrays = {"estimates": estimates, "effect_variances": np.stack(effect_variances, axis=-1)}
    if fits.has_standard_errors:
        for name, values in fits.contrast_variances(coefficients)._asdict().items():
            arrays[name] = np.where(is_separated, np.nan, values)
    return arrays


def fit_many(
    formula: str,
    data: pd.DataFrame,
    events: pd.DataFrame,
    trials: Any = None,
    family: str = "binomial",
    threads: int | None = None,
) -> ManyFits:
    """Fit one mixed model to each of many columns of counts, by REML, as `fit` would.

    Parameters
    ----------
    formula
        With no response, such as ``"~ group + age + (1 | donor)"``. It needs a random term.
    data
        A row for each row of `events`, with the columns that the formula uses.
    events
        Rows by outcomes. A missing count leaves that row out of that outcome.
    trials
        A column's name, a number for each row, or a table like `events`. A row with no trials is left out.
        The Poisson needs no trials; if they are given, their logarithm is added to the offset.
    family
        "binomial" or "poisson".
    threads
        By default, the cores that the process may use. They never change the result.

    Returns
    -------
    ManyFits
        An outcome that cannot be fitted has NaN and a reason in its `table`, and does not affect the others.

    Examples
    --------
    >>> import glmmcore
    >>> data = glmmcore.examples.simulated_counts()
    >>> events = data[["B", "NK", "T"]]
    >>> many = glmmcore.fit_many("~ group + age + (1 | donor)", data, events, trials=events.sum(axis=1))
    >>> many.converged.all().item()
    True
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The first argument must be a formula such as '~ x + (1 | g)', not a {type(formula).__name__}."
        )
    check_choice("family", family, ("binomial", "poisson"))
    parsed = parse(formula, has_response=False)
    threads = checked_threads(threads)
    if not parsed.bars:
        raise FormulaError(f"{formula!r} has no random term. Add one, as in + (1 | donor).")

    data = as_table(data)
    outcomes, counts = read_counts(data, events, trials, family_named(family))
    frame = read_frame(data.reset_index(drop=True), parsed.columns)
    if len(frame) != len(data):  # rows with a missing covariate were dropped
        counts = counts.of(slice(None), frame.index.to_numpy())

    fixed, columns = build_fixed(parsed, frame)
    if not columns:
        raise FormulaError(f"{formula!r} has no fixed term to estimate. Keep its intercept.")
    refuse_aliases(r_factor(np.column_stack(columns).astype(float)), fixed.names)
    model = ManyModel(fixed.names, columns, fixed.offset(frame), frame, [parsed.bars], allow_aliased=True)
    # What concerns the whole design is warned of once, and not repeated in every outcome's reasons.
    for code, text in model.whole.reasons:
        warn(text, DataWarning, code)
    model.whole.reasons.clear()
    model.check_identifiable()
    return ManyFits(formula, model, family_named(family), counts, outcomes, threads)
