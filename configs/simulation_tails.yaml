# The paper's models with heavy-tailed and with skewed effects.
output: results/tails
simulation:
  effects: [t5, exponential]
  g: [20, 50]
  m_L: [10, 50]
