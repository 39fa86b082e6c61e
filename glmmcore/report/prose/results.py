"""The results paragraph, for a manuscript."""

import math
from typing import Any

import pandas as pd

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.abundance.fitting.reasons import NO_MAJORITY
from glmmcore.abundance.study import SAMPLE
from glmmcore.reading.text.spelling import counted
from glmmcore.report.prose import numbers
from glmmcore.report.prose.shares import detectable, shares_behind, size_of
from glmmcore.report.prose.trust import Trust, joined, sample_name
from glmmcore.report.prose.wording import condition, evidence, odds_words, per_step, term_labels, type_name

MOST_TERMS, MOST_TYPES = 6, 4  # that are spelled out; the rest are counted


def results_paragraph(analysis: Analysis, trust: Trust) -> str:
    study, found = analysis.study, analysis.findings
    used, outcomes = study.stages[-1], analysis.outcomes
    what = (
        f"the share of {outcomes[0].name}"
        if len(outcomes) == 1
        else f"{len(outcomes)} gates, each as a share of its parent,"
        if analysis.is_of_parents
        else f"the shares of {len(outcomes)} cell types"
    )
    samples = f"{counted(used['samples'], 'sample')} from " if SAMPLE in study.cells else ""
    sentences = ["The cell labels behind these results are simulated."] if study.simulated else []
    cells = f" ({used['cells']:,} cells)" if study.has_total else ""
    sentences.append(f"We analysed {what} in {samples}{counted(used['donors'], 'donor')}{cells}.")

    of_shares = found[found["table"] == "estimates"]
    ranked = list(dict.fromkeys([*of_shares["term"], *analysis.effect_names]))
    shown = [term for term in analysis.effect_names if term in ranked[:MOST_TERMS]]
    sentences += [_of_term(analysis, term, of_shares[of_shares["term"] == term]) for term in shown]
    if rest := ranked[MOST_TERMS:]:
        count = counted(of_shares["term"].isin(rest).sum(), "further clear change")
        sentences.append(f"The tables have {counted(len(rest), 'more comparison')}, with {count}.")
    sentences += [_of_pairs(analysis), _of_fold_changes(analysis), trust.tally()]
    if names := [sample_name(each) for each in trust.outliers]:
        verb = (
            "was an outlier in composition, and was"
            if len(names) == 1
            else "were outliers in composition, and were"
        )
        sentences.append(
            f"{'Sample' if len(names) == 1 else 'Samples'} {joined(names, MOST_TYPES)} {verb} kept."
        )
    return " ".join(filter(None, sentences))


def _opening(analysis: Analysis, name: str) -> str:
    if (term := analysis.term_of.get(name)) is None:
        return f"In the contrast “{name}”"
    if len(term.parts) > 1:
        return f"For the interaction {term_labels(analysis)[name]}"
    [(covariate, level)] = term.parts
    if level is None:
        return f"With higher {covariate.name}{condition(analysis, term)}"

    def sized(each: str) -> str:
        groups = analysis.groups[
            (analysis.groups["covariate"] == covariate.column) & (analysis.groups["level"] == each)
        ]
        return (
            f"{each} ({size_of(covariate, groups.loc[groups['samples'].idxmax()])})" if len(groups) else each
        )

    levels = f"{sized(level)} rather than {sized(covariate.levels[0])}"
    return f"Where {covariate.name} was {levels}{condition(analysis, term)}"


def _of_term(analysis: Analysis, name: str, found: pd.DataFrame) -> str:
    term, opening = analysis.term_of.get(name), _opening(analysis, name)
    tested = list(
        analysis.estimates[analysis.estimates["term"] == name].dropna(subset="p_value").itertuples()
    )

    def details(row: Any) -> str:
        parts = shares_behind(analysis, row.outcome, name), odds_words(row, term), evidence(analysis, row)
        return f"{type_name(row.outcome)} ({'; '.join(filter(None, parts))})"

    if not tested:
        return f"{opening}, nothing could be tested."
    if found.empty:
        sizes = pd.Series([detectable(row) for row in tested]).dropna()
        subject = (
            f"the share of {details(tested[0])} did not differ clearly"
            if len(tested) == 1
            else f"none of {len(tested)} types differed clearly"
        )
        if sizes.empty:
            return f"{opening}, {subject}."
        size = numbers.odds_ratio(sizes.median(), sizes.median()) + per_step(term)
        size += " for the median type" * (len(tested) > 1)
        power = f"80% power at p < {SIGNIFICANCE}"
        return f"{opening}, {subject}; the study had {power} for an odds ratio of {size}."
    is_simple, clauses = term is not None and len(term.parts) == 1, []
    for word, rows in (
        ("higher", found[found["estimate"] > 0]),
        ("lower", found[found["estimate"] < 0]),
        ("different", found[found["estimate"].isna()]),
    ):
        if len(rows):
            named = [*map(details, rows[:MOST_TYPES].itertuples()), *rows["outcome"][MOST_TYPES:]]
            clauses.append(f"{word} for {joined(named, MOST_TYPES, 'other type')}")
    return f"{opening}, {'the share was' if is_simple else 'the odds were'} {', and '.join(clauses)}."


def _of_pairs(analysis: Analysis) -> str:
    references = {each.column: each.levels[0] for each in analysis.study.covariates if each.levels}
    others = analysis.pairs[analysis.pairs["against"] != analysis.pairs["covariate"].map(references)].dropna(
        subset="p_value"
    )
    if others.empty:
        return ""
    clear = others[others["q_value"] < SIGNIFICANCE].sort_values("p_value")
    named = [
        f"{type_name(row.outcome)} {'higher' if row.estimate > 0 else 'lower'} in {row.level} "
        f"than in {row.against}"
        for row in clear.itertuples()
    ]
    tests, which = counted(len(others), "test"), f": {joined(named, MOST_TYPES)}" if named else ""
    return f"Of {tests} between other pairs of levels, {len(clear) or 'none'} had q < {SIGNIFICANCE}{which}."


def _of_fold_changes(analysis: Analysis) -> str:
    folds, found = analysis.fold_change_of, analysis.findings
    if not folds or found.empty:
        return ""
    of_shares, labels = list(found[found["table"] == "estimates"].itertuples()), term_labels(analysis)
    own = [folds.get((row.outcome, row.term)) for row in of_shares]
    agreeing = sum(
        bool(fold and fold.q_value < SIGNIFICANCE and math.copysign(1, row.estimate) * fold.estimate > 0)
        for row, fold in zip(of_shares, own, strict=True)
    )
    sentences = []
    if of_shares:
        rest = "; the rest may reflect changes in other types" * (agreeing < len(of_shares))
        sentences.append(
            f"Because shares are relative, we also compared each type with the typical type, which supported "
            f"{agreeing or 'none'} of the {counted(len(of_shares), 'change')} in share{rest}."
        )
    named = [
        f"{type_name(row.outcome)} ({labels[row.term]}; fold change "
        f"{numbers.odds_ratio(row.estimate, row.upper - row.lower)}; {evidence(analysis, row)})"
        for row in found[found["table"] == "fold_changes"].itertuples()
    ]
    if named:
        which = joined(named, MOST_TYPES, "other case")
        sentences.append(
            f"Against the typical type, though not in share, there was a clear change in {which}."
        )
    if NO_MAJORITY.code in analysis.reason_codes:
        sentences.append(
            "Such comparisons assume that most types do not change, and the data spoke against that."
        )
    return " ".join(sentences)
