"""The library's entry points: `fit`, `likelihood_ratio_test` and `load`."""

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

WEIGHTS_COLUMN = "(weights)"  # the name of the column that holds weights which were given as numbers
MOST_THREADS = 4096  # a round limit, to catch a mistyped number

# A loaded fit may differ from its saved estimates by this share of a standard error, with no warning. It is a
# rule of thumb, which allows for another machine's rounding.
RELOAD_TOLERANCE = 0.01


def _with_weights_column(data: pd.DataFrame, weights: Any) -> pd.DataFrame:
    """The data with the weights, which were given as one number a row, added as `WEIGHTS_COLUMN`."""
    if np.shape(weights) != (len(data),):
        raise DataError(f"weights must be a column's name, or one number for each of the {len(data):,} rows.")
    if isinstance(weights, pd.Series) and not weights.index.equals(data.index):
        raise DataError(
            "weights has another index than the data. Make it a column, and give that column's name."
        )
    return data.assign(**{WEIGHTS_COLUMN: weights})


def _checked_count(argument: str, value: int | None, most: int) -> int | None:
    """The argument's value as a plain int from 1 to `most`, or None. Anything else is a GLMMError."""
    if value is None:
        return None
    is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (is_integer and 0 < value <= most):
        raise GLMMError(f"{argument}={value!r} must be None or a whole number from 1 to {most}.")
    return int(value)


def checked_threads(threads: int | None) -> int:
    """The number of threads to use: the user's, or by default the cores that the process may use."""
    return _checked_count("threads", threads, MOST_THREADS) or available_threads()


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
        "reml", "ml", "reml-exact" or "reml-joint". docs/estimation.md defines them.
    nodes
        The number of quadrature nodes, as lme4's `nAGQ`. By default it is raised until the estimates stop
        moving. 1 is Laplace's approximation.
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
    nodes = _checked_count("nodes", nodes, LADDER[-1])
    threads = checked_threads(threads)
    columns = parse(formula).columns
    if weights is None or isinstance(weights, str):
        weights_column = weights
    else:
        data = _with_weights_column(as_table(data), weights)
        weights_column = WEIGHTS_COLUMN
    if weights_column is not None and weights_column not in columns:
        columns = [*columns, weights_column]
    frame = read_frame(data, columns, threads)
    settings = Settings(method, nodes, threads, bool(allow_aliased))
    with progress("Fitting"):
        fitted = fit_frame(formula, frame, family, settings, link, weights_column)
        pending_warnings = fit_warnings(model_of(fitted).estimate)
    for warning in pending_warnings:
        warn(str(warning), type(warning), warning.code)
    return fitted


def likelihood_ratio_test(one: Fit, other: Fit) -> TestResult:
    """The likelihood-ratio test of two nested fits.

    The null distribution is the chi-square. If the larger model adds a variance or a dispersion, whose null
    value is on its boundary, it is an even mixture of two chi-squares.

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
    saved = storage.read(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the user had these when it was first fitted
        loaded = fit(data=saved.data, **saved.arguments)
    _warn_if_changed(path, saved.estimates, loaded)
    return loaded


def _warn_if_changed(path: str | Path, saved_estimates: dict[str, float], loaded: Fit) -> None:
    """Warn if the loaded fit differs from the saved one, in its parameters' names or in any estimate."""
    model = model_of(loaded)
    names = model.names
    if set(saved_estimates) != set(names):
        warn(
            f"{path} was saved with the terms {', '.join(saved_estimates)}. Its formula, read as R reads it, "
            f"has {', '.join(names)}, and these are used.",
            DataWarning,
            "changed-on-loading",
        )
        return
    standard_errors = np.nan_to_num(np.sqrt(loaded.vcov().to_numpy().diagonal()), posinf=0.0)
    tolerances = RELOAD_TOLERANCE * standard_errors
    for name, value, tolerance in zip(names, parameter_values(model.estimate), tolerances, strict=True):
        saved = saved_estimates[name]
        if not np.isclose(saved, value, rtol=0, atol=tolerance, equal_nan=True):
            warn(
                f"{path} gives {name} as {saved:.6g}, but its rows now give {value:.6g}, which is used.",
                DataWarning,
                "changed-on-loading",
            )
