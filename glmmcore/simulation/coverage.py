"""Summarises the replicates as coverage, bias and quantiles. `mcse` is a Monte Carlo standard error."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcore.files import StrPath
from glmmcore.simulation.paper import table_names
from glmmcore.simulation.replicates import interval_kinds
from glmmcore.simulation.settings import TERMS, Setting, settings

PROBABILITIES = np.concatenate([[0.005], np.arange(1, 100) / 100, [0.995]])  # of the quantile plots
ACCEPTABLE_COVERAGE = (0.925, 0.975)  # of a 95% interval: it misses half to 1.5 times as often as it should


class Summary(NamedTuple):
    """A study's results. Each comment says what its table has a row for."""

    coverage: pd.DataFrame  # setting × parameter × kind of interval
    estimates: pd.DataFrame  # setting × parameter × method
    quantiles: pd.DataFrame  # (g, m_L) × parameter × probability, which is in the column `share`


def summarise(study: Mapping[str, Any], batches: Sequence[StrPath]) -> Summary:
    """The summary of a study, from the files that `run_batch` wrote."""
    grid = settings(study)
    names = table_names(grid)
    results = pd.concat(pd.read_parquet(path).astype({"parameter": "category"}) for path in batches)

    coverage = []
    estimates = []
    z_scores: dict[tuple[int, int, str], list[np.ndarray]] = {}  # pooled over the models
    for (position, parameter), rows in results.groupby(["setting", "parameter"], sort=False, observed=True):
        setting = grid[position]
        truth = setting.truth[parameter]
        first_columns = _setting_columns(setting, names[position]) | {"parameter": parameter}
        last_columns = {
            name: getattr(setting, name) for name in ("link", "slope_variance", "batches", "batch_variance")
        }
        for kind in interval_kinds(setting):
            summary = interval_summary(
                rows[f"{kind}_lower"].to_numpy(), rows[f"{kind}_upper"].to_numpy(), truth
            )
            coverage.append(first_columns | {"se": kind} | summary | last_columns)
        for method in ("ml", "reml"):
            method_columns = {"method": method, "expected_rows": setting.expected_rows}
            summary = _estimate_summary(rows[method].to_numpy(), truth)
            estimates.append(first_columns | method_columns | summary | last_columns)
        z_scores.setdefault((setting.g, setting.m_L, parameter), []).append(_z_scores(rows, parameter, truth))
    return Summary(pd.DataFrame(coverage), pd.DataFrame(estimates), _quantile_table(z_scores))


def _setting_columns(setting: Setting, table: str) -> dict[str, Any]:
    """The first columns of a row, which name its setting."""
    return {
        "table": table,
        "family": setting.family,
        "effects": setting.effects,
        "variance": setting.variance,
        "dispersion": setting.truth.get("dispersion", math.nan),
        "g": setting.g,
        "m_L": setting.m_L,
    }


def interval_summary(lower: np.ndarray, upper: np.ndarray, truth: float) -> dict[str, float]:
    """The coverage and length of one interval over the replicates.

    An undefined interval, as from a failed fit, is a miss, and is left out of the lengths.
    """
    lengths = upper - lower
    lengths = lengths[~np.isnan(lengths)]
    coverage = float(np.mean((lower <= truth) & (truth <= upper)))
    length, length_mcse = _mean_and_mcse(lengths)
    return {
        "coverage": coverage,
        "coverage_mcse": math.sqrt(coverage * (1 - coverage) / lower.size),
        "length": length,
        "length_mcse": length_mcse,
        "median_length": float(np.median(lengths)) if lengths.size else math.nan,
        "undefined": lower.size - lengths.size,
        "replicates": lower.size,
    }


def _estimate_summary(estimates: np.ndarray, truth: float) -> dict[str, float]:
    """The bias and standard deviation of the finite estimates, and how many failed or were infinite."""
    finite = estimates[np.isfinite(estimates)]
    bias, bias_mcse = _mean_and_mcse(finite - truth)
    return {
        "truth": truth,
        "bias": bias,
        "bias_mcse": bias_mcse,
        "sd": bias_mcse * math.sqrt(finite.size),
        "failed": int(np.isnan(estimates).sum()),
        "separated": int(np.isinf(estimates).sum()),
        "replicates": estimates.size,
    }


def _mean_and_mcse(values: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error. The error is NaN for fewer than two values, or an infinite one."""
    if values.size == 0:
        return math.nan, math.nan
    if values.size == 1 or not np.isfinite(values).all():
        return float(values.max()), math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(values.size))


def _z_scores(rows: pd.DataFrame, parameter: str, truth: float) -> np.ndarray:
    """Each ML estimate less the truth, over the paper's normal-theory standard error.

    A variance or a dispersion is taken on the log scale.
    """
    rows = rows[np.isfinite(rows["se_normal"])]
    estimates = rows["ml"].to_numpy()
    standard_errors = rows["se_normal"].to_numpy()
    if parameter in TERMS:
        return (estimates - truth) / standard_errors
    return np.log(estimates / truth) * estimates / standard_errors


def _quantile_table(z_scores: dict[tuple[int, int, str], list[np.ndarray]]) -> pd.DataFrame:
    """The quantiles of the z-scores for each g, m_L and parameter."""
    rows = []
    for (g, m_L, parameter), by_model in z_scores.items():
        pooled = np.concatenate(by_model)
        if pooled.size:
            for probability, quantile in zip(PROBABILITIES, np.quantile(pooled, PROBABILITIES), strict=True):
                rows.append((g, m_L, parameter, probability, quantile))
    return pd.DataFrame(rows, columns=["g", "m_L", "parameter", "share", "quantile"])


def overview(coverage: pd.DataFrame) -> pd.DataFrame:
    """Coverage and relative length over all settings, with two rows for each kind of interval.

    One is for the variances and correlations, and one for the other parameters.
    """
    keys = ["table", "g", "m_L", "parameter"]
    # Lengths are relative to those of a setting's first kind: `normal`, or else `hessian`.
    reference_lengths = coverage.drop_duplicates(keys).set_index(keys)["median_length"]
    reference_lengths = reference_lengths.reindex(pd.MultiIndex.from_frame(coverage[keys])).to_numpy()
    is_variance = ~coverage["parameter"].isin([*TERMS, "dispersion"])
    entries = coverage.assign(
        parameters=np.where(is_variance, "variance", "coefficients and dispersion"),
        in_band=coverage["coverage"].round(9).between(*ACCEPTABLE_COVERAGE),
        relative_length=coverage["median_length"] / reference_lengths,
    )
    return entries.groupby(["parameters", "se"], sort=False, as_index=False).agg(
        cells=("coverage", "size"),
        lowest=("coverage", "min"),
        mean=("coverage", "mean"),
        highest=("coverage", "max"),
        share_in_band=("in_band", "mean"),
        relative_length=("relative_length", "median"),
        undefined=("undefined", "sum"),
    )
