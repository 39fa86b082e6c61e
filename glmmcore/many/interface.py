"""All that `glmmcore.abundance` uses of the model library: one design, fitted to many outcomes' counts.

Everything goes in and comes out as arrays whose first axis is the outcome. NaN marks what has no value.
Start at `SharedDesign.fit`, in `shared_design.py`. What it takes and returns is described in `outputs.py`.
"""

from glmmcore.inference.covariance.asymptotic import PAPER_SE_TYPES
from glmmcore.inference.covariance.robust import ZERO_SANDWICH_SHARE
from glmmcore.many.likelihoods import Counts
from glmmcore.many.outputs import Details, Estimate, Fitted, Request
from glmmcore.many.routes import FAILED, UNBOUNDED
from glmmcore.many.shared_design import SharedDesign, aliased_columns

__all__ = [
    "FAILED",
    "PAPER_SE_TYPES",
    "UNBOUNDED",
    "ZERO_SANDWICH_SHARE",
    "Counts",
    "Details",
    "Estimate",
    "Fitted",
    "Request",
    "SharedDesign",
    "aliased_columns",
]
