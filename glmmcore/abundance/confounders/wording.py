"""The warning of a confounder: how it goes with the question, what it removes, and what to do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance.config.lines import as_yaml, line
from glmmcore.abundance.confounders.candidates import Candidate, pattern_column
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.prepare.covariates import guess_type
from glmmcore.abundance.study import DONOR, Study
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.units import amount
from glmmcore.reading.text import spelling
from glmmcore.reading.text.spelling import counted, joined

MOST_QUOTED = 3  # of one comparison's types, with their numbers; the others are only named


class RemovedFinding(NamedTuple):
    """A finding that goes once a column is allowed for."""

    outcome: str
    comparison: Comparison
    before: float  # the log odds ratio in the model's units, which a curve does not have
    after: float
    left: float  # the part of the effect
    is_significant: bool  # in the other direction

    @property
    def finding(self) -> tuple[str, Comparison]:
        return self.outcome, self.comparison


def warning(
    study: Study, samples: pd.DataFrame, candidate: Candidate, losses: Sequence[RemovedFinding]
) -> str:
    """The whole warning of one column. `samples` has the covariates, in the order of the column's values."""
    comparisons = list(dict.fromkeys(loss.comparison for loss in losses))
    amount_lost = "one finding" if len(losses) == 1 else f"{len(losses):,} findings"
    sentences = [f"The {_subject(candidate)} may account for {amount_lost}."]
    sentences.append(_imbalance(samples, candidate.values, comparisons[0]))
    for comparison in comparisons:
        opening = "Once it is allowed for" if comparison is comparisons[0] else "Likewise"
        sentences += _changes(opening, [loss for loss in losses if loss.comparison is comparison])
    if unknown := candidate.values.isna().sum():
        sentences.append(
            f"Allowing for it leaves out {counted(unknown, 'sample')} for which it is not known."
        )
    if candidate.twins:
        verb = "divides" if len(candidate.twins) == 1 else "divide"
        sentences.append(f"{joined([*map(repr, candidate.twins)])} {verb} the samples in the same way.")
    sentences.append(f"To allow for it, {_remedy(study, candidate)}.")
    sentences.append(
        "If it is instead a consequence of what you compare, such as a treatment or a symptom, leave it out: "
        "allowing for it would hide part of a real effect."
    )
    return " ".join(sentences)


def untried_warning(candidates: Sequence[Candidate]) -> str:
    """The warning of the columns that there was no time to refit with."""
    subjects = [f"the {_subject(candidate)}" for candidate in candidates]
    columns = joined(subjects, word="or")
    return (
        f"A rough fit suggests that some findings would weaken on allowing for {columns}. "
        "Only the likelier columns were tried in full. To try another, add it under `covariates`."
    )


def _subject(candidate: Candidate) -> str:
    if candidate.part:
        return f"{candidate.part} of the names in {candidate.names!r}"
    return f"column {candidate.column!r}"


def _imbalance(samples: pd.DataFrame, values: pd.Series, comparison: Comparison) -> str:
    """A sentence on how the column goes with a comparison, in donors if both describe whole donors."""
    if len(comparison.sides) != 1:
        return f"It is unevenly spread over the samples that are compared for {comparison.label}."
    [(covariate, level, against)] = comparison.sides
    table = pd.DataFrame(
        {"donor": samples[DONOR], "asked": samples[covariate.column], "value": values}
    ).dropna()
    unit = "sample"
    if len(table.drop_duplicates()) == table["donor"].nunique():
        table = table.drop_duplicates()
        unit = "donor"

    if covariate.levels:
        groups = {name: table.loc[table["asked"] == name, "value"] for name in (against, level)}
        if not is_text(values):
            means = [f"{_number(group.mean())} in the {name} group" for name, group in groups.items()]
            return f"It averages {joined(means)}."
        first, second = (group.value_counts(normalize=True, sort=False) for group in groups.values())
        # Of two values that differ as much, the rarer is the more telling.
        value = ((first - second).abs() - 1e-6 * (first + second)).idxmax()
        tallies = [
            f"{(group == value).sum() or 'none'} of {len(group):,} {unit}s in the {name} group"
            for name, group in groups.items()
        ]
        return f"It is {value} for {', and for '.join(tallies)}."
    if not is_text(values):
        correlation = f"{table['asked'].corr(table['value']):.2f}".replace("-", "−")
        return f"Its correlation with {covariate.name} is {correlation}."
    centres = (
        (covariate.centre + covariate.scale * table["asked"]).groupby(table["value"], observed=True).mean()
    )
    if covariate.is_trend:
        return (
            f"Its value {centres.idxmax()} goes with a higher {covariate.name} than {centres.idxmin()} does."
        )
    return (
        f"The mean {covariate.name} is {amount(covariate, centres.max())} where it is {centres.idxmax()}, "
        f"and {amount(covariate, centres.min())} where it is {centres.idxmin()}."
    )


def _changes(opening: str, losses: Sequence[RemovedFinding]) -> list[str]:
    """The sentences on what becomes of one comparison's findings."""
    comparison = losses[0].comparison
    quoted = losses[:MOST_QUOTED]
    if comparison.is_curve:
        changes = [f"to {max(loss.left, 0):.0%} of its size for {_type(loss)}" for loss in quoted]
        text = f"the effect of {comparison.label}, shrinks {joined(changes)}"
    else:
        changes = [
            f"from {_ratio(loss, loss.before)} to {_ratio(loss, loss.after)} for {_type(loss)}"
            for loss in quoted
        ]
        text = f"the odds ratio ({comparison.label}) goes {joined(changes)}"
    sentences = [f"{opening}, {text}."]
    if others := [_type(loss) for loss in losses[MOST_QUOTED:]]:
        sentences.append(f"The effect also shrinks by a third or more for {joined(others)}.")
    if reversed_types := [_type(loss) for loss in losses if loss.is_significant]:
        rest = ", and for the rest it is not significant" if len(reversed_types) < len(losses) else ""
        sentences.append(f"For {joined(reversed_types)} it is then significant in the other direction{rest}.")
    elif len(losses) == 1:
        sentences.append("It is then no longer significant.")
    else:
        sentences.append("None of these is then significant.")
    return sentences


def _remedy(study: Study, candidate: Candidate) -> str:
    entry: str | dict[str, str] = candidate.column
    if is_text(candidate.values) and guess_type(candidate.values) != "categorical":
        entry = {"column": candidate.column, "type": "categorical"}
    add = f"add `- {as_yaml(entry)}` under `covariates`"
    if not candidate.pattern:
        return add
    if "name_pattern" in study.names or candidate.names != pattern_column(study):
        return f"put that part in a column called {candidate.column!r}, and {add}"
    return f"set {line('name_pattern', candidate.pattern)} and {add}"


def _type(loss: RemovedFinding) -> str:
    return loss.outcome if spelling.number(loss.outcome) is None else f"cell type {loss.outcome}"


def _ratio(loss: RemovedFinding, log_odds: float) -> str:
    """An odds ratio for the comparison's round step, with the digits that a number near 1 needs."""
    if np.isnan(log_odds):
        return "no estimate"
    if log_odds == np.inf:
        return "infinity"
    with np.errstate(over="ignore"):
        ratio = np.exp(log_odds * loss.comparison.scale)
    return f"{ratio:.2g}" if ratio < 0.1 else f"{ratio:,.2f}" if ratio < 10 else _number(ratio)


def _number(value: float) -> str:
    return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}").replace("-", "−")
