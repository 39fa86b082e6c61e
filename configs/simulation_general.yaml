# Random slopes, crossed batches, and the further families and links. Each model is one table, D1 to D8.
output: results/general
simulation:
  effects: normal
  g: [10, 20, 50]
  m_L: 4
  models:
    - {family: binomial, trials: 5, variance: 1, coefficients: [-1, 0.2, 0.2], slope_variance: 0.1}
    - {family: gaussian, variance: 1, coefficients: [0, 0.2, 0.2], slope_variance: 0.1}
    - {family: binomial, trials: 5, variance: 1, coefficients: [-1, 0.2, 0.2], batches: 8, batch_variance: 0.25}
    - {family: poisson, variance: 0.5, coefficients: [0, 0.2, 0.2], batches: 8, batch_variance: 0.25}
    - {family: negative-binomial, variance: 0.5, dispersion: 0.5, coefficients: [0, 0.2, 0.2]}
    - {family: beta-binomial, trials: 20, variance: 0.5, dispersion: 0.1, coefficients: [-1.5, 0.2, 0.2]}
    - {family: binomial, link: probit, trials: 5, variance: 0.5, coefficients: [-0.8, 0.1, 0.1]}
    - {family: binomial, link: cloglog, trials: 5, variance: 0.5, coefficients: [-1.5, 0.1, 0.1]}
