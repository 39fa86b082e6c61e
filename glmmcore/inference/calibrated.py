"""Errors and intervals that hold their level with few clusters. docs/calibration.md gives the reasoning."""

import functools
import math

import numpy as np
from scipy import special

from glmmcore.errors import InferenceWarning, warn
from glmmcore.inference.covariance import criterion_information, from_blocks, in_user_units
from glmmcore.inference.profile import QUICK, variance_limits
from glmmcore.inference.shape import NORMAL, Shape, measure_shape
from glmmcore.inference.working import WorkingModel
from glmmcore.model.estimate import Estimate


class Calibration:
    """It rests on the REML fit by accurate quadrature, however the model was asked to be fitted."""

    def __init__(self, fitted: Estimate) -> None:
        self.fitted = fitted.by("reml", None)
        if fitted.converged and not self.fitted.converged:
            warn(
                "se='calibrated' rests on the REML fit, which has no settled estimate for these data. "
                "Do not use these errors; the data say too little about the variance between clusters.",
                InferenceWarning,
            )
        self.working = self.fitted.full and WorkingModel(self.fitted.full)

    @functools.cached_property
    def shapes(self) -> list[Shape]:
        shapes, full = [NORMAL] * len(self.fitted.design.groups), self.fitted.full
        if full and self.working:
            levels = (full.likelihood.slopes, self.working.weights, self.working.residual_weights)
            for level, parts in enumerate(
                zip(*levels, full.parameters.variances(full.point.theta), strict=True)
            ):
                shapes[level] = measure_shape(*parts)
        return shapes

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """D⁻¹ for the coefficients; a variance's error allows for the shape of the effects."""
        inner, terms = np.zeros((0, 0)), len(self.fitted.design.names)
        if optimum := self.fitted.optimum:
            inner = from_blocks(optimum, criterion_information(optimum, exact=False), is_linked=False)
        covariance = in_user_units(self.fitted, inner)
        for place, shape in enumerate(self.shapes, terms):
            covariance[place] *= math.sqrt(shape.inflation)
            covariance[:, place] *= math.sqrt(shape.inflation)
        return covariance

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        assert self.working and self.fitted.full
        return self.working.df(contrasts.dot(self.fitted.basis_of(self.fitted.full)))

    def joint_df(self, contrasts: np.ndarray) -> float:
        assert self.working and self.fitted.full
        return self.working.joint_df(contrasts @ self.fitted.basis_of(self.fitted.full))

    def variance_interval(self, level: int, confidence: float) -> tuple[float, float, float]:
        """The effective degrees of freedom, and the limits from the restricted likelihood."""
        shape, layers = self.shapes[level], self.fitted.layers
        df = layers[level].df / shape.inflation if level < len(layers) - 1 else 0.0
        return df, *variance_limits(
            self.fitted, level, *shape.cutoffs(special.ndtri((1 + confidence) / 2)), QUICK
        )

    def dispersion_interval(self, confidence: float) -> tuple[float, float, float]:
        """The scaled chi-square with φ̂'s own variance, which is exact in a balanced Gaussian model."""
        dispersion, tail = self.fitted.dispersion, (1 - confidence) / 2
        df = 2 * dispersion**2 / self.covariance[-1, -1]
        return df, df * dispersion / special.chdtri(df, tail), df * dispersion / special.chdtri(df, 1 - tail)
