"""Opening a finished run."""

import json
from pathlib import Path
from typing import Any

from glmmcore.abundance import store
from glmmcore.abundance.analysis import Analysis
from glmmcore.errors import DataError
from glmmcore.files import StrPath


def load(results: StrPath = "results") -> Analysis:
    """Open the results of the workflow, as any release wrote them, to redraw a figure or read a table.

    Nothing is fitted again. A table that an earlier release did not make has no rows.

    Parameters
    ----------
    results
        The folder that the config's `output` named.

    Returns
    -------
    Analysis
        What `analyse` returns, which the functions of `glmmcore.report` draw.

    Examples
    --------
    >>> import tempfile
    >>> from glmmcore.abundance import load
    >>> from glmmcore.examples import simulated_analysis
    >>> made = simulated_analysis()
    >>> with tempfile.TemporaryDirectory() as results:  # in place of a run
    ...     made.study.save(f"{results}/steps/4_subsample")
    ...     made.save(f"{results}/steps/5_fits")
    ...     load(results).estimates.equals(made.estimates)
    True
    """
    steps = Path(results, "steps")
    study = steps / "4_subsample"
    fits = steps / "5_fits"
    for folder in (study, fits):
        if not store.exists(folder):
            raise DataError(
                f"{results} has no finished run: steps/{folder.name} is missing. Give the folder that holds "
                "report.html, with its steps."
            )
    if _are_fits_stale(results):
        raise DataError(
            f"The last run in {results} stopped before its fits were made again. Finish that run."
        )

    # The report's config says which steps count: in release 0.3, neighbourhoods that had since left the
    # config left their folder behind.
    config = _rule_settings(results, "write_report")
    states = steps / "7_neighbourhoods"
    has_states = "neighbourhoods" in config and store.exists(states)
    genes = steps / "9_genes"
    has_genes = "genes" in config and store.exists(genes)
    # A run that stopped short of its report may still have drawn figures or written tables.
    config = config or _rule_settings(results, "draw_figures") or _rule_settings(results, "write_tables")
    analysis = Analysis.load(study, fits, states if has_states else None, genes if has_genes else None)
    return analysis.with_config(config)


def _are_fits_stale(results: StrPath) -> bool:
    """Whether the saved study was prepared with other settings than the one that the fits were made from."""
    study_recipe = _recipe(results, "subsample_cells")
    fits_recipe = _recipe(results, "fit_models")
    if not fits_recipe:
        return False
    return any(fits_recipe.get(rule) != settings for rule, settings in study_recipe.items())


def _rule_settings(results: StrPath, rule: str) -> dict[str, Any]:
    """The part of the config that this rule last ran with, if that is on record."""
    return _recipe(results, rule).get(rule) or {}


def _recipe(results: StrPath, rule: str) -> dict[str, Any]:
    """The settings of a rule and of those before it, by rule. Releases before 0.3 kept no such record."""
    path = Path(results, "made_by", f"{rule}.json")
    return json.loads(path.read_text(encoding="utf-8"))["recipe"] if path.is_file() else {}
