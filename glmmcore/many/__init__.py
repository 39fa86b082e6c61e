"""One design, many responses: the estimator of `fit`, for a matrix of counts.

An *outcome* is one response, such as a cell type or a gene. A *batch* is a set of outcomes that are fitted
together, in arrays whose first axis is the outcome. The *general path* is `fit`'s own code, which takes one
outcome at a time. `routes.py` chooses between the two.
"""
