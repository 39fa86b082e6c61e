"""One finding in words."""

import itertools
import math
from collections.abc import Sequence

from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.testing.levels import along_and_by
from glmmcore.reading.text.spelling import counted, in_words
from glmmcore.report.prose import numbers
from glmmcore.report.prose.comparisons import capitalised, level_name, opening_of, where_of
from glmmcore.report.prose.findings import Finding, Share

ERROR_NAMES = {"auto": "robust", "robust": "robust", "calibrated": "calibrated"}
MOST_DONORS = 3  # that are named


def joined(items: Sequence[str], most: int = 1000, noun: str = "other", word: str = "and") -> str:
    """As in a sentence. Those beyond `most` are counted."""
    shown = [*items[:most], *([counted(len(items) - most, noun)] if len(items) > most else [])]
    return f" {word} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def evidence(finding: Finding) -> str:
    return numbers.stated(finding.letter, finding.q_value, finding.fdr)


def statistics(finding: Finding) -> str:
    """A type that one group lacks has no odds ratio to quote, and nor has a curve."""
    if not math.isfinite(finding.estimate + finding.lower + finding.upper):
        return evidence(finding)
    kind = "ratio of odds ratios" if len(finding.comparison.sides) > 1 else "odds ratio"
    ratio, lower, upper = (
        numbers.odds_ratio(each, finding.upper - finding.lower)
        for each in (finding.estimate, finding.lower, finding.upper)
    )
    kind = "fold change" if finding.table == "fold_changes" else kind
    size = f"{kind} {ratio} {finding.comparison.step}".strip()
    return f"{size}, 95% CI {lower}–{upper}, {evidence(finding)}"


def _in_level(share: Share) -> str:
    return f"{numbers.share(share.value)} in {share.where}" if share.value else f"absent from {share.where}"


def _at(share: Share) -> str:
    return f"{numbers.share(share.value)} at {share.where}"


def _two_lines(finding: Finding) -> list[tuple[str, str]]:
    """Of an interaction: its level and the reference, each with how the fitted share moves in it."""
    sides = finding.comparison.sides
    drawn = along_and_by([side.covariate for side in sides])
    if not drawn or not finding.shares:
        return []
    along, by = drawn
    _, level, against = next(side for side in sides if side.covariate is by)
    ends = [numbers.share(each.value) if along.levels else _at(each) for each in finding.shares]
    return [
        (level_name(by, str(name)), f"from {first} to {last}")
        for name, (first, last) in ((level, ends[2:]), (against, ends[:2]))
    ]


def shares_behind(finding: Finding) -> str:
    if len(finding.comparison.sides) > 1:
        text = ", and ".join(f"{ends} in {level}" for level, ends in _two_lines(finding))
    else:
        text = joined([(_in_level if finding.is_of_levels else _at)(each) for each in finding.shares])
    return f"fitted: {text}" if text else ""


def clause(finding: Finding, is_first: bool = True) -> str:
    """Of a clear finding, to follow its comparison's opening."""
    comparison, shares, verb = finding.comparison, finding.shares, "rose" if finding.is_higher else "fell"
    subject = (
        f"the {'fitted share' if shares else 'share'} of {finding.name}"
        if is_first
        else f"that of {finding.name}"
    )
    if comparison.is_curve:
        if len(comparison.sides) > 1:
            return f"the curves of {finding.name} differed ({evidence(finding)})"
        shape = ""
        if not math.isnan(finding.p_straight):
            is_bent = finding.p_straight < SIGNIFICANCE
            shape = f"; {'' if is_bent else 'not clearly '}curved, {numbers.stated('p', finding.p_straight)}"
        steps = list(itertools.pairwise(shares))
        moves = [
            f"{'rose' if after.value > before.value else 'fell'} to {_at(after)}" for before, after in steps
        ]
        moves[:1] = [each.replace(" to ", f" from {_at(shares[0])} to ", 1) for each in moves[:1]]
        return f"{subject} {' and then '.join(moves) or 'varied'} ({evidence(finding)}{shape})"
    if len(comparison.sides) > 1 and (lines := _two_lines(finding)):
        (level, own), (reference, usual) = lines
        return f"{subject} went {own} in {level} and {usual} in {reference} ({statistics(finding)})"
    if len(comparison.sides) != 1:
        return f"{_of_odds(finding)} ({statistics(finding)})"
    ends = [numbers.share(each.value) if finding.is_of_levels else _at(each) for each in shares]
    absences = [_in_level(each) for each in shares if finding.is_of_levels and not each.value]
    course = f" from {ends[0]} to {ends[1]}" if ends else ""
    return f"{subject} {verb}{course} ({'; '.join([*absences, statistics(finding)])})"


def _of_odds(finding: Finding) -> str:
    text = f"the odds of {finding.name} were {'higher' if finding.is_higher else 'lower'}"
    if len(finding.comparison.sides) < 2:
        return text
    return f"{text} than the separate effects would give"


def direction(finding: Finding) -> str:
    """Of a curve that turns, and of an interaction, there is none to give."""
    if len(finding.comparison.sides) > 1 or (finding.comparison.is_curve and len(finding.shares) != 2):
        return "change"
    if finding.comparison.is_curve:
        return "rise" if finding.shares[1].value > finding.shares[0].value else "fall"
    return "rise" if finding.is_higher else "fall"


def claim(finding: Finding, is_placed: bool = True) -> str:
    """What it would show, without its numbers."""
    comparison = finding.comparison
    if len(comparison.sides) > 1:
        return f"{where_of(comparison).removeprefix('in ')} on {finding.name}"
    text = f"a {direction(finding)} in {finding.name}"
    return f"{text} {where_of(comparison)}" if is_placed else text


def details(finding: Finding) -> str:
    return "; ".join(filter(None, [shares_behind(finding), statistics(finding)]))


def sentence(finding: Finding) -> str:
    comparison = finding.comparison
    if math.isnan(finding.q_value):
        return f"There is no result for {finding.name} {where_of(comparison)} ({finding.reason})."
    if finding.table == "fold_changes":
        moved = (
            f"was {'higher' if finding.is_higher else 'lower'}"
            if finding.is_clear
            else "did not clearly change"
        )
        where = where_of(comparison)
        return f"Against the typical type, {finding.name} {moved} {where} ({statistics(finding)})."
    if finding.is_clear:
        return f"{opening(finding)}, {clause(finding)}."
    if finding.is_borderline:
        return f"The evidence was borderline for {claim(finding)} ({details(finding)})."
    text = f"For {finding.name}, nothing was clear {where_of(comparison)} ({details(finding)})."
    if len(comparison.sides) == 1:
        verdict = f"the share of {finding.name} did not clearly change"
        text = f"{opening_of(comparison)}, {verdict} ({details(finding)})."
    if finding.p_value < SIGNIFICANCE and not comparison.is_curve:
        text += " The interval excludes 1, but among so many tests that may be chance."
    return text


def opening(finding: Finding) -> str:
    """An interaction's own opening needs its two lines of shares to follow."""
    comparison = finding.comparison
    if len(comparison.sides) > 1 and not _two_lines(finding):
        return capitalised(where_of(comparison))
    return opening_of(comparison)


def caveat(finding: Finding) -> str:
    """Whether it may be other types that moved."""
    if finding.made_room_for:
        return f"It may only have made room for {joined(list(map(in_words, finding.made_room_for)), 3)}."
    if not (fold := finding.against_typical) or not (finding.is_clear or fold.is_clear):
        return ""
    if finding.is_own_change:
        return f"That held against the typical type ({statistics(fold)})."
    if finding.is_clear and finding.may_reflect_others:
        return f"{sentence(fold)} So the share may have moved only because other types did."
    return sentence(fold)


def lost_without(finding: Finding) -> str:
    donors = [each.donor for each in finding.losses]
    if len(donors) > MOST_DONORS:
        return f"donor {donors[0]} or any one of {len(donors) - 1} others"
    return f"donor {joined(donors, word='or')}"


def stability(finding: Finding, donors: int) -> str:
    """For a table. Nothing is said of a donor that was not tried."""
    if finding.losses:
        worst = finding.losses[0].q_value
        then = "no test is left" if math.isnan(worst) else numbers.stated(finding.letter, worst, finding.fdr)
        return (
            f"not clear without {lost_without(finding)} ({'at worst, ' if finding.losses[1:] else ''}{then})"
        )
    if finding.tried == donors:
        return "clear without any one donor"
    return (
        f"clear without each donor that was tried ({finding.tried:,} of {donors:,})" if finding.tried else ""
    )
