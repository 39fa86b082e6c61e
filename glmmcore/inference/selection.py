"""Checks the terms, contrasts and options that a user names, and turns them into indices and matrices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from glmmcore.errors import GLMMError, closest_names
from glmmcore.estimation.estimate import Estimate

Names = str | Iterable[str]  # one name, or several


def as_list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def check_choice(argument: str, value: Any, choices: Sequence[str]) -> None:
    """Raise a GLMMError that lists the choices, nearest first, unless the argument's value is among them."""
    if value not in choices:
        raise GLMMError(
            f"{argument}={value!r} is not known: use {closest_names(value, choices, len(choices))}."
        )


def require_clusters(fitted: Estimate, subject: str) -> None:
    """Raise a GLMMError, which starts with `subject`, if the model has no random term."""
    if not fitted.design.random:
        raise GLMMError(
            f"{subject} needs clusters, and this formula has no random term. Add one, as in + (1 | donor)."
        )


def indices_of(
    requested: Names, names: Sequence[str], names_by_term: Mapping[str, Sequence[str]]
) -> list[int]:
    """The positions in `names` of what is requested. A term's name stands for all its coefficients."""
    indices: list[int] = []
    for name in as_list(requested):
        if name in names:
            indices.append(names.index(name))
        elif name in names_by_term:
            indices += [names.index(coefficient) for coefficient in names_by_term[name]]
        else:
            known = {*names, *names_by_term} - {"1"}
            raise GLMMError(f"The fit has no term {name!r}. Nearest: {closest_names(name, known)}.")
    if not indices:
        raise GLMMError("Name at least one term.")
    return list(dict.fromkeys(indices))


def contrast_matrix(contrasts: Mapping[str, Any], names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The contrasts' labels, and their weights as contrast × coefficient.

    They are given as {label: {coefficient: weight}}, or as one bare {coefficient: weight}.
    """
    if not (isinstance(contrasts, Mapping) and contrasts):
        raise GLMMError("A contrast is a dict of weights, as in {'group[T.b]': 1, 'group[T.c]': -1}.")
    if not all(isinstance(weights, Mapping) for weights in contrasts.values()):
        contrasts = {"contrast": contrasts}
    matrix = np.zeros((len(contrasts), len(names)))
    for row, (label, weights) in zip(matrix, contrasts.items(), strict=True):
        for name, weight in weights.items():
            if not isinstance(weight, int | float | np.number):
                raise GLMMError(f"The weight of {name!r} in {label!r} is {weight!r}, not a number.")
            row[indices_of(name, names, names_by_term={})] = weight
        if not (row.any() and np.isfinite(row).all()):
            raise GLMMError(f"The weights of {label!r} must be finite, and not all zero.")
    return list(contrasts), matrix
