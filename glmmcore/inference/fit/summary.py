"""A fit in words and a table, for a terminal and for a notebook."""

import html
import math

import pandas as pd

from glmmcore.inference.diagnostics import fit_warnings
from glmmcore.inference.fit.model import FittedModel


def notes_on(model: FittedModel) -> list[str]:
    fitted = model.estimate
    variances = zip(model.variance_names, fitted.variances, strict=True)
    notes = [f"The variance of {name} is estimated at zero." for name, value in variances if not value]
    for term, root in zip(fitted.design.random, fitted.roots, strict=True):
        if root.any(axis=0).sum() < root.any(axis=1).sum():
            notes.append(f"The effects of {term.name} are estimated as perfectly correlated.")
    if fitted.dispersion == 0:
        notes.append(f"The rows show no overdispersion, so this is the {fitted.family.name} fit.")
    return notes + [str(each) for each in fit_warnings(fitted)]


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    def digits(count: int) -> object:
        return lambda value: "" if math.isnan(value) else f"{value:.{count}g}"

    return pd.DataFrame(
        {name: column.map(digits(3 if name == "p_value" else 4)) for name, column in table.items()}
    )


class Summary(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    _html: str

    @classmethod
    def of(cls, heading: list[str], table: pd.DataFrame, notes: list[str]) -> "Summary":
        shown = _formatted(table)
        summary = cls(
            "\n\n".join(part for part in ("\n".join(heading), shown.to_string(), "\n".join(notes)) if part)
        )
        above, below = ("<br>".join(map(html.escape, lines)) for lines in (heading, notes))
        summary._html = f"<div><p>{above}</p>{shown.to_html()}<p>{below}</p></div>"
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
