"""What to say of counts whose columns are not all cell types, or whose rows are not all samples."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.counts import find_measurements, find_total, have_overlap, is_denominator
from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.checks.likeness import group_means
from glmmcore.abundance.checks.nesting import find_nesting
from glmmcore.abundance.config.lines import line
from glmmcore.abundance.study import Doubt, Study
from glmmcore.reading.reshape.margins import summary_rows
from glmmcore.reading.reshape.statistics import other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, numbers_of

NO_TYPE, GATES, SUMMARY = "no-type", "gates", "summary"
DENOMINATOR, STATISTIC = "denominator", "statistic"


def check_types(study: Study, libraries: Libraries) -> Iterator[Doubt]:
    order = [name for name in study.names.get("cell_types", libraries.counts) if name in libraries.counts]
    counts, design = libraries.counts[order], libraries.design()
    if "cell_types" not in study.names:  # a wide table loses such rows as it is read
        yield from _summaries(study, counts, libraries.samples)
    nesting = find_nesting(counts)
    if doubt := _denominator(study, libraries, counts, nesting.parents if nesting else {}):
        yield doubt
        if doubt.column in counts:
            return
    has_names = nesting is not None and len(nesting.guessed) < len(nesting.parents)
    if not has_names and (total := find_total(counts, design)):
        is_exact = total.highest == 1
        extent = "" if is_exact else f"{total.lowest:.2f} to {total.highest:.2f} times "
        yield Doubt(
            NO_TYPE,
            total.name,
            f"{total.name!r} {'is' if is_exact else 'looks like'} a total, and no cell type: in each of "
            f"{len(counts):,} samples it is {extent}the sum of the other types.",
            "As a type it counts every cell twice, and distorts every share. "
            f"{_removal(study, order, [total.name])}",
            [total.name],
            is_sure=is_exact,
        )
        counts = counts.drop(columns=total.name)
        nesting = find_nesting(counts)
    if nesting:
        yield Doubt(
            GATES,
            next(iter(nesting.parents.values())),
            f"Some counts {'lie' if nesting.is_sure else 'seem to lie'} inside others, as gates do: "
            f"{nesting.evidence}.",
            "Added up as cell types, they count the same cells more than once. To test each as a share of "
            f"its parent, set {line('parents', nesting.parents)}.",
            nesting.guessed,
            nesting.is_sure,
            nesting.parents,
        )
    elif found := find_measurements(counts, design):
        logs, rest = np.log(counts + 0.5), np.log(counts.drop(columns=found).sum(axis=1) + 0.5)
        links = logs.loc[:, logs.std() > 0].corrwith(rest)
        own = ", ".join(f"{links.get(name, 0):.2f}" for name in found[:10])
        yield Doubt(
            NO_TYPE,
            found[0],
            f"{listed(found)} may be measurements, such as lab values, and no cell types. A type's count "
            "grows with the size of its sample, and theirs do not. In logs, the correlation is "
            f"{own}, where the median type's is {links.drop(found, errors='ignore').median():.2f}.",
            _removal(study, list(counts), found),
            found,
        )


def check_statistics(study: Study) -> Iterator[Doubt]:
    """A doubt if the config takes a median or a share, by its name, for a count of cells."""
    names = [*study.names.get("cell_types", ()), *filter(None, [study.names.get("count")])]
    if found := other_statistics(names):
        key = "cell_types" if "cell_types" in study.names else "count"
        yield Doubt(
            STATISTIC,
            found[0],
            f"By name, {listed(found, 3)} must be another statistic than a count, yet it was read as cells.",
            f"Every share would then be wrong. Name only numbers of cells in `{key}`.",
            found,
        )


def _denominator(
    study: Study, libraries: Libraries, counts: pd.DataFrame, parents: dict[str, str]
) -> Doubt | None:
    """A doubt if some column is the whole of which the counts are shares. `parents` are of any gates."""
    unused = libraries.unused
    totals = {
        name: numbers_of(unused[name].values)
        for name in vocabulary.ranked(unused, (*vocabulary.TOTAL, *vocabulary.COUNT))
        # A total that several libraries have in common is their donor's, or the study's.
        if "cell_types" in study.names or unused[name].nunique() > 0.8 * len(unused)
    }
    largest = str(counts.sum().idxmax())
    if not parents and _is_total(largest, counts, libraries.design()):
        totals = {largest: counts[largest].to_numpy()}
    for name, total in totals.items():
        parts = counts.drop(columns=[name, *parents], errors="ignore")
        if other_statistics([name]) or not is_denominator(total, parts):
            continue
        shares = parts.sum(axis=1)[total > 0] / total[total > 0]
        nested = parents | dict.fromkeys(parts, name)
        steps = [
            f"set {line('parents', nested)}" if len(nested) < 30 else "make it their parent in `parents`"
        ]
        if name not in counts:
            is_wide = "cell_types" in study.names
            steps.insert(0, "add it to `cell_types`" if is_wide else "give it a row in each sample")
        return Doubt(
            DENOMINATOR,
            name,
            f"{name!r} looks like the number of all cells, and the {parts.shape[1]} counts inside it add up "
            f"to between {shares.min():.0%} and {shares.max():.0%} of it.",
            f"They were taken as shares of a sum of counts. To test each as a share of {name!r}, "
            f"{' and '.join(steps)}.",
            [name] if name in counts else [],  # among the types, or beside them
            parents=nested,
        )
    return None


def _is_total(name: str, counts: pd.DataFrame, design: np.ndarray) -> bool:
    """Whether the largest count is no type: it follows the others, or they are overlapping subsets."""
    others = counts.drop(columns=name)
    if vocabulary.is_called(name, (*vocabulary.TOTAL, *vocabulary.COUNT)) or find_total(counts, design):
        return True
    is_type = vocabulary.likeness_to_cell_types([re.sub("(?i)cells?", "", name)]) > 0
    return not is_type and is_denominator(counts[name].to_numpy(), others) and have_overlap(others)


def _removal(study: Study, types: list[str], unwanted: list[str]) -> str:
    if "cell_types" in study.names:
        kept = [name for name in types if name not in unwanted]
        remedy = (
            f"set {line('cell_types', kept)}" if len(kept) < 30 else "list only the others in `cell_types`"
        )
    else:
        remedy = f"set {line('filters', [{'column': study.names['cell_type'], 'drop': unwanted}])}"
    return f"To leave {'them' if len(unwanted) > 1 else 'it'} out, {remedy}."


def _summaries(study: Study, counts: pd.DataFrame, samples: pd.Series) -> Iterator[Doubt]:
    codes, column = samples.cat.codes.to_numpy(), str(samples.name)
    found = summary_rows(group_means(counts.to_numpy(), codes) * np.bincount(codes)[:, None])
    if names := [str(samples.cat.categories[at]) for at in found]:
        yield Doubt(
            SUMMARY,
            column,
            f"In {column!r}, the counts of {listed(names)} are the {' and the '.join(found.values())} of the "
            f"other {samples.nunique() - len(found):,} samples' counts, yet were read as data.",
            f"To leave them out, set {line('filters', [{'column': column, 'drop': names}])}.",
            names,
        )
