"""What `init` can do about each doubt that the checks of the design raise."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.nesting import find_nesting
from glmmcore.abundance.config import check_config, settings
from glmmcore.abundance.prepare.cohort import select_cohort
from glmmcore.abundance.prepare.gather import gather
from glmmcore.abundance.study import Doubt, group_codes
from glmmcore.commands.draft import Draft, examples, is_constant
from glmmcore.commands.interview import Interview
from glmmcore.commands.question import Choice, Chooser, missing_spellings, tells_samples_apart
from glmmcore.commands.sample_names import ALIKE
from glmmcore.commands.survey import Given, Survey
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import listed, numbers_of

POOLED = "pooled"
Readings = dict[str, Draft]  # by their words, the likeliest first


def settle(draft: Draft, found: Survey, given: Given, interview: Interview) -> tuple[Draft, Choice]:
    """Revise the draft, one doubt at a time, until each has been mended or let stand."""
    heard: set[tuple[str, str]] = set()
    chooser = Chooser(draft, found, given)
    # A panel, or a sort gate, explains the most, and must not become the question.
    likeliest = chooser.candidates[:1]
    if not given.compare and likeliest and likeliest != chooser.controlled[:1]:
        nothing = Choice({}, {}, {}, [])
        # Normal tissue looks as if it were sorted from its tumour, so here a name must decide.
        may_be_sort = not chooser.has_clear_question and given.reference is None
        may_be_sort = may_be_sort and not vocabulary.ranked(likeliest, vocabulary.QUESTION)
        for doubt in _doubts(draft, nothing, found):
            if doubt.kind == kinds.PANELS or (
                may_be_sort and doubt.kind == kinds.EXPLAINS_COMPOSITION and doubt.values
            ):
                heard.add((doubt.kind, doubt.column))
                draft = interview.choose(*_readings(doubt, draft, chooser, nothing, given))
    draft = replace(draft, question=Chooser(draft, found, given).ask(interview))
    while True:
        chooser = Chooser(draft, found, given)
        choice, before = chooser.choose(), draft
        for doubt in chain(_doubts(draft, choice, found), _pooled(chooser, choice, heard)):
            if (doubt.kind, doubt.column) not in heard and draft is before:
                heard.add((doubt.kind, doubt.column))
                draft = interview.choose(*_readings(doubt, draft, chooser, choice, given))
        if draft is before:
            return draft, choice


def _pooled(chooser: Chooser, choice: Choice, heard: set[tuple[str, str]]) -> Iterator[Doubt]:
    """A doubt for the likeliest column that tells apart samples which the model takes as alike."""
    draft = chooser.draft
    known = [*draft.donors, *choice.on, *draft.panels]
    for name in chooser.candidates:
        if tells_samples_apart(draft, name) and not is_constant(draft.frame, known, name):
            if (kinds.EXPLAINS_COMPOSITION, name) not in heard and name not in (
                *draft.left_off,
                *choice.batches,
            ):
                evidence = f"{name!r} ({examples(draft.frame[name])}) tells a donor's samples apart."
                yield Doubt(POOLED, name, evidence, "")
            return


def _doubts(draft: Draft, choice: Choice, found: Survey) -> list[Doubt]:
    """The workflow's own checks, on the columns that are already in memory."""
    if not (draft.cell_type or draft.cell_types) or (draft.is_of_sums and not draft.count):
        return []
    keys = {
        "donor": draft.donors,
        "sample": draft.sample or None,
        "cell_type": draft.cell_type,
        "count": draft.count,
        "cell_types": list(draft.cell_types) or None,
        "parents": draft.parents,
        "covariates": list(choice.on),
        "batch": choice.batches,
        "missing": missing_spellings(draft, choice),
    }
    config = check_config(keys, required=())
    idle = {*draft.other_cell_types, found.row_names} - {*draft.unit, None}
    frame = draft.frame.drop(columns=list(idle)).reset_index(drop=True)
    study = gather([Source(found.name, data=frame)], settings.for_reading(config))
    return select_cohort(study, settings.for_cohort(config) | {"adds_all_types": False}).doubts


def _readings(
    doubt: Doubt, draft: Draft, chooser: Chooser, choice: Choice, given: Given
) -> tuple[str, Readings]:
    name, values = doubt.column, listed(doubt.values)
    if doubt.kind in (kinds.EXPLAINS_COMPOSITION, POOLED):
        return _driver(doubt, draft, chooser, given, list(choice.on))
    match doubt.kind:
        case kinds.NOT_A_CELL_TYPE:
            readings = {"no cell type, and left out": _without_types(draft, doubt.values)}
            readings |= {} if doubt.is_sure else {"counts of cells like the others": draft}
            return f"{doubt.evidence} What {'are they' if doubt.values[1:] else 'is it'}?", readings
        case kinds.NESTED_GATES:
            return _gates(doubt, draft)
        case kinds.DENOMINATOR if draft.cell_types or doubt.values:
            return _denominator(doubt, draft)
        case kinds.PANELS if name != given.compare and name not in draft.panels:
            return _panels(doubt, draft)
        case kinds.SUMMARY_ROW:
            return "", {"": draft.filtered(name, "drop", doubt.values)}
        case kinds.UNASSIGNED_ID:
            return nobody_readings(draft, name, doubt.values)
        case kinds.REUSED_ID if name not in draft.donors:
            return _reused(doubt, draft)
        case kinds.LOST_DONORS if name not in (next(iter(choice.on), None), *given.names):
            off = replace(draft, left_off={**draft.left_off, name: f"It is not known for {values}."})
            readings = {
                f"adjust for it, without those {len(doubt.values)}": draft,
                "keep every donor, and do not adjust for it": off,
            }
            return f"{doubt.evidence} Which matters more?", readings
        case kinds.CLUSTERED_DONORS:
            return _nested(doubt, draft, chooser, given, list(choice.on))
    return "", {"": draft}


def nobody_readings(draft: Draft, column: str, values: list[str]) -> tuple[str, Readings]:
    """An odd id is most likely nobody if it is a known word, or lies in several groups."""
    frame, is_odd = draft.frame, draft.frame[column].isin(values)
    spans = any(
        is_constant(frame[~is_odd], [column], name) and not is_constant(frame[is_odd], [column], name)
        for name in frame.columns.difference(list(filter(None, draft.taken)))
    )
    likely = values if spans else vocabulary.ranked(values, vocabulary.NOBODY)
    readings = {
        "like the others": draft,
        f"nobody, so leave out {listed(values)}": draft.filtered(column, "drop", values),
    }
    if likely:
        readings = {
            f"nobody, so leave out {listed(likely)}": draft.filtered(column, "drop", likely)
        } | readings
    ordinary = examples(frame.loc[~is_odd, column])
    return f"{column!r} has {ordinary}. What about {listed(values)}?", readings


def _without_types(draft: Draft, names: list[str]) -> Draft:
    if draft.cell_type:
        return draft.filtered(draft.cell_type, "drop", names)
    left_off = {**draft.left_off, **dict.fromkeys(names, "It holds whole numbers, but is no cell type.")}
    return replace(
        draft, cell_types=[each for each in draft.cell_types if each not in names], left_off=left_off
    )


def _gates(doubt: Doubt, draft: Draft) -> tuple[str, Readings]:
    parents, guessed = doubt.parents, doubt.values
    if draft.cell_types:  # staining controls are not analysed, but show best which gate empties with which
        counts = pd.DataFrame({name: numbers_of(draft.frame[name].values) for name in draft.cell_types})
        if (nesting := find_nesting(counts)) and nesting.parents.keys() >= parents.keys():
            parents, guessed = nesting.parents, nesting.guessed
    guesses = ", ".join(f"{gate!r} in {parents[gate]!r}" for gate in guessed[:8])
    words = (
        f"gates, whose counts put {guesses}"
        if guesses
        else "gates, each inside the one that its name extends"
    )
    readings = {words: replace(draft, parents=parents)}
    named = {gate: parent for gate, parent in parents.items() if gate not in guessed}
    if named and guesses:
        readings["gates, but only where one name extends another"] = replace(draft, parents=named)
    if not doubt.is_sure:
        readings["separate cell types, which share no cell"] = draft
    return f"{doubt.evidence} What are the counts?", readings


def _denominator(doubt: Doubt, draft: Draft) -> tuple[str, Readings]:
    name = doubt.column
    gates = list(dict.fromkeys([name, *draft.cell_types])) if draft.cell_types else []
    readings = {
        f"of {name!r}": replace(draft, cell_types=gates, parents=doubt.parents),
        f"of their own sum, without {name!r}": _without_types(draft, [name]),
    }
    if doubt.values:
        readings[f"of the sum of all, since {name!r} is a cell type too"] = draft
    return f"{doubt.evidence} What is each count a share of?", readings


def _panels(doubt: Doubt, draft: Draft) -> tuple[str, Readings]:
    name = doubt.column
    left_off = {**draft.left_off, name: "Its values have cell types of their own, and cannot be compared."}
    readings = {
        f"test each type as a share of the cells with its own {name!r}": replace(
            draft, panels={name: doubt.values}, left_off=left_off
        )
    }
    readings |= {f"analyse only {value!r}": draft.filtered(name, "keep", [value]) for value in doubt.values}
    return f"{doubt.evidence} What should be done?", readings


def _reused(doubt: Doubt, draft: Draft) -> tuple[str, Readings]:
    name, frame = doubt.column, draft.frame
    split = replace(
        draft, donor_with=[*draft.donor_with, name], sample=[each for each in draft.sample if each != name]
    )
    apart, same = {"different individuals, whose ids were used again": split}, {"one individual": draft}
    is_alike = draft.likeness(frame[draft.donor], frame[name]).p_value < ALIKE
    return f"{doubt.evidence} What is such an id?", same | apart if is_alike else apart | same


def _nested(
    doubt: Doubt, draft: Draft, chooser: Chooser, given: Given, covariates: list[str]
) -> tuple[str, Readings]:
    name, frame = doubt.column, draft.frame
    as_donor = replace(
        draft, donor=name, donor_with=(), sample=draft.unit if not draft.sample else draft.sample
    )
    if not is_constant(frame, [name, *as_donor.sample], draft.donor):
        as_donor = replace(as_donor, sample=draft.unit)
    donor = {
        f"the donor, as a patient or a cell line is, and each {draft.donor!r} is a sample of it": as_donor
    }
    batch = {
        "something that donors share, such as a litter or a run": replace(
            draft, batches=[*draft.batches, name]
        )
    }
    trait = _as_covariate(draft, chooser, covariates, name)
    # An individual has one genotype, or else a sample or two in each condition.
    conditions = covariates[:1]
    samples = (group_codes(frame, draft.unit).max() + 1) / (group_codes(frame, [name, *conditions]).max() + 1)
    is_individual = (
        samples <= 2 or any(is_constant(frame, [name], each) for each in conditions) or not conditions
    )
    if vocabulary.is_called(name, (*vocabulary.QUESTION, *vocabulary.ADJUSTMENT)):
        readings = {} if given.compare or given.adjust else trait
        readings = readings or {"nothing to allow for": draft}
    elif (
        given.donor
        or vocabulary.is_called(draft.donor, vocabulary.PERSON)
        or vocabulary.is_called(name, vocabulary.BATCH)
    ):
        readings = batch
    else:
        readings = donor if is_individual else batch
    return f"{doubt.evidence} What is {name!r}?", readings | donor | batch | trait | {
        "nothing to allow for": draft
    }


def _driver(
    doubt: Doubt, draft: Draft, chooser: Chooser, given: Given, covariates: list[str]
) -> tuple[str, Readings]:
    name = doubt.column
    adjusted, ignored = _as_covariate(draft, chooser, covariates, name), {"leave it out of the model": draft}
    # Beside a clear question, a column that was not seen to matter is only offered.
    is_offered = given.compare or given.adjust or (doubt.kind == POOLED and chooser.has_clear_question)
    readings = ignored | adjusted if is_offered else adjusted | ignored
    if doubt.values:
        whole = f"analyse only {doubt.values[0]!r}, which the others seem to be sorted from"
        readings = {whole: draft.filtered(name, "keep", doubt.values)} | readings
    return f"{doubt.evidence} What should be done about {name!r}?", readings


def _as_covariate(draft: Draft, chooser: Chooser, covariates: list[str], name: str) -> Readings:
    """None if the model could not tell it from the others, or would lose donors by it."""
    sample = draft.sample if is_constant(draft.frame, draft.unit, name) else [*draft.sample, name]
    adjusted = replace(draft, sample=sample, allowed_for=[*draft.allowed_for, name])
    if Chooser(adjusted, chooser.found, chooser.given).objection([*covariates, name]):
        return {}
    return {"allow for it as a covariate": adjusted}
