"""The logistic mixed model of one outcome, fitted by REML."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import glmmcore
from glmmcore.abundance.design import Design
from glmmcore.abundance.outcomes import Outcome
from glmmcore.abundance.spelling import counted
from glmmcore.abundance.study import DONOR, SAMPLE, group_codes
from glmmcore.errors import DataError, GLMMWarning, SeparationWarning

if TYPE_CHECKING:
    from glmmcore import Fit

# Below these, the likelihood holds next to nothing on either the effects or the variance.
LEAST_CELLS, LEAST_DONORS = 10, 3


class Model:
    """A design as the library takes it. `names` turns its names for the parameters into the user's."""

    def __init__(self, design: Design, threads: int | None) -> None:
        self.design, self.threads = design, threads
        self.keys = ["Intercept", *(f"term{at}" for at in range(1, len(design.terms)))]
        self.names = {key: term.name for key, term in zip(self.keys, design.terms, strict=True)}
        self.names["var(donor)"] = f"var({design.names['donor']})"
        self.frame = pd.DataFrame(design.matrix()[:, 1:], columns=self.keys[1:])
        self.frame["donor"] = design.rows[DONOR].cat.codes.astype(np.int64)
        if SAMPLE in design.rows:
            self.frame["sample"] = group_codes(design.rows, [DONOR, SAMPLE])
            self.names["var(sample)"] = f"var({design.names['sample']})"

    def fit(self, outcome: Outcome, counts: np.ndarray | None = None) -> tuple["Fit", list[str]]:
        """The library's fit and its doubts, or a GLMMError that says why this outcome has none."""
        events, others = self.design.count(outcome, counts)
        self._check_rarity(events, "")
        self._check_rarity(others, " to compare it with")
        frame = self.frame.assign(events=events, others=others)[events + others > 0]
        repeated = "sample" in frame and frame["sample"].nunique() > frame["donor"].nunique()
        terms = [*self.keys[1:], "(1 | donor/sample)" if repeated else "(1 | donor)"]
        formula = f"cbind(events, others) ~ {' + '.join(terms)}"
        with self.doubts() as messages:
            fit = glmmcore.fit(formula, frame, family="binomial", method="reml", threads=self.threads)
        if not fit.converged:
            raise DataError(" ".join(messages).partition(" Do not use")[0])
        return fit, messages

    def _check_rarity(self, counts: np.ndarray, role: str) -> None:
        cells, donors = counts.sum(), len(np.unique(self.frame["donor"].to_numpy()[counts > 0]))
        if cells == 0:
            raise DataError(f"no cells{role}")
        if cells < LEAST_CELLS or donors < LEAST_DONORS:
            raise DataError(
                f"too rare: {counted(cells, 'cell')}{role}, in {counted(donors, 'donor')} "
                f"(a fit needs {LEAST_CELLS} cells and {LEAST_DONORS} donors)"
            )

    def reword(self, message: object) -> str:
        """A message of the library's in the user's names."""
        keys = r"\bterm\d+\b|var\((donor|sample)\)"
        return re.sub(keys, lambda key: self.names.get(key[0], key[0]), str(message))

    @contextmanager
    def doubts(self) -> Iterator[list[str]]:
        """Collect the library's warnings, to be shown beside the numbers that they concern."""
        messages: list[str] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GLMMWarning)
            yield messages
        for each in caught:
            if not issubclass(each.category, GLMMWarning):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            # Separated terms get a reason of their own.
            elif each.category is not SeparationWarning and self.reword(each.message) not in messages:
                messages.append(self.reword(each.message))
