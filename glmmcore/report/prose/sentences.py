"""The sentences that an answer is made of. Each is empty where it has nothing to say."""

import math
from collections import Counter, defaultdict

import numpy as np

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.study import DONOR, LABEL, SAMPLE, unit_columns
from glmmcore.abundance.testing.outcomes import ALL_CELLS
from glmmcore.abundance.testing.reasons import TOO_FEW_CELLS
from glmmcore.reading.text.spelling import counted, in_words
from glmmcore.report.prose import numbers, wording
from glmmcore.report.prose.comparisons import capitalised, level_name, opening_of, where_of
from glmmcore.report.prose.findings import Finding, Findings, type_name
from glmmcore.report.prose.trust import outliers, sample_name
from glmmcore.report.prose.wording import joined

MOST_NAMED = 4  # in one list
WIDEST = 10  # a fold change beyond which an interval rules out nothing of use
MOST_SIZED = 3  # levels whose sizes are given


def subject(analysis: Analysis) -> str:
    outcomes, tree = analysis.outcomes, analysis.study.lineages
    if not analysis.study.has_labels:
        return "the abundance of cell states"
    if tree:
        lineages = len({each.parent for each in tree.values()} - {None})
        labels = len({label for each in tree.values() for label in each.labels})
        return f"{counted(labels, 'cell type')} and their {counted(lineages, 'lineage')}"
    if len(outcomes) == 1:
        return f"the share of {in_words(outcomes[0].name)}"
    return f"{len(outcomes)} {'gates' if analysis.is_of_parents else 'cell types'}"


def design(analysis: Analysis, sized: int = MOST_SIZED) -> str:
    """It names what was adjusted for, and nothing after it does."""
    study, used, asked = analysis.study, analysis.study.stages[-1], analysis.study.asked
    samples = f"{counted(used['samples'], 'sample')} from " if SAMPLE in study.cells else ""
    cohort, names = f"{samples}{counted(used['donors'], 'donor')}", joined([each.name for each in asked], 6)
    what = subject(analysis)
    if study.lineages or (analysis.is_of_parents and len(analysis.outcomes) > 1):
        what += ", each as a share of its parent,"
    if not asked:
        return f"We analysed {what} in {cohort}. The model had no covariates, so nothing was compared."
    if len(asked) == 1 and 0 < len(asked[0].levels) <= sized and asked[0].varies_by != "cell":
        [covariate], is_of_donors = asked, asked[0].varies_by == "donor"
        units = study.cells.drop_duplicates([DONOR] if is_of_donors else unit_columns(study.cells))
        sizes, noun = units[covariate.column].value_counts(), "donor" if is_of_donors else "sample"
        groups = [
            f"{in_words(each)}: {counted(sizes[each], noun) if samples and not at else sizes[each]}"
            for at, each in enumerate(covariate.shown_levels)
        ]
        cohort += f" ({'; '.join(groups)})"
    adjusted = [each.name for each in study.covariates if each not in asked] + list(
        map(in_words, study.batches)
    )
    text = (
        f"compared {what} by {names}" if any(each.levels for each in asked) else f"related {what} to {names}"
    )
    if len(asked) > 1:
        cohort += ", in one model"
    if adjusted:
        cohort += f"{' that also adjusts' if len(asked) > 1 else ', adjusting'} for {joined(adjusted, 8)}"
    text = f"We {text} in {cohort}."
    unfitted = [each for each in analysis.outcomes if each.name not in analysis.fitted]
    if not unfitted or study.lineages or not study.has_labels:
        return text
    which = f"{numbers.spelled(len(unfitted)) if analysis.fitted else 'any'} of them"
    if len(unfitted) == 1:
        which = type_name(unfitted[0].name)
    rows = analysis.comparison_rows
    too_few = set(rows.loc[rows["codes"].str.split().map(lambda codes: TOO_FEW_CELLS in codes), "outcome"])
    if all(outcome.name in too_few for outcome in unfitted):
        return f"{text} There were too few cells to test {which}."
    return f"{text} The model could not be fitted to {which}."


def overall(analysis: Analysis, named: int = MOST_NAMED) -> str:
    rows = analysis.overall[analysis.overall["within"] == ALL_CELLS].dropna(subset="p_value")
    asked, labels = analysis.regressors.asked, analysis.study.cells[LABEL].nunique()
    if rows.empty:
        return ""
    what = "Overall composition"
    if not analysis.study.tree and len(analysis.outcomes) < labels:
        what += f", over all {labels} labels,"
    if len(rows) == len(asked) == 1:
        p_value, is_number = rows["p_value"].iloc[0], not analysis.study.asked[0].levels
        did, do = ("changed", "change") if is_number else ("differed", "differ")
        verdict = did if p_value < SIGNIFICANCE else f"did not clearly {do}"
        return f"{what} {verdict} ({numbers.stated('p', p_value)})."

    def cause(factor: str, p_value: float) -> str:
        names = joined([each.name for each in asked[factor]])
        if len(asked[factor]) > 1:
            names = f"the interaction of {names}"
        return f"{names} ({numbers.stated('p', p_value)})"

    causes = [(row.p_value < SIGNIFICANCE, cause(row.covariate, row.p_value)) for row in rows.itertuples()]
    first, rest = (
        [text for is_clear, text in causes if (is_clear == causes[0][0]) == side] for side in (True, False)
    )
    if causes[0][0]:
        more = f", but not clearly on {joined(rest, named, word='or')}" if rest else ""
        return f"{what} depended on {joined(first, named)}{more}."
    more = f", but did on {joined(rest, named)}" if rest else ""
    return f"{what} did not clearly depend on {joined(first, named, word='or')}{more}."


def changes(shown: list[Finding]) -> list[str]:
    """A sentence for each comparison, in the order of its first finding, or two where there are many."""
    together, sentences = defaultdict(list), []
    for each in shown:
        together[each.comparison.term, wording.opening(each)].append(each)
    for (_, opening), own in together.items():
        size = 3 if len(own) == 3 else 2
        for start in range(0, len(own), size):
            *first, last = (wording.clause(each, not at) for at, each in enumerate(own[start : start + size]))
            clauses = ", ".join([*first, f"and {last}"]) if first else last
            sentences.append(f"{'In the same comparison' if start else opening}, {clauses}.")
    return sentences


def _names(findings: list[Finding], named: int) -> str:
    return joined(list(dict.fromkeys(each.name for each in findings)), named)


def _the_changes(own: list[Finding], findings: Findings, named: int) -> str:
    """A type with several findings is named with its comparison."""
    phrases = []
    for is_interaction, noun, word in ((True, "interaction", "for"), (False, "change", "in")):
        rivals = [
            finding for finding in findings.leading if len(finding.comparison.sides) > 1 or not is_interaction
        ]
        times = Counter(each.outcome for each in rivals)
        names = [
            f"{each.name} {where_of(each.comparison)}" if times[each.outcome] > 1 else each.name
            for each in own
            if (len(each.comparison.sides) > 1) == is_interaction
        ]
        if names:
            phrases.append(f"the {noun}{'s' if len(names) > 1 else ''} {word} {joined(names, named)}")
    return joined(phrases)


def _by_direction(own: list[Finding], findings: Findings, named: int) -> str:
    """Directions are given only of one simple comparison. In several, a type may go both ways."""
    comparison = own[0].comparison
    if any(each.comparison is not comparison or wording.direction(each) == "change" for each in own):
        return f", in {_names(own, named)}"
    sides = {noun: [each for each in own if wording.direction(each) == noun] for noun in ("rise", "fall")}
    lists = [
        f"{f'{noun}s' if len(side) > 1 else f'a {noun}'} in {_names(side, named)}"
        for noun, side in sides.items()
        if side
    ]
    is_only = all(each.comparison is comparison for each in findings.leading)
    return f"{'' if is_only else f' {where_of(comparison)}'}: {', and '.join(lists)}"


def remainder(findings: Findings, shown: int, named: int = MOST_NAMED) -> str:
    """The clear changes after the first so many."""
    rest, sentences = findings.leading[shown:], []
    if len(rest) == 1:
        sentences.append(f"{'One more' if shown else 'One'} change was clear: {wording.claim(rest[0])}.")
    elif rest:
        count = f"{'Another' if shown else 'In all,'} {numbers.spelled(len(rest))}"
        sentences.append(
            f"{count} changes were clear{_by_direction(rest, findings, named)} (supplementary table)."
        )
    if findings.followers:
        sentences.append(_of_followers(findings, named))
    return " ".join(sentences)


def _of_followers(findings: Findings, named: int) -> str:
    """Those of one comparison by name, since a type may follow in one comparison and lead in another."""
    comparison = findings.followers[0].comparison
    followers = [finding for finding in findings.followers if finding.comparison.key == comparison.key]
    leaders = list(dict.fromkeys(in_words(name) for finding in followers for name in finding.made_room_for))
    opening = f"{opening_of(comparison)}, the" if len(findings.analysis.question) > 1 else "The"
    text = f"{opening} opposite change in {_names(followers, named)} may only reflect that in "
    text += joined(leaders, named)
    if rest := len(findings.followers) - len(followers):
        text += f", and {numbers.spelled(rest)} more may likewise follow in other comparisons"
    return f"{text}."


def unclear(findings: Findings, named: int = MOST_NAMED) -> list[str]:
    """Where nothing is clear, the intervals say what is ruled out."""
    asked = findings.asked
    if not asked:
        return (
            ["Nothing could be tested, for the reasons in the tables."] if findings.analysis.question else []
        )
    if len({each.outcome for each in asked}) == 1:
        return [wording.sentence(each) for each in asked if not each.is_clear][:named]
    noun = (
        "type or lineage" if findings.of_lineages else "gate" if findings.analysis.is_of_parents else "type"
    )
    if findings.leading:
        return [_of_quiet(findings, noun)]
    first = (_leading_interaction(findings) or asked)[0].comparison
    return [
        f"No single {noun} clearly changed in share.",
        _borderline(findings.borderline, named),
        _ruled_out([each for each in asked if each.comparison is first], len(asked)),
    ]


def _borderline(borderline: list[Finding], named: int) -> str:
    if not borderline:
        return ""
    comparison, spelled = borderline[0].comparison, max(named // 2, 1)
    is_one = len(comparison.sides) < 2 and all(finding.comparison is comparison for finding in borderline)
    cases = [
        f"{wording.claim(finding, not is_one)} ({wording.details(finding)})"
        for finding in borderline[:spelled]
    ]
    if len(rest := borderline[spelled:]) == 1:
        cases.append(f"{wording.claim(rest[0], not is_one)} ({wording.evidence(rest[0])})")
    elif rest:
        cases.append(f"changes in {_names(rest, named)}")
    opening = f"{opening_of(comparison)}, the" if is_one else "The"
    return f"{opening} evidence was borderline for {joined(cases)}."


def _leading_interaction(findings: Findings) -> list[Finding]:
    """Its findings, clear or not, if the question is an interaction."""
    factor, covariates = next(iter(findings.analysis.regressors.asked.items()), ("", []))
    return [each for each in findings.asked if each.comparison.factor == factor and len(covariates) > 1]


def of_no_interaction(findings: Findings) -> str:
    """It comes before any other finding, since it is the answer."""
    own = _leading_interaction(findings)
    if not own or not findings.leading or any(each.is_clear for each in own):
        return ""
    return "The interaction was not clear for any single type."


def _of_quiet(findings: Findings, noun: str) -> str:
    """The comparisons without a finding, where others have one."""
    told = {each.comparison for each in findings.asked if each.is_clear}
    told |= {each.comparison for each in _leading_interaction(findings)}
    quiet = [each for each in dict.fromkeys(own.comparison for own in findings.asked) if each not in told]
    if not quiet:
        return ""
    factors, asked = {each.factor for each in told}, findings.analysis.regressors.asked
    places = [
        where_of(each)
        if each.factor in factors or len(each.sides) != 1
        else f"with {asked[each.factor][0].name}"
        for each in quiet
    ]
    where, others = joined(list(dict.fromkeys(places)), word="or"), f"other {numbers.spelled(len(quiet))}"
    if len(set(places)) > 2:
        where = f"in the {others} comparisons"
    if (
        {comparison.factor for comparison in quiet} == factors
        and len(factors) == len(quiet[0].sides) == 1
        and not quiet[0].sides[0].covariate.pairs
    ):
        covariate = quiet[0].sides[0].covariate
        where = f"in the {others} groups" if len(quiet) > 2 else where
        reference = level_name(covariate, covariate.levels[0])
        return f"{capitalised(where)}, no share clearly differed from that in {reference}."
    return f"No {noun} clearly changed in share {where}."


def _ruled_out(own: list[Finding], tested: int) -> str:
    reaches = np.sort([max(-each.lower, each.upper) for each in own])
    reach, comparison = reaches[(len(own) - 1) // 2], own[0].comparison
    if comparison.is_curve:
        return ""
    if not 0 < reach < math.log(WIDEST):
        return f"Most intervals allow more than a {WIDEST}-fold change in the odds."
    # Rounded outwards, so that the bound holds as it is printed.
    digits = 1 - math.floor(math.log10(math.expm1(reach)))
    bound = math.ceil(math.exp(reach) * 10**digits) / 10**digits
    count, where = int((reaches <= math.log(bound)).sum()), where_of(comparison) if len(own) < tested else ""
    limit = " ".join(filter(None, [f"{bound:.10g}-fold", comparison.step, where]))
    some = f"{count if count < len(own) else 'each'} of the {len(own)} tested"
    return f"For {some}, the 95% CI rules out a change in the odds beyond {limit}."


def _no_typical(findings: Findings) -> str:
    split = {where_of(finding.comparison): 0 for finding in findings.leading if finding.has_no_typical}
    if not split:
        return ""
    is_all = all(each.has_no_typical for each in findings.leading)
    where = "" if is_all else f" {joined(list(split), 2, 'other comparison')}"
    return f"Too many types changed{where} to tell which grew and which only made room."


def of_typical(findings: Findings, shown: list[Finding], named: int) -> str:
    """A comparison that the data reject is mentioned once, and nothing is claimed from it."""
    compared = [each for each in shown if each.against_typical]
    verdicts = {
        "held": [finding for finding in compared if finding.is_own_change],
        "may only reflect changes in other types": [
            finding for finding in compared if finding.may_reflect_others
        ],
        "did not clearly hold": [
            finding for finding in compared if not (finding.is_own_change or finding.may_reflect_others)
        ],
    }
    clauses = [
        f"{_the_changes(own, findings, max(named, 3))} {verdict}" for verdict, own in verdicts.items() if own
    ]
    links = ["Against the typical cell type, ", ", while ", ", and "]
    text = "".join(link + clause for link, clause in zip(links, clauses, strict=False))
    text += "." if clauses else ""
    measure = "By that measure" if clauses else "Against the typical cell type"
    return " ".join(filter(None, [text, _of_others(findings, named, measure), _no_typical(findings)]))


def _of_others(findings: Findings, named: int, measure: str) -> str:
    if not (others := findings.others):
        return ""
    has_many_terms = len({each.comparison.term for each in findings.asked}) > 1
    verbs = {"rise": "rose", "fall": "fell", "change": "changed"}
    cases = [f"{each.name} {verbs[wording.direction(each)]}" for each in others]
    if has_many_terms:
        cases = [f"{case} {where_of(each.comparison)}" for case, each in zip(cases, others, strict=True)]
    if len(others) == 1:
        cases[0] += f" ({wording.statistics(others[0])})"
    if len(others) > (2 if has_many_terms else named):
        # By name alone, a type could be taken for the one whose share changed in another comparison.
        places = list(dict.fromkeys(where_of(each.comparison) for each in others))
        where = joined(places, 2, "other comparison") if has_many_terms else f"in {_names(others, named)}"
        cases = [f"there were {numbers.spelled(len(others))} clear changes {where}"]
    if findings.of_lineages:
        return f"As a share of all cells, though not of its parent, {joined(cases)}."
    return f"{measure}, though not in share, {joined(cases)}."


def of_donors(findings: Findings, named: int = MOST_NAMED) -> str:
    """It names each finding that fell, and the donor."""
    refitted = [each for each in findings.leading if each.tried]
    if not refitted:
        return ""
    fragile, tried = [each for each in refitted if each.losses], min(each.tried for each in refitted)
    is_whole = tried == findings.donors and len(refitted) == len(findings.leading)
    limit = "" if is_whole else f" Only {tried:,} of the {findings.donors:,} donors were tried."
    if not fragile:
        text = "No finding depended on" if len(refitted) > 1 else "This finding did not depend on"
        return f"{text} {'a single donor' if is_whole else 'one of its most supportive donors'}.{limit}"
    by_donors = defaultdict(list)
    for each in fragile:
        by_donors[wording.lost_without(each)].append(each)
    (donors, first), *rest = shown = list(by_donors.items())[: max(named - 1, 1)]
    text = capitalised(_the_changes(first, findings, named))
    text += f" {'were' if first[1:] else 'was'} no longer clear without {donors}"
    for donors, own in rest:
        text += f", nor {_the_changes(own, findings, named)} without {donors}"
    if more := len(fragile) - sum(len(own) for _, own in shown):
        text += f"; {numbers.spelled_with(more, 'more finding')} also depended on one donor"
    return f"{text}.{limit}"


def of_outliers(analysis: Analysis, named: int) -> str:
    if not (names := [sample_name(analysis, each) for each in outliers(analysis)]):
        return ""
    if len(names) == 1:
        return f"Sample {names[0]} was an outlier in composition, and was kept."
    if len(names) > named:
        return f"Outliers in composition ({len(names)} samples) were kept."
    return f"Samples {joined(names)} were outliers in composition, and were kept."
