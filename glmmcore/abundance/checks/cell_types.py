"""Checks of a table of counts: that its columns are all cell types, and its rows all samples."""

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.checks.manova import group_means
from glmmcore.abundance.checks.measurements import find_measurements
from glmmcore.abundance.checks.nesting import Nesting, find_nesting
from glmmcore.abundance.checks.totals import (
    TOTAL_NAMES,
    Total,
    find_total,
    have_overlap,
    is_denominator,
    reads_as_cell_type,
)
from glmmcore.abundance.config.lines import config_line
from glmmcore.abundance.study import Doubt, Study
from glmmcore.reading.reshape.margins import summary_rows
from glmmcore.reading.reshape.statistics import other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, numbers_of

TOO_MANY_TO_LIST = 30  # cell types, in the line of config that a message gives; longer lines are hard to read


def check_cell_types(study: Study, libraries: Libraries) -> list[Doubt]:
    """Doubts about rows that are summaries, and about columns that are totals, gates or measurements."""
    # In the table's own order, since measurements tend to lie at one end.
    types = [name for name in study.names.get("cell_types", libraries.counts) if name in libraries.counts]
    counts = libraries.counts[types]
    design = libraries.design_matrix()
    doubts = []
    if not _is_wide(study):  # a wide table loses such rows as it is read
        doubts += _check_summary_rows(counts, libraries.samples)

    nesting = find_nesting(counts)
    if denominators := _check_denominator(study, libraries, counts, nesting.parents if nesting else {}):
        doubts += denominators
        if denominators[0].column in counts:  # the checks below would only find it again
            return doubts

    has_named_gates = nesting is not None and len(nesting.guessed) < len(nesting.parents)
    total = None if has_named_gates else find_total(counts, design)
    if total is not None:
        doubts.append(_total_doubt(study, counts, total))
        counts = counts.drop(columns=total.name)
        nesting = find_nesting(counts)

    if nesting is not None:
        doubts.append(_gates_doubt(nesting))
    elif measurements := find_measurements(counts, design):
        doubts.append(_measurements_doubt(study, counts, measurements))
    return doubts


def check_statistics(study: Study) -> list[Doubt]:
    """A doubt if a column that the config takes for a count of cells is named as a median or a share."""
    names = list(study.names.get("cell_types", ()))
    if study.names.get("count"):
        names.append(study.names["count"])
    statistics = other_statistics(names)
    if not statistics:
        return []
    key = "cell_types" if _is_wide(study) else "count"
    evidence = (
        f"By name, {listed(statistics, 3)} must be another statistic than a count, yet it was read as cells."
    )
    advice = f"Every share would then be wrong. Name only numbers of cells in `{key}`."
    return [Doubt(kinds.OTHER_STATISTIC, statistics[0], evidence, advice, statistics)]


def _is_wide(study: Study) -> bool:
    """Whether the input has a column for each cell type, rather than a row."""
    return "cell_types" in study.names


def _check_summary_rows(counts: pd.DataFrame, samples: pd.Series) -> list[Doubt]:
    """A doubt if some samples are statistics of the others, such as a spreadsheet's mean and SD."""
    codes = samples.cat.codes.to_numpy()
    sample_counts = group_means(counts.to_numpy(), codes) * np.bincount(codes)[:, None]
    statistics = summary_rows(sample_counts)  # the name of each, by its sample's code
    if not statistics:
        return []
    column = str(samples.name)
    names = [str(samples.cat.categories[code]) for code in statistics]
    evidence = (
        f"In {column!r}, the counts of {listed(names)} are the {' and the '.join(statistics.values())} of "
        f"the other {samples.nunique() - len(statistics):,} samples' counts, yet were read as data."
    )
    advice = f"To leave them out, set {config_line('filters', [{'column': column, 'drop': names}])}."
    return [Doubt(kinds.SUMMARY_ROW, column, evidence, advice, names)]


def _check_denominator(
    study: Study, libraries: Libraries, counts: pd.DataFrame, parents: dict[str, str]
) -> list[Doubt]:
    """A doubt if some column is the whole of which the counts are shares.

    `parents` maps each gate that was found to its parent, and is empty if there are none.
    The doubt's `values` name that column if it was taken for a cell type, and are empty if it was unused.
    """
    for name, total in _possible_denominators(study, libraries, counts, has_gates=bool(parents)).items():
        top_level = counts.drop(columns=[name, *parents], errors="ignore")
        if other_statistics([name]) or not is_denominator(total, top_level):
            continue
        shares = top_level.sum(axis=1)[total > 0] / total[total > 0]
        evidence = (
            f"{name!r} looks like the number of all cells, and the {top_level.shape[1]} counts inside it "
            f"add up to between {shares.min():.0%} and {shares.max():.0%} of it."
        )
        all_parents = parents | dict.fromkeys(top_level, name)
        steps = []
        if name not in counts:
            steps.append("add it to `cell_types`" if _is_wide(study) else "give it a row in each sample")
        if len(all_parents) < TOO_MANY_TO_LIST:
            steps.append(f"set {config_line('parents', all_parents)}")
        else:
            steps.append("make it their parent in `parents`")
        advice = (
            f"They were taken as shares of a sum of counts. To test each as a share of {name!r}, "
            f"{' and '.join(steps)}."
        )
        values = [name] if name in counts else []
        return [Doubt(kinds.DENOMINATOR, name, evidence, advice, values, parents=all_parents)]
    return []


def _possible_denominators(
    study: Study, libraries: Libraries, counts: pd.DataFrame, has_gates: bool
) -> dict[str, np.ndarray]:
    """The columns that could be the denominator, as numbers by name.

    That is the largest count if it is a total and there are no gates. Otherwise it is the unused columns that
    are named as totals or counts.
    """
    largest = str(counts.sum().idxmax())
    if not has_gates and _is_total(largest, counts, libraries.design_matrix()):
        return {largest: counts[largest].to_numpy()}
    unused = libraries.unused
    return {
        name: numbers_of(unused[name].values)
        for name in vocabulary.matching_names(unused, TOTAL_NAMES)
        # A total that several libraries have in common is their donor's, or the study's.
        if _is_wide(study) or unused[name].nunique() > 0.8 * len(unused)
    }


def _is_total(name: str, counts: pd.DataFrame, design: np.ndarray) -> bool:
    """Whether the largest count, `name`, is a total.

    It is if it is named as one, or if `find_total` finds it. Unless it is named like a cell type, it also is
    if the other counts overlap and it is their denominator.
    """
    if vocabulary.is_called(name, TOTAL_NAMES) or find_total(counts, design) is not None:
        return True
    if reads_as_cell_type(name):
        return False
    others = counts.drop(columns=name)
    return is_denominator(counts[name].to_numpy(), others) and have_overlap(others)


def _total_doubt(study: Study, counts: pd.DataFrame, total: Total) -> Doubt:
    """The doubt about a total among the cell types. It is sure if the total is their exact sum."""
    is_exact = total.highest_ratio == 1
    extent = "" if is_exact else f"{total.lowest_ratio:.2f} to {total.highest_ratio:.2f} times "
    evidence = (
        f"{total.name!r} {'is' if is_exact else 'looks like'} a total, and no cell type: in each of "
        f"{len(counts):,} samples it is {extent}the sum of the other types."
    )
    advice = (
        "As a type it counts every cell twice, and distorts every share. "
        f"{_how_to_leave_out(study, list(counts), [total.name])}"
    )
    return Doubt(kinds.NOT_A_CELL_TYPE, total.name, evidence, advice, [total.name], is_sure=is_exact)


def _gates_doubt(nesting: Nesting) -> Doubt:
    """The doubt about nested counts. Its `values` are the gates whose parent is a guess."""
    verb = "lie" if nesting.is_sure else "seem to lie"
    evidence = f"Some counts {verb} inside others, as gates do: {nesting.evidence}."
    advice = (
        "Added up as cell types, they count the same cells more than once. To test each as a share of "
        f"its parent, set {config_line('parents', nesting.parents)}."
    )
    parent = next(iter(nesting.parents.values()))
    return Doubt(
        kinds.NESTED_GATES, parent, evidence, advice, nesting.guessed, nesting.is_sure, nesting.parents
    )


def _measurements_doubt(study: Study, counts: pd.DataFrame, measurements: list[str]) -> Doubt:
    """The doubt about measurements, with each one's correlation with the sum of the true types."""
    logs = np.log(counts + 0.5)
    log_depth = np.log(counts.drop(columns=measurements).sum(axis=1) + 0.5)
    correlations = logs.loc[:, logs.std() > 0].corrwith(log_depth)
    of_measurements = ", ".join(f"{correlations.get(name, 0):.2f}" for name in measurements[:10])
    of_median_type = correlations.drop(measurements, errors="ignore").median()
    evidence = (
        f"{listed(measurements)} may be measurements, such as lab values, and no cell types. A type's count "
        "grows with the size of its sample, and theirs do not. In logs, the correlation is "
        f"{of_measurements}, where the median type's is {of_median_type:.2f}."
    )
    advice = _how_to_leave_out(study, list(counts), measurements)
    return Doubt(kinds.NOT_A_CELL_TYPE, measurements[0], evidence, advice, measurements)


def _how_to_leave_out(study: Study, types: list[str], unwanted: list[str]) -> str:
    """A sentence with the line of config that removes some of the cell types."""
    kept = [name for name in types if name not in unwanted]
    if not _is_wide(study):
        remedy = f"set {config_line('filters', [{'column': study.names['cell_type'], 'drop': unwanted}])}"
    elif len(kept) < TOO_MANY_TO_LIST:
        remedy = f"set {config_line('cell_types', kept)}"
    else:
        remedy = "list only the others in `cell_types`"
    return f"To leave {'them' if len(unwanted) > 1 else 'it'} out, {remedy}."
