"""Outcomes: which cells are counted, and which cells they are a share of. Those are called its base.

The base is all cells, a parent population, or the outcome's own cells together with a reference type's.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import MAX_OUTCOMES
from glmmcore.abundance.study import COUNT, LABEL, Study, parent_column
from glmmcore.errors import ConfigError
from glmmcore.reading.text import spelling

ALL_CELLS = "all cells"
# The key of the composition of the coarsest lineages, since ALL_CELLS is the key of that of the types.
TOP_LINEAGES = "[top]"


@dataclass(frozen=True)
class Outcome:
    """A share that is modelled. The fields are saved in record.json under these names."""

    name: str
    labels: list[str]  # the cells that are counted
    # The denominator is the cells with one of `base_values` in `base_column`. No values means every cell.
    base_column: str
    base_values: list[str]
    base: str  # the denominator in words
    node: str = ""  # its name in the tree of gates or lineages, if it is a share of its parent there
    parent: str = ""  # the name of that parent

    @property
    def definition(self) -> tuple[frozenset[str], str, frozenset[str]]:
        """Its numerator and denominator as a key, which is the same for two names of one share."""
        return frozenset(self.labels), self.base_column, frozenset(self.base_values)

    @property
    def overlaps(self) -> bool:
        """Whether it is a gate that overlaps others.

        Its label is then not among its base's: the base has the same cells already, under other labels.
        """
        return self.base_column == LABEL and bool(self.base_values) and self.labels[0] not in self.base_values

    def in_base(self, cells: pd.DataFrame) -> np.ndarray:
        """For each row of the study's cells, whether it belongs to the denominator."""
        if not self.base_values:
            return np.ones(len(cells), dtype=bool)
        return cells[self.base_column].isin(self.base_values).to_numpy()


def resolve_outcomes(study: Study, entries: list[Config]) -> list[Outcome]:
    """The outcomes that the config's `outcomes` ask for. None, too many or two of one name are refused."""
    expand = _gate_outcomes if study.gates else _label_outcomes
    outcomes = [outcome for entry in entries for outcome in expand(study, entry)]
    if not outcomes:
        raise ConfigError("`outcomes` leaves no cell type to model.")
    if len(outcomes) > MAX_OUTCOMES:
        raise ConfigError(f"`outcomes` comes to {len(outcomes):,} models, and the limit is {MAX_OUTCOMES:,}.")
    for name, count in Counter(outcome.name for outcome in outcomes).items():
        if count > 1:
            raise ConfigError(f"Two outcomes are called {name!r}. Remove one, or give it another `name`.")
    return outcomes


def tree_outcomes(study: Study) -> list[Outcome]:
    """Each node of the study's tree (a gate, a lineage or a type) as a share of its parent."""
    return list(_gate_outcomes(study, {})) if study.tree else []


def compositions(study: Study, nodes: list[Outcome]) -> dict[str, list[Outcome]]:
    """The sets of outcomes that divide a population, by its name: all cells by label, and then each parent.

    A parent's parts are its children among `nodes`, and any of its labels that no child has. Gates that
    overlap are left out, and so is a parent with one part. The top of the tree has the key TOP_LINEAGES.
    """
    cells_by_label = study.cells.groupby(LABEL, observed=True)[COUNT].sum()
    labels = list(cells_by_label.index[cells_by_label > 0]) if study.has_total else []
    parts_by_parent = {ALL_CELLS: [Outcome(label, [label], LABEL, [], ALL_CELLS) for label in labels]}

    children_by_parent = defaultdict(list)
    for node in nodes:
        if not node.overlaps:
            children_by_parent[node.parent].append(node)
    for parent, children in children_by_parent.items():
        parent_labels = children[0].base_values
        child_labels = {label for child in children for label in child.labels}
        remainder = [
            Outcome(label, [label], LABEL, parent_labels, children[0].base)
            for label in parent_labels
            if label not in child_labels
        ]
        parts = children + remainder
        if len(parts) > 1:
            parts_by_parent[TOP_LINEAGES if parent == ALL_CELLS else parent] = parts
    return parts_by_parent


def _label_outcomes(study: Study, entry: Config) -> Iterator[Outcome]:
    """The outcomes of one entry of `outcomes`, in a study without gates. No `labels` means one per label."""
    cells = study.cells
    cell_type = study.names["cell_type"]
    all_labels = list(cells[LABEL].cat.categories)
    reference = spelling.require(
        entry.get("reference", []), all_labels, "The `reference` of an outcome", cell_type
    )
    base_column, parents = _resolve_among(study, entry.get("among", []))
    eligible = [label for label in all_labels if label not in reference]
    if parents:
        inside = parents if base_column == LABEL else set(cells.loc[cells[base_column].isin(parents), LABEL])
        eligible = [label for label in eligible if label in inside]

    if "labels" in entry:
        label_sets = [spelling.require(entry["labels"], all_labels, "`outcomes`", cell_type)]
    else:
        label_sets = [[label] for label in eligible]
    for labels in label_sets:
        outcome = _label_outcome(labels, base_column, parents, reference)
        misplaced = [label for label in labels if label not in eligible]
        # Whether a label has cells in another column's parent is a matter of the data, not of the config.
        if misplaced and base_column == LABEL:
            name = entry.get("name", " + ".join(labels))
            fault = "is also its `reference`" if reference else "is not in its `among`"
            raise ConfigError(f"In the outcome {name!r}, {misplaced[0]!r} {fault}.")
        yield replace(outcome, name=entry.get("name", outcome.name))


def _label_outcome(labels: list[str], base_column: str, parents: list[str], reference: list[str]) -> Outcome:
    """These labels against the reference, or else among the parents, or else among all cells."""
    name = " + ".join(labels)
    if reference:
        reference_name = " + ".join(reference)
        base = f"{name} + {reference_name} cells"
        return Outcome(f"{name} vs {reference_name}", labels, base_column, labels + reference, base)
    if parents:
        parent_name = " + ".join(parents)
        return Outcome(f"{name} among {parent_name}", labels, base_column, parents, f"{parent_name} cells")
    return Outcome(name, labels, base_column, [], ALL_CELLS)


def _resolve_among(study: Study, among: list[str] | Config) -> tuple[str, list[str]]:
    """The column of the study's cells that `among` refers to, and its values as the data spell them.

    `among` is a list of labels, or a mapping from one other column to a list of its values.
    """
    cell_type = study.names["cell_type"]
    [(name, values)] = among.items() if isinstance(among, dict) else [(cell_type, among)]
    column = LABEL if name == cell_type else parent_column(name)
    return column, spelling.require(values, list(study.cells[column].cat.categories), "`among`", name)


class _Tree:
    """A study's gates or lineages, with what an outcome needs to know of them. Gates go by their keys."""

    def __init__(self, study: Study) -> None:
        self.gates = study.tree
        self._present_labels = set(study.cells[LABEL].cat.categories)
        roots = [key for key, gate in self.gates.items() if gate.parent is None]
        self.all_cells = roots if study.has_total else []  # the gates that add up to all cells, if any do

    def name(self, keys: list[str]) -> str:
        return " + ".join(self.gates[key].name for key in keys)

    def labels(self, keys: list[str]) -> list[str]:
        """The labels that hold these gates' cells, as far as the study has them."""
        return [label for key in keys for label in self.gates[key].labels if label in self._present_labels]

    def is_share(self, counted: list[str], base: list[str]) -> bool:
        """Whether the `counted` gates have cells and lie inside `base`, with no cell counted twice."""
        is_inside = base != counted and all(self._with_ancestors(key) & set(base) for key in counted)
        return (
            is_inside
            and self._are_disjoint(counted)
            and self._are_disjoint(base)
            and bool(self.labels(counted))
        )

    def _with_ancestors(self, key: str | None) -> set[str]:
        return set() if key is None else {key, *self._with_ancestors(self.gates[key].parent)}

    def _are_disjoint(self, keys: list[str]) -> bool:
        """Whether no cell can be in two of these gates: all are separate parts of one population."""
        if len(keys) == 1:
            return True
        labels = self.labels(keys)
        if len(set(labels)) < len(labels):
            return False
        populations = [self.labels(self.all_cells), *(gate.labels for gate in self.gates.values())]
        return any(set(labels) <= set(population) for population in populations)


def _gate_outcomes(study: Study, entry: Config) -> Iterator[Outcome]:
    """The outcomes of one entry of `outcomes`, in a tree of gates or lineages.

    No `labels` means one outcome for each gate that can have one. Without `among` or `reference`, a gate is
    a share of its parent.
    """
    tree = _Tree(study)
    if isinstance(entry.get("among"), dict):
        raise ConfigError("With `parents`, an outcome's `among` must be a list of gates.")

    def gates_under(key: str) -> list[str]:
        typed = entry.get(key, [])
        return spelling.require(typed, list(tree.gates), f"An outcome's `{key}`", study.names["cell_type"])

    named = gates_under("labels")
    among = gates_under("among")
    reference = gates_under("reference")
    gate_sets = [named] if named else [[key] for key in tree.gates if tree.labels([key])]
    for counted in gate_sets:
        outcome = _gate_outcome(tree, counted, among, reference)
        if outcome:
            yield replace(outcome, name=entry.get("name", outcome.name))
        elif named:
            raise ConfigError(
                f"The outcome {entry.get('name', tree.name(counted))!r} cannot be tested. Its gates must lie "
                "inside what they are a share of, and gates that are added or compared may not share cells."
            )


def _gate_outcome(tree: _Tree, counted: list[str], among: list[str], reference: list[str]) -> Outcome | None:
    """The `counted` gates against the reference, or among other gates or their parent; None if invalid."""
    parent = tree.gates[counted[0]].parent
    if reference:
        base = counted + reference
    elif among:
        base = among
    else:
        base = [parent] if parent else tree.all_cells
    if not tree.is_share(counted, base):
        return None

    name = tree.name(counted)
    base_in_words = f"{tree.name(base)} cells"
    if reference:
        name += f" vs {tree.name(reference)}"
    elif base == tree.all_cells and len(base) > 1:
        base_in_words = ALL_CELLS
    else:
        name += f" among {tree.name(base)}"
    outcome = Outcome(name, tree.labels(counted), LABEL, tree.labels(base), base_in_words)

    is_node = len(counted) == 1 and not among and not reference
    if is_node:
        return replace(outcome, node=tree.name(counted), parent=tree.name([parent]) if parent else ALL_CELLS)
    return outcome
