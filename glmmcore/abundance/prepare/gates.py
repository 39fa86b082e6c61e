"""Nested counts, as a cytometer's gates are, made into labels that hold each cell once.

A parent keeps only the cells that none of its children has. Children that add up to more than their parent
must overlap, so they are not taken from it. Their counts go to a column that no total includes.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.study import COUNT, OVERLAP, Gate, Study, group_codes
from glmmcore.errors import DataError
from glmmcore.reading import spelling
from glmmcore.reading.libraries import is_fixed
from glmmcore.reading.names import without_shared_ending
from glmmcore.reading.values import listed, recode


def separate_gates(study: Study, typed: Mapping[str, str], is_wanted: np.ndarray) -> Study:
    """Only the wanted rows are held to the nesting, since the others will be left out."""
    label = study.names["cell_type"]
    samples, counts, codes = _by_sample(study.cells, label)
    wanted = counts.iloc[np.unique(codes[is_wanted])]
    gates, children = list(counts), defaultdict(list)
    parents = dict(spelling.require(pair, gates, "`parents`", label) for pair in typed.items())
    for child, parent in parents.items():
        _check_inside(wanted, child, parent, samples[study.names["sample"] or study.names["donor"]])
        children[parent].append(child)
    crowded = [gate for gate, own in children.items() if (wanted[own].sum(axis=1) > wanted[gate]).any()]
    roots, names = [gate for gate in gates if gate not in parents], _short_names(gates)
    has_total = len(roots) == 1 or not crowded

    inner = {gate: [] if gate in crowded else children.get(gate, []) for gate in gates}
    labels = {gate: f"{names[gate]} (rest)" if inner[gate] else names[gate] for gate in gates}

    def within(gate: str) -> list[str]:
        return [gate, *(each for child in inner[gate] for each in within(child))]

    own = np.column_stack([counts[gate] - counts[inner[gate]].sum(axis=1) for gate in gates]).astype(np.int64)
    own = np.maximum(own, 0)
    counted_once = {each for root in roots for each in within(root)}
    is_counted = np.array([gate in counted_once for gate in gates])
    cells = samples.iloc[np.repeat(np.arange(len(samples)), len(gates))].reset_index(drop=True)
    cells[label] = recode(np.tile(np.arange(len(gates)), len(samples)), list(labels.values()))
    cells[COUNT] = (own * is_counted).ravel()
    if crowded:
        cells[OVERLAP] = (own * ~is_counted).ravel()
    found = {
        gate: Gate(names[gate], parents.get(gate), [labels[each] for each in within(gate)]) for gate in gates
    }

    notes = ["The counts are of gates inside gates. Unless `outcomes` says otherwise, each is a share of its parent."]
    warnings = []
    if crowded:
        notes.append(_overlap(wanted, crowded, children, names))
    if not has_total:
        warnings.append(
            f"{notes.pop()} So the {len(roots)} gates with no parent may overlap too, and the table does not "
            f"say how many cells there were. Those gates ({listed(map(names.get, roots), 4)}) are shares of "
            "nothing that was counted, and were not tested. To test them, add the count of the gate that "
            "holds them, and name it in `parents`."
        )
    elif len(roots) == 1:
        notes.append(f"{names[roots[0]]!r} holds every cell, so it is the total and is not tested.")
    files = [
        file | {"cells": int(cells[COUNT].sum()) if len(study.files) == 1 else None} for file in study.files
    ]
    return replace(study, cells=cells, gates=found, has_total=has_total, files=files).noting(notes, warnings)


def _by_sample(cells: pd.DataFrame, label: str) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The samples' columns, a column of counts for each gate, and the sample of each row of the cells."""
    gates = cells[label].cat.codes.to_numpy()
    if (gates < 0).any():
        raise DataError(f"A count has no name in {label!r}. With `parents`, each must name its gate.")
    keys = [name for name in cells if name not in (label, COUNT)]
    for name in keys:
        if cells[name].nunique() > 1 and is_fixed(pd.factorize(cells[name])[0], gates):
            raise DataError(
                f"{name!r} describes gates, and with `parents` the config may use only columns of samples."
            )
    codes = group_codes(cells, keys)
    counts = np.zeros((codes.max() + 1, len(cells[label].cat.categories)), dtype=np.int64)
    np.add.at(counts, (codes, gates), cells[COUNT].to_numpy())
    samples = cells[keys].iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    return samples, pd.DataFrame(counts, columns=list(cells[label].cat.categories)), codes


def _check_inside(counts: pd.DataFrame, child: str, parent: str, samples: pd.Series) -> None:
    if (is_over := counts[child] > counts[parent]).any():
        at = is_over.idxmax()
        raise DataError(
            f"`parents` puts {child!r} inside {parent!r}, but in sample {samples[at]!r} they have "
            f"{counts[child][at]:,} and {counts[parent][at]:,} cells. Correct the counts, give it "
            "another parent, or drop that sample with `filters`."
        )


def _short_names(gates: list[str]) -> dict[str, str]:
    """Of a path such as `Live/CD3+/CD4+ | Count`, the last step, with as many more as tell it apart."""
    names = without_shared_ending(gates)
    known, paths = set(names), []
    for name in names:
        cuts = [at for at, letter in enumerate(name) if letter == "/" and name[:at] in known]
        paths.append([name[cut + 1 :] for cut in reversed(cuts)] + [name])
    uses = Counter(each for path in paths for each in path)
    return {
        gate: next((each for each in path if uses[each] == 1), path[-1])
        for gate, path in zip(gates, paths, strict=True)
    }


def _overlap(
    counts: pd.DataFrame, crowded: list[str], children: Mapping[str, list[str]], names: dict[str, str]
) -> str:
    first = crowded[0]
    over = (counts[children[first]].sum(axis=1) > counts[first]).sum()
    more = f", and so do those inside {listed(map(names.get, crowded[1:]), 3)}" if crowded[1:] else ""
    return (
        f"The {len(children[first])} gates inside {names[first]!r} overlap{more}: they add up to more than "
        f"their parent in {over} of {len(counts)} samples. Gates that overlap are not parts of a whole, "
        "so they get neither a total nor fold changes."
    )
