"""Errors and intervals that hold their level with few clusters. All of them come from the REML fit."""

import functools
import math

import numpy as np
from scipy import special

from glmmcore.inference.covariance import from_blocks, in_user_units, inverse, scale_information
from glmmcore.inference.profile import variance_limits
from glmmcore.model.estimate import Estimate


class Calibration:
    def __init__(self, fitted: Estimate) -> None:
        self.fitted = fitted.by("reml", None)
        self.inner = self.scales = np.zeros((0, 0))
        if optimum := self.fitted.optimum:
            count = optimum.parameters.coefficients
            self.scales = inverse(scale_information(optimum))
            self.inner = from_blocks(optimum.point, count, self.scales, is_linked=False)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return in_user_units(self.fitted, self.inner)

    def df(self, contrasts: np.ndarray) -> float:
        fitted, optimum = self.fitted, self.fitted.optimum
        if not (optimum and optimum.restriction and fitted.full):
            return 0.0
        count = optimum.parameters.coefficients
        lines = contrasts @ fitted.basis
        solved = lines @ self.inner[:count, :count]
        precision = inverse(solved @ lines.T)
        slopes = np.array(
            [np.sum(precision * (solved @ change @ solved.T)) for change in optimum.restriction.changes]
        )
        doubt = float(slopes @ self.scales @ slopes) / len(lines) ** 2 if slopes.size else 0.0
        return min(2 / doubt if doubt > 2e-9 else math.inf, self._most_df(contrasts))

    def _most_df(self, contrasts: np.ndarray) -> float:
        fitted = self.fitted
        assert fitted.full
        layers = fitted.layers if fitted.design.family.has_dispersion else fitted.layers[:-1]
        lines = contrasts @ fitted.basis_of(fitted.full)
        total = 0
        for layer in layers:
            total += layer.df
            if layer.reaches(lines):
                return total
        return math.inf

    def variance_interval(self, level: int, confidence: float) -> tuple[float, float, float]:
        df = self.fitted.layers[level].df if self.fitted.layers else 0
        return df, *variance_limits(self.fitted, level, special.chdtri(1, 1 - confidence))

    def dispersion_interval(self, confidence: float) -> tuple[float, float, float]:
        df, tail = 2 / self.scales[0, 0], (1 - confidence) / 2
        return df, *(df * self.fitted.dispersion / special.chdtri(df, chance) for chance in (tail, 1 - tail))
