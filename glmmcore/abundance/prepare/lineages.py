"""Builds the tree of cell types, from columns of coarser labels."""

from collections import defaultdict
from dataclasses import replace

import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.severity import report_doubts
from glmmcore.abundance.prepare.columns import require_text
from glmmcore.abundance.study import Doubt, Gate, Study
from glmmcore.reading.text.values import listed

NodePath = tuple[tuple[str, str], ...]  # the columns and values from the top of the tree down to a node


def with_lineages(
    study: Study, rows: pd.DataFrame, lineage_columns: list[str], unknown: dict[str, list]
) -> Study:
    """The study with its tree in `lineages`. A type skips any level at which its lineage is not known.

    `rows` are the analysed rows, under the user's names. `lineage_columns` has the coarsest first.
    """
    columns = [*lineage_columns, study.names["cell_type"]]
    table = pd.DataFrame({name: require_text(rows[name], "a lineage") for name in columns})
    table = table.drop_duplicates().sort_values(columns).astype(object)
    for name in lineage_columns:
        table[name] = table[name].mask(table[name].isin(unknown[name])).fillna("")
    study = report_doubts(study, _check_nested(table) + _check_lineages_known(table))

    labels = _labels_under_each_node(table)
    names = _unique_names(labels)
    tree = {names[path]: Gate(names[path], _parent_name(path, names), labels[path]) for path in labels}
    return replace(study, lineages=tree)


def _labels_under_each_node(table: pd.DataFrame) -> dict[NodePath, list[str]]:
    """The cell types that each node holds. `table` has a column a level, which is empty where unknown."""
    labels: dict[NodePath, list[str]] = defaultdict(list)
    for row in table.drop_duplicates().itertuples(index=False):
        path = tuple((column, value) for column, value in zip(table.columns, row, strict=True) if value)
        for depth in range(1, len(path) + 1):
            labels[path[:depth]].append(row[-1])

    def repeats_parent(path: NodePath) -> bool:
        """A name that is repeated at the next level, for the same cells, is one node."""
        return len(path) > 1 and path[-1][1] == path[-2][1] and labels[path] == labels[path[:-1]]

    return {path: labels[path] for path in labels if not repeats_parent(path)}


def _unique_names(labels: dict[NodePath, list[str]]) -> dict[NodePath, str]:
    """A name for each node. Of two with one name, the larger gets its column's in brackets."""
    names: dict[NodePath, str] = {}
    for path in sorted(labels, key=lambda path: len(labels[path])):
        column, name = path[-1]
        while name in names.values():
            name = f"{name} ({column})"
        names[path] = name
    return names


def _parent_name(path: NodePath, names: dict[NodePath, str]) -> str | None:
    for depth in reversed(range(1, len(path))):
        if path[:depth] in names:
            return names[path[:depth]]
    return None


def _check_nested(table: pd.DataFrame) -> list[Doubt]:
    """A doubt for the first value that lies in two values of a coarser column, from the finest up."""
    columns = list(table.columns)
    for level in reversed(range(len(columns) - 1)):
        coarse = columns[level]
        for fine in columns[level + 1 :]:
            lineages_by_value = table[table[fine] != ""].groupby(fine, sort=False)[coarse].unique()
            for value, lineages in lineages_by_value.items():
                if len(lineages) > 1:
                    evidence = (
                        f"`lineages` needs each value of {fine!r} to lie in one {coarse!r}, but {value!r} "
                        f"lies in {listed([lineage or '(not known)' for lineage in lineages])}."
                    )
                    advice = (
                        "List the coarsest column first, correct the labels, or leave the stray cells out "
                        "with `filters`."
                    )
                    return [Doubt(kinds.CROSSED_LINEAGES, fine, evidence, advice)]
    return []


def _check_lineages_known(table: pd.DataFrame) -> list[Doubt]:
    """A doubt that names the cell types whose lineage is not known at some level."""
    *lineage_columns, label_column = table.columns
    types = table.loc[(table[lineage_columns] == "").any(axis=1), label_column].unique()
    if not len(types):
        return []
    evidence = f"A lineage is not known for {listed(types)}."
    advice = "Each is a share of the next one up, or of all cells."
    return [Doubt(kinds.UNKNOWN_LINEAGE, label_column, evidence, advice)]
