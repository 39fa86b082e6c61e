"""Coverage of a correlation's interval: python -m benchmarks.correlations

The data are simulated. The results go into docs/simulation.md.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special

import glmmcore
from benchmarks.timing import markdown, publish

ROWS, TRIALS, SPREADS = 8, 10, (1.0, 0.6)  # the last are standard deviations, of intercepts and slopes
CLUSTERS, CORRELATIONS, REPLICATES = (20, 50), (0.0, 0.7), 1000
FORMULAS = {"gaussian": "y ~ x + (x | g)", "binomial": f"cbind(y, {TRIALS} - y) ~ x + (x | g)"}


def simulate(family: str, clusters: int, correlation: float, random: np.random.Generator) -> pd.DataFrame:
    g, x = np.repeat(np.arange(clusters), ROWS), random.normal(size=clusters * ROWS)
    effects = random.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], clusters) * SPREADS
    eta = -0.5 + 0.3 * x + effects[g, 0] + effects[g, 1] * x
    y = random.normal(eta) if family == "gaussian" else random.binomial(TRIALS, special.expit(eta))
    return pd.DataFrame({"g": g, "x": x, "y": y})


def covers(family: str, clusters: int, correlation: float, number: int) -> bool:
    """A fit that fails is a miss."""
    random = np.random.default_rng([1, clusters, round(100 * correlation), number])
    fit = glmmcore.fit(FORMULAS[family], simulate(family, clusters, correlation, random), family)
    lower, upper = fit.profile("cor(g: Intercept, x)").iloc[0]
    return fit.converged and lower <= correlation <= upper


def main() -> None:
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    rows = []
    for family, correlation in itertools.product(FORMULAS, CORRELATIONS):
        row = [family.capitalize(), f"{correlation:g}"]
        for clusters in CLUSTERS:
            hits = pd.Series([covers(family, clusters, correlation, each) for each in range(REPLICATES)])
            row.append(f"{hits.mean():.3f} ± {hits.sem():.3f}")
        rows.append(row)
    header = ["Family", "Correlation", *(f"{each} clusters" for each in CLUSTERS)]
    publish("simulation.md", "correlations", markdown(header, rows))


if __name__ == "__main__":
    main()
