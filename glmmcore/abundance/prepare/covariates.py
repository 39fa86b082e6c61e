"""Codes each covariate as numbers or levels, and records how. An `entry` is its item in the config."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.levels import (
    check_default_reference,
    check_lost_levels,
    check_spelling,
    check_varies,
    check_varies_in_subgroups,
)
from glmmcore.abundance.checks.outliers import check_outliers
from glmmcore.abundance.checks.replication import check_replication
from glmmcore.abundance.checks.severity import report_doubts
from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import MAX_LEVELS, MAX_LEVELS_IN_PAIRS
from glmmcore.abundance.prepare import columns
from glmmcore.abundance.prepare.batches import with_usable_batches
from glmmcore.abundance.study import (
    DONOR,
    SAMPLE,
    Covariate,
    Doubt,
    Study,
    centre_and_scale,
    standardising_weights,
    unit_columns,
)
from glmmcore.errors import ConfigError, DataError
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import listed
from glmmcore.reading.text.vocabulary import is_called

# Matches a value that starts like a number, such as 45, >90, 45 years, 40-49 or 1,5.
_LIKE_A_NUMBER = re.compile(r"[<>≤≥~=\s]*[+-]?[.,]?\d")
KNOTS = 4  # of a curve's natural spline, both ends included. That gives three terms, as R's ns(x, 3) does
# Ages are taken to be people's, in years, if the greatest lies between these. It is a rule of thumb, whose
# lower end lies above a laboratory animal's age in months.
OLDEST_HUMAN = (36, 120)


def code_covariates(study: Study, settings: Config) -> Study:
    """The study with its covariates coded. It keeps no label, colour or order that only a figure needs."""
    cells = study.cells.copy(deep=False)  # until the end, `study` keeps the columns as the user wrote them
    covariates = []
    for entry in settings["covariates"]:
        name = entry["column"]
        covariate_type = entry.get("type") or guess_type(cells[name])
        if covariate_type == "categorical":
            cells[name] = _as_factor(study, entry)
        elif covariate_type == "trend":
            cells[name] = _as_trend(study, entry)
        else:
            cells[name] = _as_numbers(study, entry)
        covariate = _describe(study, entry, covariate_type, cells)
        study = report_doubts(study, _check_covariate(study, entry, covariate, cells, settings["question"]))

        if covariate_type in ("standardised", "curve"):
            over = entry.get("over", "donors")
            weights = standardising_weights(cells, over, settings["max_cells"])
            centre, scale = centre_and_scale(cells[name].to_numpy(), weights)
            covariate = replace(covariate, centre=centre, scale=scale, over=over)
            cells[name] = (cells[name] - centre) / scale
        if covariate_type == "curve":
            _require_values_for_curve(cells[name])
            covariate = replace(covariate, knots=knots_of(cells, covariate))
        covariates.append(covariate)
        study = study.with_messages(_notes_on_coding(entry, covariate))

    study = replace(
        study, cells=cells, covariates=covariates, question=settings["question"], by=settings["by"] or ""
    )
    study = report_doubts(study, check_varies_in_subgroups(study))
    study = report_doubts(study, check_replication(study))
    return with_usable_batches(study)


def guess_type(column: pd.Series) -> str:
    """The type "numeric" if at least half of the distinct values start like numbers, else "categorical".

    A stray `>90` is then refused, and does not turn every age into a level.
    """
    if not columns.is_text(column):
        return "numeric"
    values = columns.values_of(column)
    n_like_numbers = sum(bool(_LIKE_A_NUMBER.match(value)) for value in values)
    return "numeric" if 2 * n_like_numbers >= len(values) else "categorical"


def knots_of(cells: pd.DataFrame, covariate: Covariate) -> list[float]:
    """A curve's knots: the ends and the tertiles, or those of the distinct values if ties would join two."""
    units = [DONOR] if covariate.varies_by == "donor" else unit_columns(cells)
    values = cells.drop_duplicates([*units, covariate.column])[covariate.column].to_numpy()
    knots = np.quantile(values, np.linspace(0, 1, KNOTS))
    if np.diff(knots).min() < 1e-9:
        knots = np.quantile(np.unique(values), np.linspace(0, 1, KNOTS))
    return knots.tolist()


def _as_numbers(study: Study, entry: Config) -> np.ndarray:
    remedy = "Correct the data, or add the value to `missing`"
    remedy += "." if "type" in entry else ", or give the covariate `type: categorical`."
    return columns.as_numbers(study.cells[entry["column"]], study.cells[DONOR], remedy)


def _as_factor(study: Study, entry: Config) -> pd.Series:
    """The column with its levels merged, and the reference first."""
    name = entry["column"]
    column = columns.require_text(study.cells[name], "categorical")
    level_of = _level_of_each_value(entry, column)
    levels = list(dict.fromkeys(level_of[value] for value in columns.values_of(column)))
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"The covariate {name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS}. "
            "Pool them with `merge`, or give it a numeric type."
        )
    reference = _in_users_order(study, entry, levels)[0]
    if "reference" in entry:
        [reference] = _require_levels(study, name, [entry["reference"]], levels, "`reference`")
    levels.sort(key=lambda level: level != reference)

    code_of_level = {level: code for code, level in enumerate(levels)}
    new_codes = np.array([code_of_level.get(level_of[value], -1) for value in column.cat.categories])
    return pd.Series(pd.Categorical.from_codes(new_codes[column.cat.codes], levels), index=column.index)


def _as_trend(study: Study, entry: Config) -> np.ndarray:
    """Each row's place in the `order` of a trend. A level that no sample has still keeps its place."""
    name = entry["column"]
    column = columns.require_text(study.cells[name], "a trend")
    level_of = _level_of_each_value(entry, column)
    levels = list(dict.fromkeys(level_of[value] for value in columns.values_of(column)))
    place_of_level = {spelling.find(typed, levels): place for place, typed in enumerate(entry["order"])}
    if unplaced := [level for level in levels if level not in place_of_level]:
        raise ConfigError(
            f"The `order` of the trend {name!r} lacks {listed(unplaced)}. Add each in its place, or leave it "
            "out with `filters` or `missing`."
        )
    places = [place_of_level.get(level_of[value], np.nan) for value in column.cat.categories]
    return np.array(places, dtype=float)[column.cat.codes]


def _level_of_each_value(entry: Config, column: pd.Series) -> dict[str, str]:
    """Each category's level: the one that `merge` puts it in, or else itself."""
    values = list(column.cat.categories)
    level_of = {value: value for value in values}
    for level, typed_values in entry.get("merge", {}).items():
        for value in spelling.require(typed_values, values, "`merge`", entry["column"]):
            level_of[value] = level
    return level_of


def _require_values_for_curve(column: pd.Series) -> None:
    if column.nunique() < KNOTS:
        raise DataError(
            f"{column.name!r} has {column.nunique()} distinct values, and a curve needs {KNOTS}. Give it "
            "`type: categorical` or `type: numeric`."
        )


def _describe(study: Study, entry: Config, covariate_type: str, cells: pd.DataFrame) -> Covariate:
    """The record of a covariate that `cells` has coded, but not yet standardised."""
    name = entry["column"]
    covariate = Covariate(name, covariate_type, _varies_by(cells, name))
    if covariate_type == "categorical":
        levels = list(cells[name].cat.categories)
        _levels_named(study, entry, "colours", levels)  # only to refuse a misspelt one
        return replace(covariate, levels=levels, pairs=_pairs(study, entry, levels))
    if covariate_type == "trend":
        return replace(covariate, order=entry["order"])
    unit = entry.get("unit", "")
    if not unit and _is_human_age(study, cells[name]):
        unit = "years"
    return replace(covariate, unit=unit)


def _varies_by(cells: pd.DataFrame, name: str) -> str:
    """The largest unit in which the column has one value: "donor", "sample" or "cell"."""
    if cells.groupby(DONOR, observed=True)[name].nunique().max() == 1:
        return "donor"
    if SAMPLE in cells and cells.groupby([DONOR, SAMPLE], observed=True)[name].nunique().max() == 1:
        return "sample"
    return "cell"


def _is_human_age(study: Study, column: pd.Series) -> bool:
    """Whether the column reads as people's ages in years. That decides only the unit that is reported."""
    is_age = is_called(str(column.name), ["(donor|patient)?age"])
    is_animal = is_called(study.names["donor"], [".*(mouse|animal).*"])
    lowest, highest = OLDEST_HUMAN
    return is_age and not is_animal and lowest < column.max() < highest


def _pairs(study: Study, entry: Config, levels: list[str]) -> list[list[str]]:
    """The pairs of levels that `compare` asks for, each as a level and the one that it is compared with."""
    name = entry["column"]
    if entry.get("compare") != "all":
        return [_require_levels(study, name, pair, levels, "`compare`") for pair in entry.get("compare", [])]
    if len(levels) > MAX_LEVELS_IN_PAIRS:
        raise DataError(
            f"{name!r} has {len(levels)} levels, and `compare: all` takes at most {MAX_LEVELS_IN_PAIRS}. "
            "List the pairs that you need."
        )
    reference_first = sorted(_in_users_order(study, entry, levels), key=lambda level: level != levels[0])
    return [[later, earlier] for earlier, later in itertools.combinations(reference_first, 2)]


def _require_levels(study: Study, name: str, typed: list[str], levels: list[str], key: str) -> list[str]:
    """The levels that `typed` spells under the config's `key`. A refusal names any that were left out."""
    try:
        return spelling.require(typed, levels, key, name)
    except ConfigError as error:
        lost_levels = [doubt.text for doubt in check_lost_levels(study, name)]
        raise ConfigError(" ".join([str(error), *lost_levels])) from None


def _levels_named(study: Study, entry: Config, key: str, levels: list[str]) -> list[str]:
    """Those of the `levels` that the entry's `key`, "order" or "colours", names, in the order given there.

    A level that was left out of the study may be named too, and is skipped. Any other name is refused.
    """
    name = entry["column"]
    merges = entry.get("merge", {})
    merged_values = {value for values in merges.values() for value in values}
    unmerged_values = [value for value in study.cells[name].cat.categories if value not in merged_values]
    allowed = list(dict.fromkeys([*levels, *merges, *unmerged_values]))
    named = spelling.require(list(entry.get(key, [])), allowed, f"`{key}`", name)
    return [level for level in named if level in levels]


def _in_users_order(study: Study, entry: Config, levels: list[str]) -> list[str]:
    """The levels that `order` names, and then the others."""
    return list(dict.fromkeys([*_levels_named(study, entry, "order", levels), *levels]))


def _check_covariate(
    study: Study, entry: Config, covariate: Covariate, cells: pd.DataFrame, question: list[str]
) -> list[Doubt]:
    """The doubts about a covariate that `cells` has coded, but not yet standardised."""
    name = covariate.column
    if covariate.type == "categorical":
        doubts = check_lost_levels(study, name)
        doubts += check_spelling(name, covariate.levels, "pool them with `merge`")
        # No result depends on the reference of what is only adjusted for.
        is_of_interest = not question or name in question
        if is_of_interest and "reference" not in entry and "order" not in entry:
            doubts += check_default_reference(name, covariate.levels)
    elif covariate.is_trend:
        doubts = check_lost_levels(study, name)
    else:
        doubts = check_outliers(name, cells[name].to_numpy(), cells[DONOR], "add it to `missing`")
    return doubts + check_varies(study, name, cells[name])


def _notes_on_coding(entry: Config, covariate: Covariate) -> list[str]:
    """Notes on the levels that were merged, and on whatever the config left open and was decided here."""
    name = covariate.column
    notes = []
    if covariate.unit and not entry.get("unit"):
        notes.append(f"{name!r} is taken to be in years. If it is not, give it a `unit`.")
    for level, values in entry.get("merge", {}).items():
        notes.append(f"The level {level!r} of {name!r} stands for {listed(values)}.")
    if covariate.is_trend:
        notes.append(f"{name!r} has one slope over {listed(covariate.order)}, taken as equally spaced.")
    elif covariate.type == "categorical" and "reference" not in entry and "compare" not in entry:
        notes.append(f"The levels of {name!r} are compared with the first, {covariate.levels[0]!r}.")
    elif covariate.type == "numeric" and "type" not in entry:
        notes.append(
            f"{name!r} is taken as a quantity, with an effect for each unit. "
            "If its numbers are codes for groups, give it `type: categorical`."
        )
    if len(covariate.levels) > MAX_LEVELS_IN_PAIRS:
        notes.append(
            f"{name!r} has more than {MAX_LEVELS_IN_PAIRS} levels, so its pairs are only those "
            "with the reference. Name any other in its `compare`."
        )
    return notes
