"""All that `glmmcore.abundance` uses of the model library: one design, fitted to many outcomes' counts.

Everything goes in and comes out as arrays whose first axis is the outcome. NaN marks what has no value.
Start at `SharedDesign.fit`, in `shared_design.py`. What it takes and returns is described in `outputs.py`.
"""

from glmmcore.inference.covariance.asymptotic import KINDS
from glmmcore.inference.covariance.robust import NO_SPREAD
from glmmcore.many.likelihoods import Counts
from glmmcore.many.outputs import Details, Estimate, Fitted, Request
from glmmcore.many.routes import FAILED, UNBOUNDED
from glmmcore.many.shared_design import SharedDesign, aliased_columns

__all__ = [
    "FAILED",
    "KINDS",
    "NO_SPREAD",
    "UNBOUNDED",
    "Counts",
    "Details",
    "Estimate",
    "Fitted",
    "Request",
    "SharedDesign",
    "aliased_columns",
]
