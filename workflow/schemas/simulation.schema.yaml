# The defaults are the paper's study.
$schema: https://json-schema.org/draft/2020-12/schema
type: object
additionalProperties: false
properties:
  seed: {type: integer, minimum: 0, default: 1}
  replicates: {type: integer, minimum: 2, default: 1000}
  g: {type: array, minItems: 1, items: {type: integer, minimum: 3}, default: [10, 20, 50, 100]}
  m_L: {type: array, minItems: 1, items: {type: integer, minimum: 1}, default: [10, 20, 50, 100]}
  effects:
    type: array
    minItems: 1
    items: {type: string, enum: [normal, mixture, t5, exponential]}
    default: [normal, mixture]
  models:
    type: array
    minItems: 1
    items:
      type: object
      additionalProperties: false
      required: [family, variance]
      properties:
        family: {type: string, enum: [poisson, binomial, gamma, gaussian, negative-binomial, beta-binomial]}
        link: {type: string, enum: [logit, probit, cloglog, log, identity]}
        variance: &positive {type: array, minItems: 1, items: {type: number, exclusiveMinimum: 0}}
        dispersion: *positive
        coefficients: {type: array, minItems: 3, maxItems: 3, items: {type: number}}
        trials: {type: integer, minimum: 1}
        group_share: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
        size_spread: {type: number, minimum: 0, maximum: 3}
        slope_variance: {type: number, exclusiveMinimum: 0}
        batches: {type: integer, minimum: 2, maximum: 1000}
        batch_variance: {type: number, exclusiveMinimum: 0}
    default:
      - {family: poisson, variance: [1, 4]}
      - {family: binomial, trials: 5, variance: [1, 4]}
      - {family: gamma, variance: [0.5, 1], dispersion: [0.5, 1]}
