"""Sums up the study in a few lines, for a biologist to compare with the lab book."""

import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.cohort import FILTERED
from glmmcore.abundance.study import DONOR, LABEL, Covariate, Study
from glmmcore.abundance.testing.outcomes import resolve_outcomes
from glmmcore.commands.terminal import wrapped
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import listed

# So that the overview fits on one screen:
MOST_EXCLUSION_LINES = 8
MOST_GROUPS = 12


def overview(study: Study, config: Config, left_out: list[str], embedding: str | None = None) -> str:
    """The text of the overview. `left_out` has a line for any rows or columns that `init` did not use.

    `embedding` is given where neighbourhoods are tested in place of cell types.
    """
    sizes = study.stages[-1]
    outcomes = resolve_outcomes(study, config["outcomes"])
    sample_origin = f"from {study.names['sample']!r}" if study.names["sample"] else "one a donor"
    sections = {
        "Donors": [f"{sizes['donors']:,}, from {study.names['donor']!r}{_donors_by_group(study)}"],
        "Samples": [f"{sizes['samples']:,}, {sample_origin}"],
    }
    if embedding:
        sections["Cell states"] = [f"neighbourhoods in {embedding}"]
    elif study.gates:
        sections["Gates"] = [f"{len(outcomes):,}: {listed([outcome.name for outcome in outcomes], 6)}"]
    else:
        types = list(study.cells[LABEL].cat.categories)
        sections["Cell types"] = [f"{len(types):,}: {listed(types, 6)}"]
    if study.has_total:
        sections["Cells"] = [f"{sizes['cells']:,}"]
    else:
        why = "the gates overlap" if study.has_cell_counts else "the rows are sums"
        sections["Cells"] = [f"not known, as {why}"]
    if "genes" in config:
        sections["Genes"] = ["tested within each type"]
    sections["Question"] = [_describe_question(study.covariates[0]) if study.covariates else "none"]
    adjusted_for = [*(covariate.column for covariate in study.covariates[1:]), *study.batches]
    sections["Allowing for"] = [listed(adjusted_for) or "nothing else"]
    exclusions = [*left_out, *_empty_donors(study), *_excluded_cells(study), *_untested_gates(study)]
    sections["Left out"] = _shortened(exclusions) or ["nothing"]

    lines = ["The study, as it will be analysed:"]
    for heading, texts in sections.items():
        for number, text in enumerate(texts):
            label = heading if number == 0 else ""
            lines.append(wrapped(text, f"  {label:14}"))
    return "\n".join(lines)


def _shortened(exclusions: list[str]) -> list[str]:
    if len(exclusions) <= MOST_EXCLUSION_LINES:
        return exclusions
    shown = exclusions[: MOST_EXCLUSION_LINES - 1]
    return [*shown, f"more, for {len(exclusions) - len(shown)} other reasons"]


def _donors_by_group(study: Study) -> str:
    """The end of the line of donors: how many each group of the question has, if it has groups."""
    if not study.covariates or not study.covariates[0].levels:
        return ""
    question = study.covariates[0]
    sizes = study.cells.groupby(question.column, observed=True)[DONOR].nunique()
    groups = ", ".join(f"{size:,} {level}" for level, size in sizes[:MOST_GROUPS].items())
    if len(sizes) > MOST_GROUPS:
        groups += ", and more"
    return f": {groups}" if question.varies_by == "donor" else f", some or all in several groups: {groups}"


def _describe_question(covariate: Covariate) -> str:
    if not covariate.levels:
        return f"the trend with {covariate.column!r}"
    return f"{covariate.column!r}: {listed(covariate.levels[1:], 6)} against {covariate.levels[0]!r}"


def _empty_donors(study: Study) -> list[str]:
    return [
        f"every count is 0: {counted(len(doubt.values), 'donor')} ({listed(doubt.values, 6)})"
        for doubt in study.doubts
        if doubt.kind == kinds.EMPTY_DONORS
    ]


def _excluded_cells(study: Study) -> list[str]:
    """A line for each reason that cells were left out, with the donors that it cost, or else the samples."""
    exclusions = study.exclusions[study.exclusions["cells"] > 0]
    final_reasons = _final_reasons(study, exclusions)
    lines = []
    for reason, rows in exclusions.groupby("reason"):
        amount = counted(rows["cells"].sum(), "cell") if study.has_total else "cells"
        donors = sorted(final_reasons.loc[final_reasons["reason"] == reason, "donor"])
        samples = [sample for sample in rows["sample"].unique() if sample]
        reason_names_donor = str(reason).startswith(f"filter: {study.names['donor']} is")
        if donors and not reason_names_donor:
            amount = f"{counted(len(donors), 'donor')} ({listed(donors, 6)}), {amount}"
        elif samples:
            amount += f" in {listed(samples, 3)}"
        lines.append(f"{str(reason).replace('filter: ', '')}: {amount}")
    return lines


def _final_reasons(study: Study, exclusions: pd.DataFrame) -> pd.DataFrame:
    """One row of the exclusions for each lost donor, with the reason to report.

    That is a filter only if there is no other reason, since a filter may have dropped only some of its cells.
    """
    lost_donors = study.donors.loc[~study.donors["kept"], "donor"]
    rows = exclusions[exclusions["donor"].isin(lost_donors)]
    filters_first = rows.sort_values("code", key=lambda codes: codes != FILTERED)
    return filters_first.drop_duplicates("donor", keep="last")


def _untested_gates(study: Study) -> list[str]:
    """A line for the gates that have neither a parent nor a child, if there is no total to test them by."""
    if study.has_total:
        return []
    parents = {gate.parent for gate in study.gates.values()}
    alone = [gate.name for key, gate in study.gates.items() if gate.parent is None and key not in parents]
    return [f"no parent was counted: {listed(alone, 3)}"] if alone else []
