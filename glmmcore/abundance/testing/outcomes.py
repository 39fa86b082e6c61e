"""What is counted: some labels, as a share of all cells, of a parent, or against a reference."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import MAX_OUTCOMES
from glmmcore.abundance.study import COUNT, LABEL, Study, parent_column
from glmmcore.errors import ConfigError
from glmmcore.reading.text import spelling

ALL_CELLS = "all cells"
TOP = "[top]"  # stands for the coarsest lineages as one composition, since that of all cells is of the types


@dataclass(frozen=True)
class Outcome:
    name: str
    labels: list[str]
    # Only cells with one of `base_values` in `base_column` count at all. No values: every cell does.
    base_column: str
    base_values: list[str]
    base: str  # those cells, in words
    node: str = ""  # its name in the tree of gates or lineages, if it is a share of its parent there
    parent: str = ""

    @property
    def cells(self) -> tuple[frozenset[str], str, frozenset[str]]:
        """What is counted, whatever it is called."""
        return frozenset(self.labels), self.base_column, frozenset(self.base_values)

    @property
    def overlaps(self) -> bool:
        """Whether it is a gate whose cells the base's rows hold too."""
        return self.base_column == LABEL and bool(self.base_values) and self.labels[0] not in self.base_values

    def in_base(self, cells: pd.DataFrame) -> np.ndarray:
        """The rows that it is a share of."""
        if not self.base_values:
            return np.ones(len(cells), dtype=bool)
        return cells[self.base_column].isin(self.base_values).to_numpy()


def resolve_outcomes(study: Study, entries: list[Config]) -> list[Outcome]:
    expand = _expand_gates if study.gates else _expand
    outcomes = [outcome for entry in entries for outcome in expand(study, entry)]
    if not outcomes:
        raise ConfigError("`outcomes` leaves no cell type to model.")
    if len(outcomes) > MAX_OUTCOMES:
        raise ConfigError(f"`outcomes` comes to {len(outcomes):,} models, and the limit is {MAX_OUTCOMES:,}.")
    for name, times in Counter(outcome.name for outcome in outcomes).items():
        if times > 1:
            raise ConfigError(f"Two outcomes are called {name!r}. Remove one, or give it another `name`.")
    return outcomes


def tree_outcomes(study: Study) -> list[Outcome]:
    """Each gate, lineage or type as a share of its parent."""
    return list(_expand_gates(study, {})) if study.tree else []


def compositions(study: Study, nodes: list[Outcome]) -> dict[str, list[Outcome]]:
    """The parts that hold each cell once: the labels of all cells, and then the children of each parent."""
    totals = study.cells.groupby(LABEL, observed=True)[COUNT].sum()
    labels = list(totals.index[totals > 0]) if study.has_total else []
    found = {ALL_CELLS: [Outcome(label, [label], LABEL, [], ALL_CELLS) for label in labels]}
    children = defaultdict(list)
    for node in nodes:
        if not node.overlaps:
            children[node.parent].append(node)
    for parent, own in children.items():
        base, taken = own[0].base_values, {label for node in own for label in node.labels}
        rest = [Outcome(label, [label], LABEL, base, own[0].base) for label in base if label not in taken]
        if len(own + rest) > 1:
            found[TOP if parent == ALL_CELLS else parent] = own + rest
    return found


def _expand(study: Study, entry: Config) -> Iterator[Outcome]:
    cells, cell_type = study.cells, study.names["cell_type"]
    known = list(cells[LABEL].cat.categories)
    reference = spelling.require(
        entry.get("reference", []), known, "The `reference` of an outcome", cell_type
    )
    column, parent = _parent(study, entry.get("among", []))
    eligible = [label for label in known if label not in reference]
    if parent:
        inside = parent if column == LABEL else set(cells.loc[cells[column].isin(parent), LABEL])
        eligible = [label for label in eligible if label in inside]

    groups = [[label] for label in eligible]
    if "labels" in entry:
        groups = [spelling.require(entry["labels"], known, "`outcomes`", cell_type)]
    for labels in groups:
        name = " + ".join(labels)
        # Whether a label has cells in another column's parent is a matter of the data, not of the config.
        if column == LABEL and (misplaced := [label for label in labels if label not in eligible]):
            fault = "is also its `reference`" if reference else "is not in its `among`"
            raise ConfigError(f"In the outcome {entry.get('name', name)!r}, {misplaced[0]!r} {fault}.")
        if reference:
            others = " + ".join(reference)
            name, values, base = f"{name} vs {others}", labels + reference, f"{name} + {others} cells"
        elif parent:
            whole = " + ".join(parent)
            name, values, base = f"{name} among {whole}", parent, f"{whole} cells"
        else:
            values, base = [], ALL_CELLS
        yield Outcome(entry.get("name", name), labels, column, values, base)


def _expand_gates(study: Study, entry: Config) -> Iterator[Outcome]:
    """Unless the entry says otherwise, a gate is a share of its parent."""
    gates, present = study.tree, set(study.cells[LABEL].cat.categories)
    if isinstance(entry.get("among"), dict):
        raise ConfigError("With `parents`, an outcome's `among` must be a list of gates.")
    named, among, reference = (
        spelling.require(entry.get(key, []), list(gates), f"An outcome's `{key}`", study.names["cell_type"])
        for key in ("labels", "among", "reference")
    )
    roots = [name for name, gate in gates.items() if gate.parent is None]
    all_cells = roots if study.has_total else []

    def lineage(name: str | None) -> set[str]:
        return set() if name is None else {name, *lineage(gates[name].parent)}

    def labels_of(names: list[str]) -> list[str]:
        return [label for name in names for label in gates[name].labels if label in present]

    def are_apart(names: list[str]) -> bool:
        """Whether no cell can be in two of them: all are separate parts of one whole."""
        labels = labels_of(names)
        wholes = [labels_of(all_cells), *(gate.labels for gate in gates.values())]
        return len(names) == 1 or (
            len(set(labels)) == len(labels) and any(set(labels) <= set(each) for each in wholes)
        )

    def words(names: list[str]) -> str:
        return " + ".join(gates[name].name for name in names)

    for group in [named] if named else [[name] for name in gates if labels_of([name])]:
        parent = gates[group[0]].parent
        base = group + reference if reference else among or ([parent] if parent else all_cells)
        is_inside = base != group and all(lineage(name) & set(base) for name in group)
        if is_inside and are_apart(group) and are_apart(base) and labels_of(group):
            name, whole = words(group), f"{words(base)} cells"
            if reference:
                name += f" vs {words(reference)}"
            elif base == all_cells and len(base) > 1:
                whole = ALL_CELLS
            else:
                name += f" among {words(base)}"
            place = []
            if len(group) == 1 and not among and not reference:
                place = [words(group), words([parent]) if parent else ALL_CELLS]
            yield Outcome(entry.get("name", name), labels_of(group), LABEL, labels_of(base), whole, *place)
        elif named:
            raise ConfigError(
                f"The outcome {entry.get('name', words(group))!r} cannot be tested. Its gates must lie "
                "inside what they are a share of, and gates that are added or compared may not share cells."
            )


def _parent(study: Study, among: list[str] | Config) -> tuple[str, list[str]]:
    [(name, typed)] = among.items() if isinstance(among, dict) else [(study.names["cell_type"], among)]
    column = LABEL if name == study.names["cell_type"] else parent_column(name)
    return column, spelling.require(typed, list(study.cells[column].cat.categories), "`among`", name)
