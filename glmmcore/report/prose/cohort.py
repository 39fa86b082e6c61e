"""Which cells and donors were analysed, for the methods paragraph."""

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.cohort import TOO_FEW, UNKNOWN
from glmmcore.abundance.study import SAMPLE
from glmmcore.reading.text.spelling import counted, joined

MOST_VALUES = 4  # that a filter names


def cohort_sentence(analysis: Analysis) -> str:
    study = analysis.study
    read = study.stages[0]
    used = study.stages[-1]
    cells = counted(used["cells"], "cell") if study.has_total else "cells"
    samples = f" in {counted(used['samples'], 'sample')}" if SAMPLE in study.cells else ""
    donors = counted(read["donors"], "donor")
    if used["donors"] < read["donors"]:
        donors = f"{used['donors']:,} of {donors}"
    text = f"We analysed {cells}{samples} from {donors}"
    if draw := analysis.config.get("subsample"):
        text += f", drawing at most {draw['max_cells']:,} cells per donor at random (seed {draw['seed']})"
    return f"{text}."


def criteria_sentence(analysis: Analysis) -> str:
    """What the config asked of a cell, and the other reasons for which some were left out."""
    exclusions = analysis.study.exclusions
    codes = set(exclusions.get("code", ()))
    excluded = [text for rule in analysis.config.get("filters", ()) for text in _excluded_by(analysis, rule)]
    parts = [f"cells with {joined(excluded, word='or')}"] if excluded else []
    if UNKNOWN in codes:
        parts.append("cells with missing metadata")
    if TOO_FEW in codes and (least := analysis.config.get("min_cells", 1)) > 1:
        parts.append(f"samples of fewer than {least:,} cells")
    if parts:
        return f"We excluded {', and '.join(parts)}."
    return "The Supplementary Table lists the exclusions." if exclusions["cells"].any() else ""


def _excluded_by(analysis: Analysis, rule: Config) -> list[str]:
    """The conditions of one filter, as in `tissue other than blood` and `age below 18`."""
    column = rule["column"]
    labels = {covariate.column: covariate.label for covariate in analysis.study.covariates}
    name = analysis.names(labels.get(column) or column)
    if column == analysis.study.names["cell_type"] and column not in analysis.names.given:
        name = "a label" if "keep" in rule else "the label"

    def values(key: str) -> str:
        return joined([analysis.names(value) for value in rule[key]], MOST_VALUES, word="or")

    conditions = []
    if "keep" in rule:
        conditions.append(f"{name} other than {values('keep')}")
    if rule.get("drop"):
        conditions.append(f"{name} {values('drop')}")
    if "min" in rule:
        conditions.append(f"{name} below {rule['min']:,g}")
    if "max" in rule:
        conditions.append(f"{name} above {rule['max']:,g}")
    return conditions
