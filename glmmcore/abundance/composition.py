"""What each sample is made of, and which samples are unlike the rest of their group."""

import numpy as np
import pandas as pd
from scipy.special import chdtri

from glmmcore.abundance.study import COUNT, DONOR, LABEL, SAMPLE, Covariate, Study, unit_columns

FAR = 3  # times the median distance of a sample from its group's centre, at the least


def grouping(study: Study) -> Covariate | None:
    """The first covariate that sorts whole samples into groups."""
    return next((each for each in study.covariates if each.levels and each.varies_by != "cell"), None)


def sample_counts(study: Study) -> pd.DataFrame:
    """Sample × cell type."""
    keys, cells = [*unit_columns(study.cells), LABEL], study.cells[study.cells[COUNT] > 0]
    return cells.groupby(keys, observed=True)[COUNT].sum().unstack(fill_value=0)


def sample_groups(study: Study) -> pd.Series | None:
    """In the order of `sample_counts`."""
    covariate = grouping(study)
    return (
        covariate and study.cells.groupby(unit_columns(study.cells), observed=True)[covariate.column].first()
    )


def describe_samples(study: Study) -> pd.DataFrame:
    """Distances are Hellinger's, between the shares' square roots, which sampling moves all alike.

    `distance` is from the median of the sample's group, in units of a typical sample's. A sample of few cells
    is allowed its larger sampling error. `x` and `y` are the first two principal components.
    """
    counts, groups = sample_counts(study), sample_groups(study)
    cells = counts.sum(axis=1).to_numpy()
    roots = pd.DataFrame(np.sqrt(counts.to_numpy() / cells[:, None]))
    by_group = roots.groupby(np.zeros(len(roots)) if groups is None else groups.cat.codes.to_numpy())
    gaps = (roots - by_group.transform("median")).to_numpy()
    distances, has_fellows = np.linalg.norm(gaps, axis=1), by_group[0].transform("size").to_numpy() > 1
    sampling = np.sqrt(max(counts.shape[1] - 1, 1) / (4 * cells))
    typical = np.median(distances[has_fellows]) if has_fellows.any() else 0.0
    relative = distances / np.maximum(typical, sampling)

    left, sizes, axes = np.linalg.svd(roots - roots.mean(), full_matrices=False)
    signs = np.sign(axes[range(len(axes)), np.abs(axes).argmax(axis=1)])  # the same on every machine
    x, y = np.pad(left * sizes * signs, [(0, 0), (0, 1)]).T[:2]
    names, largest = counts.index.to_frame(index=False).astype(str), np.abs(gaps).argmax(axis=1)
    own = roots.to_numpy()[range(len(roots)), largest]
    table = pd.DataFrame(
        {
            "donor": names[DONOR],
            "sample": names.get(SAMPLE, ""),
            "group": "" if groups is None else groups.astype(str).to_numpy(),
            "cells": cells,
            "x": x,
            "y": y,
            "distance": relative,
            "outlier": relative > _limit(gaps[distances > 0]),
            "cell_type": counts.columns.astype(str)[largest],
            "share": own**2,
            "usual_share": (own - gaps[range(len(roots)), largest]) ** 2,
        }
    )
    if study.has_total:
        return table
    return table.assign(outlier=False, cell_type="", **dict.fromkeys(table.select_dtypes("number"), np.nan))


def _limit(gaps: np.ndarray) -> float:
    """Where samples vary in few directions, as with two types, chance alone takes some of them far.

    The limit is then what one study in twenty would pass, if the gaps were normal.
    """
    if not len(gaps):
        return FAR
    directions = gaps / np.linalg.norm(gaps, axis=1, keepdims=True)  # so that an outlier counts as one
    dimensions = len(gaps) ** 2 / np.sum((directions.T @ directions) ** 2)
    return max(FAR, float(np.sqrt(chdtri(dimensions, 0.05 / len(gaps)) / chdtri(dimensions, 0.5))))
