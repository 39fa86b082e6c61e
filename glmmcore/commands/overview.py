"""The study in a few lines, for a biologist to hold against the lab book."""

from collections.abc import Iterator

from glmmcore.abundance.checks.kinds import EMPTY_DONORS
from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.cohort import FILTERED
from glmmcore.abundance.study import DONOR, LABEL, Covariate, Study
from glmmcore.abundance.testing.outcomes import resolve_outcomes
from glmmcore.commands.interview import wrapped
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import listed

MOST_LINES = 8  # of what was left out


def overview(study: Study, config: Config, left_out: list[str], embedding: str | None = None) -> str:
    """`left_out` has the columns and rows that were, to which the cohort's own losses are added.

    `embedding` is given where neighbourhoods are tested in place of cell types.
    """
    used, names, covariates = study.stages[-1], study.names, study.covariates
    outcomes = resolve_outcomes(study, config["outcomes"])
    types = [each.name for each in outcomes] if study.gates else list(study.cells[LABEL].cat.categories)
    tested = {"Gates" if study.gates else "Cell types": [f"{len(types):,}: {listed(types, 6)}"]}
    why_unknown = "the gates overlap" if study.has_cell_counts else "the rows are sums"
    rows = {
        "Donors": [f"{used['donors']:,}, from {names['donor']!r}{_groups(study)}"],
        "Samples": [
            f"{used['samples']:,}" + (f", from {names['sample']!r}" if names["sample"] else ", one a donor")
        ],
        **({"Cell states": [f"neighbourhoods in {embedding}"]} if embedding else tested),
        "Cells": [f"{used['cells']:,}" if study.has_total else f"not known, as {why_unknown}"],
        **({"Genes": ["tested within each type"]} if "genes" in config else {}),
        "Question": [_question(covariates[0]) if covariates else "none"],
        "Allowing for": [
            listed([*(each.column for each in covariates[1:]), *study.batches]) or "nothing else"
        ],
        "Left out": [*left_out, *_losses(study)] or ["nothing"],
    }
    if len(lost := rows["Left out"]) > MOST_LINES:
        rows["Left out"] = [*lost[: MOST_LINES - 1], f"more, for {len(lost) - MOST_LINES + 1} other reasons"]
    lines = [
        wrapped(text, f"  {'' if at else label:14}")
        for label, texts in rows.items()
        for at, text in enumerate(texts)
    ]
    return "\n".join(["The study, as it will be analysed:", *lines])


def _groups(study: Study) -> str:
    if not study.covariates or not study.covariates[0].levels:
        return ""
    question = study.covariates[0]
    sizes = study.cells.groupby(question.column, observed=True)[DONOR].nunique()
    groups = ", ".join(f"{size:,} {level}" for level, size in sizes[:12].items()) + ", and more" * (
        len(sizes) > 12
    )
    return f": {groups}" if question.varies_by == "donor" else f", some or all in several groups: {groups}"


def _question(covariate: Covariate) -> str:
    if not covariate.levels:
        return f"the trend with {covariate.column!r}"
    return f"{covariate.column!r}: {listed(covariate.levels[1:], 6)} against {covariate.levels[0]!r}"


def _losses(study: Study) -> Iterator[str]:
    """A donor that a filter only trimmed is named beside the reason that took the rest of it."""
    for doubt in study.doubts:
        if doubt.kind == EMPTY_DONORS:
            yield f"every count is 0: {counted(len(doubt.values), 'donor')} ({listed(doubt.values, 6)})"
    lost = study.exclusions[study.exclusions["cells"] > 0]
    gone = lost[lost["donor"].isin(study.donors.loc[~study.donors["kept"], "donor"])]
    last = gone.sort_values("code", key=lambda codes: codes != FILTERED).drop_duplicates("donor", keep="last")
    for reason, rows in lost.groupby("reason"):
        amount = counted(rows["cells"].sum(), "cell") if study.has_total else "cells"
        donors = sorted(last.loc[last["reason"] == reason, "donor"])
        if donors and not str(reason).startswith(f"filter: {study.names['donor']} is"):
            amount = f"{counted(len(donors), 'donor')} ({listed(donors, 6)}), {amount}"
        elif samples := [each for each in rows["sample"].unique() if each]:
            amount += f" in {listed(samples, 3)}"
        yield f"{str(reason).replace('filter: ', '')}: {amount}"
    if not study.has_total:
        holders = {gate.parent for gate in study.gates.values()}
        alone = [
            gate.name for name, gate in study.gates.items() if gate.parent is None and name not in holders
        ]
        yield from [f"no parent was counted: {listed(alone, 3)}"] if alone else []
