"""Re-exports `Fit` and `fit_frame`, because stored pickles may refer to them by this module's name."""

from glmmcore.inference.fit.result import Fit, fit_frame

__all__ = ["Fit", "fit_frame"]
