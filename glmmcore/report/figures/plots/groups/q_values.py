"""Which q-values stand over a panel, and what the legend says about them. `brackets.py` draws them."""

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.report import numbers
from glmmcore.report.figures.layout import View, comparisons_in, q_values_in
from glmmcore.report.figures.lettering import fit_text
from glmmcore.report.figures.plots.groups.brackets import FONT_SIZE, Bracket


def q_value_brackets(
    analysis: Analysis, view: View, outcomes: list[str], panel_width: float
) -> dict[str, list[Bracket]]:
    """Return, by outcome, a bracket for each significant comparison, for panels of so many inches.

    Where `_shows_every_q`, a q-value that is not significant is given too, as text without a bar.
    """
    q_values = q_values_in(analysis, view)
    shows_every_q = _shows_every_q(analysis, view)
    brackets: dict[str, list[Bracket]] = {outcome: [] for outcome in outcomes}
    for outcome in outcomes:
        for comparison, q_value in q_values.get(outcome, {}).items():
            is_significant = q_value < analysis.fdr
            if not (is_significant or shows_every_q):
                continue
            text = _prefix(analysis, view, comparison) + numbers.stated(
                analysis.letter, q_value, analysis.fdr
            )
            text = fit_text(text, max(panel_width, 0.6), FONT_SIZE, 6)
            ends = _bracket_ends(view, comparison) if is_significant else None
            brackets[outcome].append(Bracket(text, ends, is_significant))
    return brackets


def q_value_notes(analysis: Analysis, view: View) -> list[str]:
    """Return the legend's notes on what the q-values test, and on which were left off."""
    comparisons = comparisons_in(analysis, view)
    if not comparisons:
        return []
    first = comparisons[0]
    notes = []
    if view.by:
        notes.append(f"{analysis.letter} is of the interaction")
    if first.averaged_over:
        others = " and ".join(analysis.names.of_covariate(covariate) for covariate in first.averaged_over)
        notes.append(f"{analysis.letter} is averaged over {others}")
    if _shows_every_q(analysis, view):
        return notes

    if len(comparisons) == 1 and not view.by:
        tested = first.label_with(analysis.names)
    elif view.along.shown_levels and not (view.by or view.along.pairs):
        tested = f"against {analysis.names(view.along.levels[0])}"
    else:
        tested = f"of {len(comparisons)} comparisons"
    return [*notes, f"Only {analysis.letter} < {analysis.fdr:g} is shown ({tested})"]


def _shows_every_q(analysis: Analysis, view: View) -> bool:
    """Whether one comparison covers all that a panel shows. Its q-value is then given even if it is large."""
    return len(comparisons_in(analysis, view)) == 1 and len(view.along.shown_levels) <= 2


def _prefix(analysis: Analysis, view: View, comparison: Comparison) -> str:
    """Return which two of an interaction's colours are compared, where there are more than two."""
    for covariate, level, reference in comparison.sides:
        if covariate == view.by and len(covariate.levels) > 2 and level and reference:
            return f"{analysis.names(level)} vs {analysis.names(reference)}: "
    return ""


def _bracket_ends(view: View, comparison: Comparison) -> tuple[float, float] | None:
    """Return where a comparison's two groups stand, as fractions of the panel's width; None for a number."""
    levels = view.along.shown_levels
    for covariate, level, reference in comparison.sides:
        if covariate == view.along and level is not None and reference is not None:
            left, right = sorted([levels.index(level) + 0.5, levels.index(reference) + 0.5])
            return left / len(levels), right / len(levels)
    return None
