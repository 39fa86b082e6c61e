"""Pickled fits of earlier releases name these two here."""

from glmmcore.inference.fit.result import Fit, fit_frame

__all__ = ["Fit", "fit_frame"]
