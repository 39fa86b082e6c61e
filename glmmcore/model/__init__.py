"""From a formula to estimates: design, families, quadrature, likelihood, ML and REML."""
