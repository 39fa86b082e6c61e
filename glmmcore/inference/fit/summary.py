"""The text of `Fit.summary`, for a terminal and for a notebook."""

import html
import math

import pandas as pd

from glmmcore.inference.diagnostics import fit_warnings
from glmmcore.inference.fit.model import FittedModel


def summary_notes(model: FittedModel) -> list[str]:
    """The sentences under the table: each estimate that is on its boundary, and then the fit's warnings."""
    fitted = model.estimate
    variances = zip(model.variance_names, fitted.variances, strict=True)
    notes = [f"The variance of {name} is estimated at zero." for name, variance in variances if not variance]
    for term, root in zip(fitted.design.random, fitted.roots, strict=True):
        rank = root.any(axis=0).sum()
        varying_effects = root.any(axis=1).sum()
        if rank < varying_effects:
            notes.append(f"The effects of {term.name} are estimated as perfectly correlated.")
    if fitted.dispersion == 0:
        notes.append(f"The rows show no overdispersion, so this is the {fitted.family.name} fit.")
    return notes + [str(warning) for warning in fit_warnings(fitted)]


def _format_number(value: float, digits: int) -> str:
    return "" if math.isnan(value) else f"{value:.{digits}g}"


def _format_table(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, with three significant digits for a p-value and four for anything else."""
    columns = {}
    for name, column in table.items():
        digits = 3 if name == "p_value" else 4
        columns[name] = column.apply(_format_number, digits=digits)
    return pd.DataFrame(columns)


class Summary(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    _html: str

    @classmethod
    def from_parts(cls, heading: list[str], table: pd.DataFrame, notes: list[str]) -> "Summary":
        """The summary that has these lines above and below the table."""
        formatted = _format_table(table)
        paragraphs = ["\n".join(heading), formatted.to_string(), "\n".join(notes)]
        summary = cls("\n\n".join(paragraph for paragraph in paragraphs if paragraph))
        heading_html = "<br>".join(map(html.escape, heading))
        notes_html = "<br>".join(map(html.escape, notes))
        summary._html = f"<div><p>{heading_html}</p>{formatted.to_html()}<p>{notes_html}</p></div>"
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html
