"""Terms and findings in plain words."""

import math
from typing import Any

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.abundance.fitting.regressors import Part, Term
from glmmcore.report.prose import numbers
from glmmcore.report.prose.shares import detectable, shares_behind

ERROR_NAMES = {"auto": "robust", "robust": "robust", "calibrated": "calibrated"}


def term_labels(analysis: Analysis) -> dict[str, str]:
    """A short label for each row of the estimates that is an odds ratio."""
    labels = {term.name: " × ".join(map(_part_label, term.parts)) for term in analysis.regressors.terms[1:]}
    return labels | {name: name for name in analysis.contrasts}


def _part_label(part: Part) -> str:
    covariate, level = part
    if level is not None:
        return f"{covariate.name}: {level} vs {covariate.levels[0]}"
    return f"{covariate.name}, per {'SD' if covariate.type == 'standardised' else 'unit'}"


def finding(analysis: Analysis, row: Any) -> str:
    """One row of the estimates in words: what the share did, and whether the type itself did it."""
    return _of_share(analysis, row) + _of_type(row, analysis.fold_change_of.get((row.outcome, row.term)))


def _of_type(row: Any, fold: Any) -> str:
    if fold is None or not (row.q_value < SIGNIFICANCE or fold.q_value < SIGNIFICANCE):
        return ""
    details = (
        f"fold change {numbers.odds_ratio(fold.estimate, fold.upper - fold.lower)}; 95% interval "
        f"{numbers.odds_interval(fold.lower, fold.upper)}; q = {numbers.p_value(fold.q_value)}"
    )
    details += f"; {fold.reason}" if fold.reason else ""
    if fold.q_value >= SIGNIFICANCE:
        return (
            f" Against the typical type there is no clear change ({details}), so the share may have moved "
            "only because other types did."
        )
    agrees = row.q_value < SIGNIFICANCE and (row.lower + row.upper > 0) == (fold.estimate > 0)
    direction = "higher" if fold.estimate > 0 else "lower"
    return f" {'It is also' if agrees else 'Yet it is'} {direction} against the typical type ({details})."


def type_name(outcome: str) -> str:
    """A number alone would not read as a name."""
    return f"Type {outcome}" if outcome[0].isdigit() else outcome


def evidence(analysis: Analysis, row: Any) -> str:
    return (
        f"q = {numbers.p_value(row.q_value)}"
        if len(analysis.outcomes) > 1
        else f"p = {numbers.p_value(row.p_value)}"
    )


def odds_words(row: Any, term: Term | None) -> str:
    interval = f"95% interval {numbers.odds_interval(row.lower, row.upper)}"
    if not math.isfinite(row.estimate):
        return f"the odds ratio has only a bound, with {interval}"
    return f"odds ratio {numbers.odds_ratio(row.estimate, row.upper - row.lower)}{per_step(term)}, {interval}"


def _of_share(analysis: Analysis, row: Any) -> str:
    term, outcome = analysis.term_of.get(row.term), row.outcome
    row = row._replace(outcome=type_name(outcome))
    if math.isnan(row.p_value):
        return f"{row.outcome} has no result for {term_labels(analysis)[row.term]} ({row.reason})."
    claim = _claim(row, term) + (condition(analysis, term) if term else "")
    shares, size = shares_behind(analysis, outcome, row.term), detectable(row)
    sentence = f"{claim}{': ' * bool(shares)}{shares} ({odds_words(row, term)}; {evidence(analysis, row)})."
    if row.q_value < SIGNIFICANCE or math.isnan(size):
        return sentence
    ratios = [numbers.odds_ratio(sign * size, size) for sign in (1, -1)]
    return f"{sentence} The study could have detected an odds ratio above {ratios[0]} or below {ratios[1]}."


def _claim(row: Any, term: Term | None) -> str:
    clear, up = row.q_value < SIGNIFICANCE, row.lower + row.upper > 0
    if math.isnan(row.lower + row.upper):
        differs = "differs" if clear else "shows no clear difference"
        return f"{row.outcome} {differs} for {row.term}"
    share = "a larger share" if up else "a smaller share"
    if term is None:
        verdict = f"has {'higher' if up else 'lower'} odds" if clear else "shows no clear difference"
        return f"{row.outcome} {verdict} in the contrast “{row.term}”"
    if len(term.parts) > 1:
        first, *others = map(_part_label, term.parts)
        verdict = "changes" if clear else "does not clearly change"
        return f"For {row.outcome}, the effect of “{first}” {verdict} with “{'” and “'.join(others)}”"
    [(covariate, level)] = term.parts
    if level is None:
        verdict = f"has {share} at higher" if clear else "shows no clear change with"
        return f"{row.outcome} {verdict} {covariate.name}"
    verdict = f"has {share}" if clear else "shows no clear difference"
    return f"{row.outcome} {verdict} where {covariate.name} is {level} rather than {covariate.levels[0]}"


def condition(analysis: Analysis, term: Term) -> str:
    """Beside an interaction, a term holds at one value of the other covariates only."""
    own = term.columns
    others = {column for columns in analysis.interactions if own < set(columns) for column in columns} - own
    values = [
        f"{each.name} is {each.levels[0] if each.levels else format(each.centre, '.4g')}"
        for each in analysis.study.covariates
        if each.column in others
    ]
    return f", when {' and '.join(values)}" if values else ""


def per_step(term: Term | None) -> str:
    if term is None or len(term.parts) > 1 or term.parts[0][1] is not None:
        return ""
    covariate = term.parts[0][0]
    if covariate.type == "standardised":
        return f" for each standard deviation ({covariate.scale:.3g})"
    return " for each unit"
