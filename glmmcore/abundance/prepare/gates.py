"""Turns nested counts, such as a cytometer's gates, into labels that hold each cell once.

A parent keeps only the cells that none of its children has. Children that add up to more than their parent
must overlap, so they are not taken from it. Their counts go to a column that no total includes.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.severity import report_doubts
from glmmcore.abundance.study import COUNT, OVERLAP, Doubt, Gate, Study, first_rows, group_codes
from glmmcore.errors import DataError
from glmmcore.reading.reshape.libraries import is_constant_within
from glmmcore.reading.reshape.names import without_shared_ending
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import listed, recode


class _GateTree:
    """How the gates nest, and where their counts show that they overlap. Gates go by their full names."""

    def __init__(self, parents: dict[str, str], counts: pd.DataFrame) -> None:
        self.parents = parents
        self.gates = list(counts)
        self.short_names = _short_names(self.gates)
        self.roots = [gate for gate in self.gates if gate not in parents]
        self.children: dict[str, list[str]] = defaultdict(list)
        for child, parent in parents.items():
            self.children[parent].append(child)
        # The gates whose children add up to more than they do, in some sample.
        self.overfull = [
            gate
            for gate, children in self.children.items()
            if (counts[children].sum(axis=1) > counts[gate]).any()
        ]
        # If gates overlap anywhere, then several roots may overlap too.
        self.has_total = len(self.roots) == 1 or not self.overfull

    def disjoint_children(self, gate: str) -> list[str]:
        """The children whose cells are taken out of the gate: all, or none if they overlap."""
        return [] if gate in self.overfull else self.children.get(gate, [])

    def subtree(self, gate: str) -> list[str]:
        """The gate and the descendants that were taken out of it, whose labels together hold its cells."""
        return [gate, *(inner for child in self.disjoint_children(gate) for inner in self.subtree(child))]

    def label(self, gate: str) -> str:
        """The label of the cells that are left in the gate."""
        name = self.short_names[gate]
        return f"{name} (rest)" if self.disjoint_children(gate) else name

    def node(self, gate: str) -> Gate:
        labels = [self.label(inner) for inner in self.subtree(gate)]
        return Gate(self.short_names[gate], self.parents.get(gate), labels)


def separate_gates(study: Study, typed_parents: Mapping[str, str], is_analysed: np.ndarray) -> Study:
    """The study with disjoint labels in place of its gates, and with their tree in `gates`.

    Only the rows that are analysed must agree with the config's `parents`, since the others will be left out.
    """
    label_column = study.names["cell_type"]
    samples, counts, sample_of_row = _pivot_by_sample(study.cells, label_column)
    analysed_counts = counts.iloc[np.unique(sample_of_row[is_analysed])]
    parents = dict(
        spelling.require(pair, list(counts), "`parents`", label_column) for pair in typed_parents.items()
    )
    sample_names = samples[study.names["sample"] or study.names["donor"]]
    study = report_doubts(study, _check_children_fit(analysed_counts, parents, sample_names))

    tree = _GateTree(parents, analysed_counts)
    cells = _disjoint_cells(samples, counts, tree, label_column)
    # The files' own numbers counted cells more than once, and the new total cannot be split between files.
    n_cells = int(cells[COUNT].sum()) if len(study.files) == 1 else None
    study = replace(
        study,
        cells=cells,
        gates={gate: tree.node(gate) for gate in tree.gates},
        has_total=tree.has_total,
        files=[file | {"cells": n_cells} for file in study.files],
    )

    note = "The counts are of nested gates. Unless `outcomes` says otherwise, each is a share of its parent."
    study = report_doubts(study.with_messages([note]), _check_overlap(analysed_counts, tree))
    if len(tree.roots) == 1:
        root = tree.short_names[tree.roots[0]]
        study = study.with_messages([f"{root!r} holds every cell, so it is the total and is not tested."])
    return study


def _pivot_by_sample(cells: pd.DataFrame, label_column: str) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The samples' metadata, their counts with a column for each gate, and the sample of each row."""
    gate_of_row = cells[label_column].cat.codes.to_numpy()
    if (gate_of_row < 0).any():
        raise DataError(f"A count has no name in {label_column!r}. With `parents`, each must name its gate.")
    metadata = [name for name in cells if name not in (label_column, COUNT)]
    for name in metadata:
        if cells[name].nunique() > 1 and is_constant_within(pd.factorize(cells[name])[0], gate_of_row):
            raise DataError(
                f"{name!r} describes gates, and with `parents` the config may use only columns of samples."
            )
    gates = list(cells[label_column].cat.categories)
    sample_of_row = group_codes(cells, metadata)
    counts = np.zeros((sample_of_row.max() + 1, len(gates)), dtype=np.int64)
    np.add.at(counts, (sample_of_row, gate_of_row), cells[COUNT].to_numpy())
    samples = cells[metadata].iloc[first_rows(sample_of_row)].reset_index(drop=True)
    return samples, pd.DataFrame(counts, columns=gates), sample_of_row


def _disjoint_cells(
    samples: pd.DataFrame, counts: pd.DataFrame, tree: _GateTree, label_column: str
) -> pd.DataFrame:
    """A row for each sample and gate, with the gate's cells less those of its disjoint children."""
    gates = tree.gates
    remainders = [counts[gate] - counts[tree.disjoint_children(gate)].sum(axis=1) for gate in gates]
    remaining = np.maximum(np.column_stack(remainders).astype(np.int64), 0)
    in_total = {gate for root in tree.roots for gate in tree.subtree(root)}
    is_in_total = np.array([gate in in_total for gate in gates])

    cells = samples.iloc[np.repeat(np.arange(len(samples)), len(gates))].reset_index(drop=True)
    gate_of_row = np.tile(np.arange(len(gates)), len(samples))
    cells[label_column] = recode(gate_of_row, [tree.label(gate) for gate in gates])
    cells[COUNT] = (remaining * is_in_total).ravel()
    if tree.overfull:
        cells[OVERLAP] = (remaining * ~is_in_total).ravel()
    return cells


def _short_names(gates: list[str]) -> dict[str, str]:
    """Each gate's shortest unique name: of `Live/CD3+/CD4+ | Count`, the last step or the last few."""
    paths = without_shared_ending(gates)
    known_paths = set(paths)
    suffixes = {}  # of each gate's path, the shortest first
    for gate, path in zip(gates, paths, strict=True):
        # A slash may be part of a name, so it ends a step only if what comes before it is a gate.
        slashes = [
            index for index, letter in enumerate(path) if letter == "/" and path[:index] in known_paths
        ]
        suffixes[gate] = [*(path[slash + 1 :] for slash in reversed(slashes)), path]
    n_uses = Counter(suffix for gate in gates for suffix in suffixes[gate])
    short_names = {}
    for gate, path in zip(gates, paths, strict=True):
        unique = [suffix for suffix in suffixes[gate] if n_uses[suffix] == 1]
        short_names[gate] = unique[0] if unique else path
    return short_names


def _check_children_fit(counts: pd.DataFrame, parents: dict[str, str], samples: pd.Series) -> list[Doubt]:
    """A doubt for each gate that has more cells than its parent in some sample."""
    doubts = []
    for child, parent in parents.items():
        is_larger = counts[child] > counts[parent]
        if is_larger.any():
            row = is_larger.idxmax()
            evidence = (
                f"`parents` puts {child!r} inside {parent!r}, but in sample {samples[row]!r} they have "
                f"{counts[child][row]:,} and {counts[parent][row]:,} cells."
            )
            advice = "Correct the counts, give it another parent, or drop that sample with `filters`."
            doubts.append(Doubt(kinds.CHILD_EXCEEDS_PARENT, child, evidence, advice))
    return doubts


def _check_overlap(counts: pd.DataFrame, tree: _GateTree) -> list[Doubt]:
    """A doubt if some gates overlap. Its kind is NO_TOTAL if several roots may then overlap too."""
    if not tree.overfull:
        return []
    parent, *other_parents = tree.overfull
    children = tree.children[parent]
    n_samples = (counts[children].sum(axis=1) > counts[parent]).sum()
    elsewhere = ""
    if other_parents:
        elsewhere = f", and so do those inside {listed(map(tree.short_names.get, other_parents), 3)}"
    evidence = (
        f"The {len(children)} gates inside {tree.short_names[parent]!r} overlap{elsewhere}: they add up to "
        f"more than their parent in {n_samples} of {len(counts)} samples."
    )
    advice = "Gates that overlap are not parts of a whole, so they get neither a total nor fold changes."
    if tree.has_total:
        return [Doubt(kinds.OVERLAPPING_GATES, parent, evidence, advice)]
    advice += (
        f" So the {len(tree.roots)} gates with no parent may overlap too, and the table does not say how "
        f"many cells there were. Those gates ({listed(map(tree.short_names.get, tree.roots), 4)}) are shares "
        "of nothing that was counted, and were not tested. To test them, add the count of the gate that "
        "holds them, and name it in `parents`."
    )
    return [Doubt(kinds.NO_TOTAL, parent, evidence, advice)]
