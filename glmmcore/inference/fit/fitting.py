"""The library's entry points."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, DataWarning, FormulaError, GLMMError, warn
from glmmcore.estimation.estimate import METHODS, Settings
from glmmcore.formula.frame import as_table, read_frame
from glmmcore.formula.parsing import parse
from glmmcore.inference.diagnostics import fit_warnings
from glmmcore.inference.fit import storage
from glmmcore.inference.fit.result import Fit, fit_frame, model_of
from glmmcore.inference.hypotheses import TestResult, nested_test
from glmmcore.inference.resampling import parameter_values
from glmmcore.inference.selection import check_choice
from glmmcore.numerics.hermite import LADDER
from glmmcore.parallel import available_threads
from glmmcore.progress import progress

WEIGHTS = "(weights)"  # the column's name, where they are given as numbers


def _with_weights(data: pd.DataFrame, weights: Any) -> pd.DataFrame:
    if np.shape(weights) != (len(data),):
        raise DataError(f"weights must be a column's name, or one number for each of the {len(data):,} rows.")
    if isinstance(weights, pd.Series) and not weights.index.equals(data.index):
        raise DataError(
            "weights has another index than the data. Make it a column, and give that column's name."
        )
    return data.assign(**{WEIGHTS: weights})


def _count(argument: str, value: int | None, most: int) -> int | None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, int | np.integer) or not 0 < value <= most
    ):
        raise GLMMError(f"{argument}={value!r} must be None or a whole number from 1 to {most}.")
    return value and int(value)


def checked_threads(threads: int | None) -> int:
    return _count("threads", threads, 4096) or available_threads()


def fit(
    formula: str,
    data: pd.DataFrame,
    family: str = "binomial",
    method: str = "reml",
    nodes: int | None = None,
    threads: int | None = None,
    link: str | None = None,
    weights: Any = None,
    allow_aliased: bool = False,
) -> Fit:
    """Fit a generalized linear mixed model.

    Parameters
    ----------
    formula
        As in lme4, such as ``"cbind(yes, no) ~ age + (1 + visit | donor) + (1 | batch)"``. With no random
        term it is a plain generalized linear model.
    data
        A pandas or Polars DataFrame, an Arrow table, or a dict of columns. Rows with a missing value are
        dropped, with a warning.
    family
        "binomial" or "beta-binomial" (logit link); "poisson", "negative-binomial" or "gamma" (log link); or
        "gaussian".
    method
        "reml", "ml", "reml-exact" or "reml-joint". docs/method.md defines them.
    nodes
        Of the quadrature. By default they are raised until the estimates stop moving. 1 is Laplace's
        approximation.
    threads
        By default, the cores that the process may use. They never change the result.
    link
        For the binomial family, "logit" (the default), "probit" or "cloglog".
    weights
        A column's name, or a number for each row. With a binomial share they are its trials. They divide the
        dispersion of a Gaussian or Gamma row, and multiply the log-likelihood of any other.
    allow_aliased
        Whether to fit a design with aliased columns, as an empty cell makes them. The coefficients that the
        data cannot estimate are then NaN, and are named in a warning.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import glmmcore
    >>> data = glmmcore.examples.simulated_counts()
    >>> fit = glmmcore.fit("cbind(B, NK + T) ~ group + (1 | donor)", data)
    >>> fit.coef.index.tolist()
    ['Intercept', 'group[T.treated]']
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The first argument must be a formula such as 'y ~ x + (1 | g)', not a {type(formula).__name__}."
        )
    check_choice("method", method, METHODS)
    nodes, threads = _count("nodes", nodes, LADDER[-1]), checked_threads(threads)
    columns = parse(formula).columns
    if not (weights is None or isinstance(weights, str)):
        data, weights = _with_weights(as_table(data), weights), WEIGHTS
    frame = read_frame(data, columns if weights is None else dict.fromkeys([*columns, weights]), threads)
    settings = Settings(method, nodes, threads, bool(allow_aliased))
    with progress("Fitting"):
        fitted = fit_frame(formula, frame, family, settings, link, weights)
        cautions = fit_warnings(model_of(fitted).estimate)
    for warning in cautions:
        warn(str(warning), type(warning), warning.code)
    return fitted


def likelihood_ratio_test(one: Fit, other: Fit) -> TestResult:
    """Compare two nested fits by the chi-square. An added variance or dispersion is tested on its boundary.

    Parameters
    ----------
    one, other
        Fits to the same rows, in either order. If their fixed terms differ, both must be by ML. If one is
        by Laplace's approximation, the other is refitted by it too.

    Returns
    -------
    TestResult
        `statistic` (on the chi-square scale), `df`, `df_denominator` and `p_value`.

    Examples
    --------
    >>> import glmmcore
    >>> data = glmmcore.examples.simulated_counts()
    >>> small = glmmcore.fit("cbind(B, NK + T) ~ 1 + (1 | donor)", data, method="ml")
    >>> large = glmmcore.fit("cbind(B, NK + T) ~ group + (1 | donor)", data, method="ml")
    >>> glmmcore.likelihood_ratio_test(small, large).df
    1
    """
    if not (one.converged and other.converged):
        raise GLMMError("One of the fits did not converge, so its likelihood cannot be compared.")
    with progress("Refitting"):
        return nested_test(model_of(one).estimate, model_of(other).estimate)


def load(path: str | Path) -> Fit:
    """Read a fit that `Fit.save` wrote. Reading runs no code.

    Parameters
    ----------
    path
        The JSON file.

    Returns
    -------
    Fit
        It is fitted again from the saved rows, with a warning if it differs from the saved estimates.

    Examples
    --------
    >>> from glmmcore.examples import simulated_fit
    >>> fit = simulated_fit()
    >>> import glmmcore, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := pathlib.Path(folder, "fit.json"))
    ...     glmmcore.load(path).coef.equals(fit.coef)
    True
    """
    model, estimates, data = storage.read(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # said when it was first fitted
        loaded = fit(data=data, **model)
    names, values = model_of(loaded).names, parameter_values(model_of(loaded).estimate)
    if set(estimates) != set(names):
        warn(
            f"{path} was saved with the terms {', '.join(estimates)}. Its formula, read as R reads it, has "
            f"{', '.join(names)}, and these are used.",
            DataWarning,
            "changed-on-loading",
        )
        return loaded
    errors = np.nan_to_num(np.sqrt(loaded.vcov().to_numpy().diagonal()), posinf=0.0)
    for name, value, error in zip(names, values, errors, strict=True):
        if not np.isclose(saved := estimates[name], value, rtol=0, atol=0.01 * error, equal_nan=True):
            warn(
                f"{path} gives {name} as {saved:.6g}, but its rows now give {value:.6g}, which is used.",
                DataWarning,
                "changed-on-loading",
            )
    return loaded
