"""The warning of a confounder: how it is associated with the comparison, what it removes, and what to do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance.config.lines import as_yaml, config_line
from glmmcore.abundance.confounders.candidates import Candidate, pattern_column
from glmmcore.abundance.prepare.columns import is_text
from glmmcore.abundance.prepare.covariates import guess_type
from glmmcore.abundance.study import DONOR, Covariate, Study
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.units import value_in_words
from glmmcore.reading.text import spelling
from glmmcore.reading.text.spelling import counted, joined

MAX_QUOTED = 3  # the most findings of one comparison that are given with numbers; the others are only named


class RemovedFinding(NamedTuple):
    """A finding that is removed by adjusting for a column."""

    outcome: str
    comparison: Comparison
    before: float  # the log odds ratio in the model's units; it is not used for a curve
    after: float  # the same, adjusted for the column
    remaining: float  # the fraction of the effect that is left
    is_significant: bool  # whether it is significant after adjustment, which can only be with the other sign

    @property
    def key(self) -> tuple[str, Comparison]:
        """What identifies the finding, whichever column removed it."""
        return self.outcome, self.comparison


def confounder_warning(
    study: Study, samples: pd.DataFrame, candidate: Candidate, removed: Sequence[RemovedFinding]
) -> str:
    """The whole text of the warning about one candidate, which removes the findings in `removed`.

    `samples` has the covariates of each sample, in the order of the candidate's values.
    """
    comparisons = list(dict.fromkeys(finding.comparison for finding in removed))
    how_many = "one finding" if len(removed) == 1 else f"{len(removed):,} findings"
    sentences = [
        f"The {_describe_candidate(candidate)} may account for {how_many}.",
        _imbalance_sentence(samples, candidate.values, comparisons[0]),
    ]
    for comparison in comparisons:
        opening = "Once it is allowed for" if comparison is comparisons[0] else "Likewise"
        of_comparison = [finding for finding in removed if finding.comparison is comparison]
        sentences += _change_sentences(opening, of_comparison)

    if missing_count := candidate.values.isna().sum():
        sentences.append(
            f"Allowing for it leaves out {counted(missing_count, 'sample')} for which it is not known."
        )
    if candidate.equivalent_columns:
        columns = joined([repr(column) for column in candidate.equivalent_columns])
        verb = "divides" if len(candidate.equivalent_columns) == 1 else "divide"
        sentences.append(f"{columns} {verb} the samples in the same way.")
    sentences.append(f"To allow for it, {_config_advice(study, candidate)}.")
    sentences.append(
        "If it is instead a consequence of what you compare, such as a treatment or a symptom, leave it out: "
        "allowing for it would hide part of a real effect."
    )
    return " ".join(sentences)


def untried_warning(candidates: Sequence[Candidate]) -> str:
    """The warning of the likely confounders that were beyond the limit on refits."""
    columns = joined([f"the {_describe_candidate(candidate)}" for candidate in candidates], word="or")
    return (
        f"A rough fit suggests that some findings would weaken on allowing for {columns}. "
        "Only the likelier columns were tried in full. To try another, add it under `covariates`."
    )


def _describe_candidate(candidate: Candidate) -> str:
    """Words to follow "the", such as "column 'site'" or "first part of the names in 'sample'"."""
    if candidate.name_part:
        return f"{candidate.name_part} of the names in {candidate.id_column!r}"
    return f"column {candidate.column!r}"


def _imbalance_sentence(samples: pd.DataFrame, values: pd.Series, comparison: Comparison) -> str:
    """A sentence on how the candidate's `values` are associated with a comparison.

    It counts donors if both the candidate and the compared covariate are constant within donors, and
    otherwise samples. For a comparison that is not of exactly one covariate, it gives no numbers.
    """
    if len(comparison.sides) != 1:
        return f"It is unevenly spread over the samples that are compared for {comparison.label}."
    [(covariate, level, against)] = comparison.sides
    table = pd.DataFrame({"donor": samples[DONOR], "compared": samples[covariate.column], "value": values})
    table = table.dropna()
    unit = "sample"
    if len(table.drop_duplicates()) == table["donor"].nunique():
        table = table.drop_duplicates()
        unit = "donor"
    if not covariate.levels:
        return _association_with_number(covariate, table["compared"], table["value"])
    groups = {name: table.loc[table["compared"] == name, "value"] for name in (against, level)}
    if is_text(values):
        return _most_unequal_category(groups, unit)
    means = [f"{_format_number(group.mean())} in the {name} group" for name, group in groups.items()]
    return f"It averages {joined(means)}."


def _most_unequal_category(groups: dict[str | None, pd.Series], unit: str) -> str:
    """A sentence on the category of the column whose frequency differs most between the two groups."""
    first, second = (group.value_counts(normalize=True, sort=False) for group in groups.values())
    # If two categories differ equally between the groups, the rarer is chosen.
    tie_breaker = 1e-6 * (first + second)
    category = ((first - second).abs() - tie_breaker).idxmax()
    tallies = []
    for name, group in groups.items():
        count = (group == category).sum()
        tallies.append(f"{count or 'none'} of {len(group):,} {unit}s in the {name} group")
    return f"It is {category} for {', and for '.join(tallies)}."


def _association_with_number(covariate: Covariate, compared: pd.Series, values: pd.Series) -> str:
    """A sentence on how the candidate's `values` are associated with a numeric covariate.

    `compared` has that covariate's values, in the model's units.
    """
    if not is_text(values):
        correlation = f"{compared.corr(values):.2f}".replace("-", "−")
        return f"Its correlation with {covariate.name} is {correlation}."
    in_own_units = covariate.centre + covariate.scale * compared
    means = in_own_units.groupby(values, observed=True).mean()
    if covariate.is_trend:
        return f"Its value {means.idxmax()} goes with a higher {covariate.name} than {means.idxmin()} does."
    return (
        f"The mean {covariate.name} is {value_in_words(covariate, means.max())} "
        f"where it is {means.idxmax()}, and {value_in_words(covariate, means.min())} "
        f"where it is {means.idxmin()}."
    )


def _change_sentences(opening: str, removed: Sequence[RemovedFinding]) -> list[str]:
    """The sentences on what becomes of one comparison's findings."""
    comparison = removed[0].comparison
    changes = joined([_describe_change(finding) for finding in removed[:MAX_QUOTED]])
    if comparison.is_curve:
        sentences = [f"{opening}, the effect of {comparison.label}, shrinks {changes}."]
    else:
        sentences = [f"{opening}, the odds ratio ({comparison.label}) goes {changes}."]
    unquoted = [_outcome_name(finding) for finding in removed[MAX_QUOTED:]]
    if unquoted:
        sentences.append(f"The effect also shrinks by a third or more for {joined(unquoted)}.")

    reversed_types = [_outcome_name(finding) for finding in removed if finding.is_significant]
    if reversed_types:
        rest = ", and for the rest it is not significant" if len(reversed_types) < len(removed) else ""
        sentences.append(f"For {joined(reversed_types)} it is then significant in the other direction{rest}.")
    elif len(removed) == 1:
        sentences.append("It is then no longer significant.")
    else:
        sentences.append("None of these is then significant.")
    return sentences


def _describe_change(finding: RemovedFinding) -> str:
    """Words such as "from 7.30 to 1.02 for B", or for a curve "to 20% of its size for B"."""
    if finding.comparison.is_curve:
        return f"to {max(finding.remaining, 0):.0%} of its size for {_outcome_name(finding)}"
    before = _format_odds_ratio(finding.before, finding.comparison)
    after = _format_odds_ratio(finding.after, finding.comparison)
    return f"from {before} to {after} for {_outcome_name(finding)}"


def _config_advice(study: Study, candidate: Candidate) -> str:
    """What to change in the config to adjust for the candidate."""
    entry: str | dict[str, str] = candidate.column
    if is_text(candidate.values) and guess_type(candidate.values) != "categorical":
        entry = {"column": candidate.column, "type": "categorical"}
    add_covariate = f"add `- {as_yaml(entry)}` under `covariates`"
    if not candidate.pattern:
        return add_covariate
    # A config has one `name_pattern`, which applies to one column.
    if "name_pattern" in study.names or candidate.id_column != pattern_column(study):
        return f"put that part in a column called {candidate.column!r}, and {add_covariate}"
    return f"set {config_line('name_pattern', candidate.pattern)} and {add_covariate}"


def _outcome_name(finding: RemovedFinding) -> str:
    """The outcome's name, as "cell type 10" if it would otherwise be read as a number."""
    return finding.outcome if spelling.number(finding.outcome) is None else f"cell type {finding.outcome}"


def _format_odds_ratio(log_odds_ratio: float, comparison: Comparison) -> str:
    """The odds ratio as text, with two decimals if it is near 1.

    The log odds ratio is first multiplied by the comparison's `scale`, so that for a numeric covariate it is
    for the step that the report uses.
    """
    if np.isnan(log_odds_ratio):
        return "no estimate"
    if log_odds_ratio == np.inf:
        return "infinity"
    with np.errstate(over="ignore"):
        ratio = np.exp(log_odds_ratio * comparison.scale)
    if ratio < 0.1:
        return f"{ratio:.2g}"
    if ratio < 10:
        return f"{ratio:,.2f}"
    return _format_number(ratio)


def _format_number(value: float) -> str:
    """The value to three significant digits, or as a whole number from 100 on, with a true minus sign."""
    text = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return text.replace("-", "−")
