"""Any combination of an outcome's coefficients, as a row of a table."""

from collections.abc import Iterable, Mapping
from enum import Flag
from typing import Any

import numpy as np

from glmmcore import Fit
from glmmcore.abundance.fitting import reasons, variances
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.records import TermEstimate
from glmmcore.errors import GLMMError
from glmmcore.estimation.estimate import estimate
from glmmcore.inference.fit.result import model_of
from glmmcore.inference.hypotheses import likelihood_interval, terms_test
from glmmcore.inference.intervals.wald import COLUMNS, CONFIDENCE


class Needs(Flag):
    INTERVAL, TEST = 1, 2


class Contrasts:
    """Of one fit. Under any `errors` but calibrated, each row also gets what pooling needs."""

    def __init__(self, model: Model, fit: Fit, errors: str, counts: tuple[np.ndarray, np.ndarray]) -> None:
        self.model, self.fit, self.is_pooled = model, fit, errors != "calibrated"
        self.events, cells = counts[0], counts[0] + counts[1]
        self.sampling = model.inverse_information(
            cells * (counts[0].sum() * (counts[1].sum() / cells.sum() ** 2))
        )

    def rows(
        self, contrasts: Mapping[str, np.ndarray], needs: Needs = Needs.INTERVAL | Needs.TEST
    ) -> list[TermEstimate]:
        """Where there is no standard error, the likelihood gives what is needed, at the cost of refits."""
        matrix, inference = (
            np.reshape(list(contrasts.values()), (-1, len(self.model.keys))),
            model_of(self.fit).inference,
        )
        values = inference.contrasts(matrix, "calibrated", CONFIDENCE, inference.covariance("calibrated"))
        named: list[dict[str, Any]] = [dict(zip(COLUMNS, each, strict=True)) for each in values]
        rows = [TermEstimate(name, **each) for name, each in zip(contrasts, named, strict=True)]
        has_error = np.isfinite([row.se for row in rows])
        if self.is_pooled and has_error.any():
            found = variances.of_contrasts(self.fit, matrix[has_error], self.sampling)
            for index, variance in zip(np.flatnonzero(has_error), found, strict=True):
                rows[index].variance = variance
        return [
            row if is_known else self._by_likelihood(TermEstimate(row.term, row.estimate), contrast, needs)
            for row, contrast, is_known in zip(rows, matrix, has_error, strict=True)
        ]

    def support(self, rows: Iterable[TermEstimate]) -> dict[str, np.ndarray]:
        """For each term or contrast among the rows: each donor's part in its error, or else its cells."""
        model = self.model
        return {
            row.term: variances.by_donor(model, self.fit, model.matrix([model.weights[row.term]])[0])
            if np.isfinite(row.se)
            else np.bincount(model.frame["donor"], self.events)
            for row in rows
            if row.term in model.weights
        }

    def _by_likelihood(self, row: TermEstimate, contrast: np.ndarray, needs: Needs) -> TermEstimate:
        if np.isnan(row.estimate):
            row.reasons.append(
                reasons.ABSENT_FROM_BOTH if self._is_absent_from_both(contrast) else reasons.UNDETERMINED
            )
            return row
        row.reasons.append(reasons.SEPARATED if np.isinf(row.estimate) else reasons.NO_ERROR)
        fitted, index = model_of(self.fit).estimate, int(np.abs(contrast).argmax())
        try:
            with self.model.cautions() as cautions:
                if np.abs(contrast).sum() != 1 or contrast[index] != 1:
                    fitted = estimate(fitted.design.with_coefficient(index, contrast), fitted.settings)
                if Needs.INTERVAL in needs:
                    row.lower, row.upper = likelihood_interval(fitted, index, CONFIDENCE, calibrated=True)
                if Needs.TEST in needs:
                    row.p_value = terms_test(fitted, [index], calibrated=True).p_value
        except GLMMError as error:
            row.reasons.append(reasons.no_likelihood_test(self.model.reword(error)))
            return row
        row.reasons += [reasons.BY_LIKELIHOOD, *cautions]
        return row

    def _is_absent_from_both(self, contrast: np.ndarray) -> bool:
        """Whether it sets one level against another, and the two have one and the same outcome."""
        terms = [self.model.regressors.terms[index] for index in np.flatnonzero(contrast)]
        if (
            any(len(term.parts) != 1 for term in terms)
            or len({term.factor for term in terms}) > 1
            or len(terms) > 2
        ):
            return False
        covariate, levels = terms[0].parts[0][0], [term.parts[0][1] for term in terms]
        if not covariate.levels or self.fit.aliased:
            return False
        shares = self.fit.predict(effects="new")
        in_either = self.model.regressors.rows[covariate.column].isin([*levels, covariate.levels[0]][:2])
        return shares[in_either[shares.index]].unique().tolist() in ([0], [1])
