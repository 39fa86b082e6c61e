"""From replicates to coverage, bias and quantiles, each with its Monte Carlo error."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmcore.files import StrPath
from glmmcore.simulation.paper import table_names
from glmmcore.simulation.replicates import kinds_of
from glmmcore.simulation.settings import TERMS, Setting, settings

SHARES = np.concatenate([[0.005], np.arange(1, 100) / 100, [0.995]])


class Summary(NamedTuple):
    coverage: pd.DataFrame  # setting × parameter × kind of interval
    estimates: pd.DataFrame  # setting × parameter × method
    quantiles: pd.DataFrame  # (g, m_L) × parameter × share


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    if values.size < 2 or not np.isfinite(values).all():
        return float(values.max()) if values.size else math.nan, math.nan
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(values.size))


def interval_summary(lower: np.ndarray, upper: np.ndarray, truth: float) -> dict[str, float]:
    """An undefined interval, as from a failed fit, is a miss. Lengths are of the others."""
    lengths = (upper - lower)[~np.isnan(upper - lower)]
    coverage = float(np.mean((lower <= truth) & (truth <= upper)))
    length, length_error = _mean_and_error(lengths)
    return {
        "coverage": coverage,
        "coverage_mcse": math.sqrt(coverage * (1 - coverage) / lower.size),
        "length": length,
        "length_mcse": length_error,
        "median_length": float(np.median(lengths)) if lengths.size else math.nan,
        "undefined": lower.size - lengths.size,
        "replicates": lower.size,
    }


def _estimate_summary(values: np.ndarray, truth: float) -> dict[str, float]:
    finite = values[np.isfinite(values)]
    bias, error = _mean_and_error(finite - truth)
    counts = {
        "failed": int(np.isnan(values).sum()),
        "separated": int(np.isinf(values).sum()),
        "replicates": values.size,
    }
    return {"truth": truth, "bias": bias, "bias_mcse": error, "sd": error * math.sqrt(finite.size), **counts}


def _standardised(rows: pd.DataFrame, parameter: str, truth: float) -> np.ndarray:
    """The ML estimate's error over the paper's normal-theory standard error; of the logarithm for a scale."""
    rows = rows[np.isfinite(rows["se_normal"])]
    values, errors = rows["ml"].to_numpy(), rows["se_normal"].to_numpy()
    return (values - truth) / errors if parameter in TERMS else np.log(values / truth) * values / errors


def _description(setting: Setting, table: str) -> dict[str, Any]:
    dispersion = setting.truth.get("dispersion", math.nan)
    model = {
        "family": setting.family,
        "effects": setting.effects,
        "variance": setting.variance,
        "dispersion": dispersion,
    }
    return {"table": table, **model, "g": setting.g, "m_L": setting.m_L}


def _cells(batches: Sequence[StrPath]) -> Iterator[tuple[tuple[int, str], pd.DataFrame]]:
    results = pd.concat(pd.read_parquet(path).astype({"parameter": "category"}) for path in batches)
    yield from results.groupby(["setting", "parameter"], sort=False, observed=True)


def summarise(study: Mapping[str, Any], batches: Sequence[StrPath]) -> Summary:
    grid = settings(study)
    names, coverage, estimates = table_names(grid), [], []
    standardised: dict[tuple[int, int, str], list[np.ndarray]] = {}
    for (position, parameter), rows in _cells(batches):
        setting, truth = grid[position], grid[position].truth[parameter]
        keys = {**_description(setting, names[position]), "parameter": parameter}
        extras = {
            name: getattr(setting, name) for name in ("link", "slope_variance", "batches", "batch_variance")
        }
        for kind in kinds_of(setting):
            ends = (rows[f"{kind}_{end}"].to_numpy() for end in ("lower", "upper"))
            coverage.append({**keys, "se": kind, **interval_summary(*ends, truth=truth), **extras})  # type: ignore[misc]
        for method in ("ml", "reml"):
            summary = _estimate_summary(rows[method].to_numpy(), truth)
            estimates.append({**keys, "method": method, "expected_rows": setting.rows, **summary, **extras})
        standardised.setdefault((setting.g, setting.m_L, parameter), []).append(
            _standardised(rows, parameter, truth)
        )
    quantiles = [
        (*key, share, value)
        for key, parts in standardised.items()
        if (pooled := np.concatenate(parts)).size
        for share, value in zip(SHARES, np.quantile(pooled, SHARES), strict=True)
    ]
    columns = ["g", "m_L", "parameter", "share", "quantile"]
    return Summary(pd.DataFrame(coverage), pd.DataFrame(estimates), pd.DataFrame(quantiles, columns=columns))


def overview(coverage: pd.DataFrame) -> pd.DataFrame:
    """Over settings, by kind of interval: for variances and correlations, and for the other parameters."""
    keys = ["table", "g", "m_L", "parameter"]
    usual = coverage.drop_duplicates(keys).set_index(keys)["median_length"]  # `normal`, or else `hessian`
    cells = coverage.assign(
        parameters=np.where(
            coverage["parameter"].isin([*TERMS, "dispersion"]), "coefficients and dispersion", "variance"
        ),
        in_band=coverage["coverage"].round(9).between(0.925, 0.975),
        relative=coverage["median_length"]
        / usual.reindex(pd.MultiIndex.from_frame(coverage[keys])).to_numpy(),
    )
    return cells.groupby(["parameters", "se"], sort=False, as_index=False).agg(
        cells=("coverage", "size"),
        lowest=("coverage", "min"),
        mean=("coverage", "mean"),
        highest=("coverage", "max"),
        share_in_band=("in_band", "mean"),
        relative_length=("relative", "median"),
        undefined=("undefined", "sum"),
    )
