"""Generalized linear mixed models by REML, and cell-type abundance on top of them."""

from glmmcore.errors import GLMMError, GLMMWarning
from glmmcore.version import __version__

__all__ = ["GLMMError", "GLMMWarning", "__version__"]
