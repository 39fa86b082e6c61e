"""Turns the terms, contrasts and options that a user names into numbers, or says what is wrong."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from glmmcore.errors import GLMMError, nearest
from glmmcore.estimation.estimate import Estimate

Names = str | Iterable[str]


def as_list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def check_choice(argument: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise GLMMError(f"{argument}={value!r} is not known: use {nearest(value, choices, len(choices))}.")


def require_clusters(fitted: Estimate, subject: str) -> None:
    if not fitted.design.random:
        raise GLMMError(
            f"{subject} needs clusters, and this formula has no random term. Add one, as in + (1 | donor)."
        )


def indices_of(asked: Names, names: Sequence[str], of_term: Mapping[str, Sequence[str]]) -> list[int]:
    """A name is a coefficient's, or a term's, which stands for all its coefficients."""
    indices: list[int] = []
    for name in as_list(asked):
        if name not in names and name not in of_term:
            raise GLMMError(
                f"The fit has no term {name!r}. Nearest: {nearest(name, {*names, *of_term} - {'1'})}."
            )
        indices += [names.index(each) for each in ([name] if name in names else of_term[name])]
    if not indices:
        raise GLMMError("Name at least one term.")
    return list(dict.fromkeys(indices))


def contrast_matrix(contrasts: Mapping[str, Any], names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """From {name: {coefficient: weight}}, or one bare {coefficient: weight}."""
    if not (isinstance(contrasts, Mapping) and contrasts):
        raise GLMMError("A contrast is a dict of weights, as in {'group[T.b]': 1, 'group[T.c]': -1}.")
    if not all(isinstance(weights, Mapping) for weights in contrasts.values()):
        contrasts = {"contrast": contrasts}
    matrix = np.zeros((len(contrasts), len(names)))
    for row, (label, weights) in zip(matrix, contrasts.items(), strict=True):
        for name, weight in weights.items():
            if not isinstance(weight, int | float | np.number):
                raise GLMMError(f"The weight of {name!r} in {label!r} is {weight!r}, not a number.")
            row[indices_of(name, names, {})] = weight
        if not (row.any() and np.isfinite(row).all()):
            raise GLMMError(f"The weights of {label!r} must be finite, and not all zero.")
    return list(contrasts), matrix
