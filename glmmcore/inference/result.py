"""The former home of `Fit`. Pickled fits of earlier releases look for these two names here."""

from glmmcore.inference.fit.result import Fit, fit_frame

__all__ = ["Fit", "fit_frame"]
