# Designs unlike the paper's. Each model is one table, D1 to D5.
output: results/hard
simulation:
  effects: normal
  g: [10, 20, 50]
  m_L: 5
  models:
    # Rare outcomes: about 1% of trials, and about three events a cluster.
    - {family: binomial, trials: 20, variance: 1, coefficients: [-5, 0, 0.2]}
    - {family: poisson, variance: 1, coefficients: [-2.5, 0.1, 0.2]}
    # Unbalanced groups: one cluster in five is exposed.
    - {family: binomial, trials: 5, variance: 1, coefficients: [-1, 0.5, 0.2], group_share: 0.2}
    # Very unequal clusters, from five rows to hundreds.
    - {family: binomial, trials: 5, variance: 0.3, coefficients: [-1, 0.1, 0.2], size_spread: 2}
    - {family: gaussian, variance: 0.1, coefficients: [0, 0.1, 0.2], size_spread: 2}
