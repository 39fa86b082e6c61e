"""Run inside the peers' environment: python -m benchmarks.peer NAME TABLE FORMULA FAMILY. Prints JSON."""

import json
import re
import sys
import warnings
from importlib.metadata import version

import numpy as np
import pandas as pd

from benchmarks.timing import seconds


def main(name: str, table: str, formula: str, family: str) -> None:
    data = pd.read_csv(table, dtype=dict.fromkeys(re.findall(r"\| (\w+)\)", formula), "category"))
    data = data.astype(dict.fromkeys(data.select_dtypes(exclude="number"), "category"))
    if name == "glmm":
        import glmm

        def fit(closely: bool = False) -> list[float]:
            # Its cheaper errors, and no likelihood-ratio refits.
            spelling = family.replace("-", "")
            return list(glmm.fit(data, formula, spelling, nagq=1, wald_se="rx", anova_test="Wald").beta)
    else:
        import gpboost

        # It takes arrays, which are built outside the timing.
        columns = pd.get_dummies(data.drop(columns=["y", "cluster"]), drop_first=True, dtype=float)
        terms = [term.strip() for term in formula.split("~")[1].split("+")[:-1]]
        ordered = [column for term in terms for column in columns if column.split("_")[0] == term]
        matrix = np.column_stack([np.ones(len(data)), columns[ordered]])
        response, clusters = data["y"].to_numpy(float), data["cluster"].cat.codes.to_numpy()
        likelihood = {"binomial": "bernoulli_logit"}.get(family, family.replace("-", "_"))

        def fit(closely: bool = False) -> list[float]:
            """It is timed at its default tolerance, which stops a tenth of an error short, and checked
            closely."""
            model = gpboost.GPModel(likelihood=likelihood, group_data=clusters, num_parallel_threads=1)
            model.fit(response, matrix, params={"delta_rel_conv": 1e-10} if closely else None)
            return list(np.ravel(model.get_coef(format_pandas=False)))

    print(json.dumps({"seconds": seconds(fit, least=3), "coef": fit(closely=True), "version": version(name)}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
