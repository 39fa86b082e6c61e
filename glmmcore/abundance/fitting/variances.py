"""What a fit says of its estimates' variances, in the parts that pooling across types needs."""

import numpy as np

from glmmcore import Fit
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.records import JointVariance, Variance
from glmmcore.inference.fit.result import model_of
from glmmcore.numerics.linalg import variances_of


def of_contrasts(fit: Fit, contrasts: np.ndarray, sampling_covariance: np.ndarray) -> list[Variance]:
    inference = model_of(fit).inference
    model, robust, sampling = (
        variances_of(contrasts, each)
        for each in (inference.calibration.covariance, inference.sandwich.covariance, sampling_covariance)
    )
    model_df, robust_df = (inference.df(contrasts, se) for se in ("calibrated", "robust"))
    parts = (
        model,
        model_df,
        robust,
        robust_df,
        np.minimum(sampling, model),
        inference.sandwich.is_lone(contrasts),
    )
    return [Variance(*each) for each in zip(*(part.tolist() for part in parts), strict=True)]


def by_donor(model: Model, fit: Fit, contrast: np.ndarray) -> np.ndarray:
    """Each donor's part in the contrast's error by CR2, at the donor's code; and then each batch's part."""
    fitted = model_of(fit)
    assert fitted.estimate.full
    parts, position = fitted.inference.sandwich.contributions @ contrast, fitted.position("donor")
    padded = np.zeros(
        model.frame["donor"].max() + 1 + sum(model.frame[each].max() + 1 for each in model.batches)
    )
    if position in (problem := fitted.estimate.full.problem).positions:
        codes = fitted.estimate.design.random[position].labels.get_level_values("donor")[
            problem.terms[position].clusters
        ]
        padded[codes], padded[padded.size - (parts.size - codes.size) :] = np.split(parts, [codes.size])
    return padded


def of_joint_test(fit: Fit, contrasts: np.ndarray, sampling_covariance: np.ndarray) -> JointVariance:
    """Each covariance becomes one number: its mean over the directions that the model finds independent."""
    inference, (terms, count) = model_of(fit).inference, contrasts.shape
    model = contrasts @ inference.calibration.covariance[:count, :count] @ contrasts.T
    robust, sampling = (
        np.linalg.solve(model, contrasts @ each @ contrasts.T)
        for each in (inference.sandwich.covariance, sampling_covariance)
    )
    size = np.exp(np.linalg.slogdet(model)[1] / terms)
    wishart_df, trace_df = inference.sandwich.joint_df(contrasts)
    variance = Variance(
        size,
        inference.calibration.joint_df(contrasts),
        size * np.trace(robust) / terms,
        max(trace_df, 1.0),
        size * min(np.trace(sampling) / terms, 1.0),
        bool(inference.sandwich.is_lone(contrasts).any()),
    )
    # Huynh and Feldt's estimate of tr(A²)/tr(A)², without the unevenness that chance alone gives a sandwich.
    directions = np.trace(robust) ** 2 / max(np.trace(robust @ robust), 1e-300)
    unevenness = (wishart_df - directions) / max((wishart_df + 1) * directions - 2, 1.0)
    return JointVariance(variance, float(unevenness))
