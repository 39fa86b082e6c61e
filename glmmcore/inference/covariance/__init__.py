"""The covariance of the estimates for each choice of `se`, with its degrees of freedom.

These symbols are used throughout, as in docs/estimation.md and `integration/parameters.py`.

- β: the fixed coefficients. γ is the same for the orthonormal columns that the optimiser uses.
- θ: all the optimiser's parameters. They are γ and then the scale parameters s, which stand for any
  dispersion φ and for the variances and correlations of the random effects.
- ℓ: the marginal log-likelihood. The *criterion* is ℓ under ML, and ℓ − ½ log det D under REML.
- D: the observed information of the coefficients, which is minus ℓ's Hessian in them.
- A *contrast* is a row c that stands for the combination c'β, or c'γ.
"""
