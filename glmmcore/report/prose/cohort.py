"""Which cells and donors were analysed, for the methods paragraph."""

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.cohort import TOO_FEW, UNKNOWN
from glmmcore.abundance.study import SAMPLE
from glmmcore.reading.text.spelling import counted, joined

MOST_VALUES = 4  # of a filter, that are named; a rule of thumb that keeps the sentence short


def cohort_sentence(analysis: Analysis) -> str:
    """Return the sentence on how many cells, samples and donors were analysed, and on any subsample."""
    study = analysis.study
    in_input = study.stages[0]
    analysed = study.stages[-1]
    cells = counted(analysed["cells"], "cell") if study.has_total else "cells"
    samples = f" in {counted(analysed['samples'], 'sample')}" if SAMPLE in study.cells else ""
    donors = counted(in_input["donors"], "donor")
    if analysed["donors"] < in_input["donors"]:
        donors = f"{analysed['donors']:,} of {donors}"
    text = f"We analysed {cells}{samples} from {donors}"
    if subsample := analysis.config.get("subsample"):
        most_cells = subsample["max_cells"]
        text += f", drawing at most {most_cells:,} cells per donor at random (seed {subsample['seed']})"
    return f"{text}."


def exclusions_sentence(analysis: Analysis) -> str:
    """Return the sentence on what the config's filters excluded, and on the other reasons for exclusion."""
    exclusions = analysis.study.exclusions
    codes = set(exclusions.get("code", ()))
    conditions = []
    for rule in analysis.config.get("filters", ()):
        conditions += _excluded_by(analysis, rule)
    parts = [f"cells with {joined(conditions, word='or')}"] if conditions else []
    if UNKNOWN in codes:
        parts.append("cells with missing metadata")
    min_cells = analysis.config.get("min_cells", 1)
    if TOO_FEW in codes and min_cells > 1:
        parts.append(f"samples of fewer than {min_cells:,} cells")
    if parts:
        return f"We excluded {', and '.join(parts)}."
    return "The Supplementary Table lists the exclusions." if exclusions["cells"].any() else ""


def _excluded_by(analysis: Analysis, rule: Config) -> list[str]:
    """Return what one filter excludes, as in `tissue other than blood` and `age below 18`."""
    column = rule["column"]
    labels = {covariate.column: covariate.label for covariate in analysis.study.covariates}
    name = analysis.names(labels.get(column) or column)
    if column == analysis.study.names["cell_type"] and column not in analysis.names.configured:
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
