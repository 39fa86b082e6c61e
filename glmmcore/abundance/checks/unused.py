"""Columns that the config leaves unused, yet that explain the samples' composition."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.libraries import Libraries, coded, quantities
from glmmcore.abundance.checks.likeness import (
    Likeness,
    Variation,
    group_means,
    indicators,
    left_over,
    root_shares,
)
from glmmcore.abundance.config.lines import as_yaml, line
from glmmcore.abundance.study import Doubt, Study
from glmmcore.reading.reshape.libraries import is_fixed, joint_codes
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import fold, listed
from glmmcore.reading.text.vocabulary import QUESTION, TRAIT, is_called

NESTED, DRIVER = "nested", "driver"
TAIL = 0.02  # the chance of any warning where no column matters, however many there are
TAIL_IF_LINKED = 0.05  # for a column that clearly goes with a covariate, which is itself rarely chance
# The share of the variation that a column must explain: alone, if it goes with a covariate, and if numeric.
LARGE_SHARE, SMALL_SHARE, HALF = 0.15, 0.01, 0.5
MOST_WARNINGS = 3
LEAST_CELLS = 10
MOST_LEVELS = 30  # of a column that varies within donors, or that is allowed for in later tests
FEWEST_NESTS, MOST_KINDS = 4, 5


def check_unused(study: Study, libraries: Libraries) -> Iterator[Doubt]:
    """The clearest column first. Each is then allowed for, so that its twins get no warning of their own."""
    kept = (libraries.counts.sum(axis=1) >= LEAST_CELLS) & libraries.unused.notna().all(axis=1)
    unused, used = libraries.unused[kept], libraries.used[kept]
    donors = pd.factorize(libraries.donors[kept])[0]
    columns = {name: unused[name] for name in unused if 1 < unused[name].nunique() < len(unused)}
    # Numbers with many values, such as ages, are no kinds of sample. They may yet be ids.
    measured = {name for name, column in columns.items() if _is_measured(column)}
    columns = {
        name: column
        for name, column in columns.items()
        if name not in measured or (_is_of_donors(column, donors) and not is_called(name, TRAIT))
    }
    if not columns or libraries.counts.shape[1] < 2:
        return
    counts = libraries.counts[kept]
    design = [libraries.design()[kept]]
    covariates = used.drop(columns=libraries.batches, errors="ignore")
    for _ in range(MOST_WARNINGS):
        scan = _Scan(root_shares(counts.to_numpy()), np.hstack(design), donors)
        found = {name: scan.test(column) for name, column in columns.items()}
        tail = TAIL / max(len(columns), 1)
        clear = []
        for name, (p_value, share) in found.items():
            is_large = p_value < tail and share >= (HALF if name in measured else LARGE_SHARE)
            may_confound = p_value < TAIL_IF_LINKED and share >= SMALL_SHARE and name not in measured
            if is_large or (may_confound and _is_linked(columns[name], covariates, donors, tail)):
                clear.append(name)
        if not clear:
            return
        # Of columns that explain nearly as much, the one with the fewest values is the likeliest cause.
        most = max(found[name].share for name in clear)
        name = min(clear, key=lambda name: (found[name].share < 0.8 * most, columns[name].nunique()))
        column = columns.pop(name)
        partners = _partners(column, covariates, donors, TAIL)
        if _are_nests(column, used, donors):
            yield _nested(study, column, found[name], donors, partners)
        else:
            yield _driver(study, column, found[name], counts, donors, partners)
        design.append(coded(column, as_groups=True))


class _Scan:
    """Donors are independent and their samples are not, so a column is tested between them or within."""

    def __init__(self, shares: np.ndarray, design: np.ndarray, donors: np.ndarray) -> None:
        self.donors, self.firsts = donors, np.unique(donors, return_index=True)[1]
        self.design = design
        self.of_donors = Variation(group_means(shares, donors), group_means(design, donors))
        self.of_firsts = self.of_samples = self.within = self.of_donors
        if len(self.firsts) < len(donors):
            self.of_firsts = Variation(shares[self.firsts], design[self.firsts])
            self.of_samples, self.within = Variation(shares, design), Variation(shares, design, donors)

    def test(self, column: pd.Series) -> Likeness:
        codes = pd.factorize(column)[0]
        if _is_of_donors(column, self.donors):
            return self.of_donors.by_groups(codes[self.firsts])
        if codes.max() >= MOST_LEVELS:
            return Likeness()
        levels, of_samples = indicators(codes), self.of_samples.by_groups(codes)
        within, whole = (np.sum(left_over(levels, self.design, each)[0] ** 2) for each in (self.donors, None))
        # Ignoring the donors errs on the safe side for a column that varies almost only within them.
        across = of_samples if within > 0.9 * whole else self.of_firsts.by_groups(codes[self.firsts])
        return Likeness(2 * min(across.p_value, self.within.by_columns(levels).p_value), of_samples.share)


def _is_measured(column: pd.Series) -> bool:
    values = [each for each in column.unique() if each and fold(each) not in spelling.LOOKS_MISSING]
    return len(values) > MOST_KINDS and all(spelling.number(each) is not None for each in values)


def _is_of_donors(column: pd.Series, donors: np.ndarray) -> bool:
    return is_fixed(pd.factorize(column)[0], donors)


def _is_linked(column: pd.Series, covariates: pd.DataFrame, donors: np.ndarray, tail: float) -> bool:
    """Not by being a finer form of the covariate: a disease's severity, or a grade that only tumours have."""
    is_known = (column != "").to_numpy()
    partners = _partners(column[is_known], covariates[is_known], donors[is_known], tail)
    is_finer = any(_fixes(column[is_known], each) for each in partners)
    return bool(partners) and (not is_finer or _are_nests(column, covariates, donors))


def _fixes(column: pd.Series, other: pd.Series) -> bool:
    return is_fixed(pd.factorize(other)[0], pd.factorize(column)[0])


def _partners(
    column: pd.Series, covariates: pd.DataFrame, donors: np.ndarray, tail: float
) -> list[pd.Series]:
    """The covariates that the column clearly goes with, the surest first."""
    codes, donors, found = pd.factorize(column)[0], pd.factorize(donors)[0], {}
    for name, covariate in covariates.items():
        rows = np.arange(len(donors))
        if _is_of_donors(covariate, donors):
            rows = np.unique(joint_codes(donors, codes), return_index=True)[1]
        if covariate.nunique() > 1:
            found[name] = (
                Variation(coded(covariate)[rows], np.empty((len(rows), 0))).by_groups(codes[rows]).p_value
            )
    return [
        covariates[name] for name in sorted(found, key=found.__getitem__) if found[name] < tail / len(found)
    ]


def _are_nests(column: pd.Series, used: pd.DataFrame, donors: np.ndarray) -> bool:
    """Whether its values read as individuals: there are many, or each has one sample of every condition."""
    if not _is_of_donors(column, donors) or column.nunique() < 3 or is_called(str(column.name), QUESTION[:1]):
        return False
    is_crossed = used.shape[1] > 0 and not used.assign(**{"[nest]": column}).duplicated().any()
    return (is_crossed and used.duplicated().mean() >= 0.5) or column.nunique() >= FEWEST_NESTS


def _nested(
    study: Study, column: pd.Series, likeness: Likeness, donors: np.ndarray, partners: list[pd.Series]
) -> Doubt:
    name, donor = str(column.name), study.names["donor"]
    effect = "p-values may be far off."
    if partners:
        effect = f"the p-values for {partners[0].name!r}, which goes with it, are likely to be too small."
    return Doubt(
        NESTED,
        name,
        f"The {donors.max() + 1:,} donors in {donor!r} fall into {column.nunique():,} groups by {name!r} "
        f"({listed(column.unique(), 3)}), which the config does not use. Those of one group are alike: "
        f"{name!r} explains {likeness.share:.0%} of the variation in composition that the model leaves.",
        f"They were counted as independent, so {effect} If each {name!r} is one individual, such as a "
        f"patient or a cell line, set {line('donor', name)} and "
        f"{line('sample', study.columns('sample') or study.columns('donor'))}. If it is something that "
        f"donors share, such as a litter or a run, set {line('batch', [*study.batches, name])}. If it is a "
        "trait, add it to `covariates`.",
    )


def _driver(
    study: Study,
    column: pd.Series,
    likeness: Likeness,
    counts: pd.DataFrame,
    donors: np.ndarray,
    partners: list[pd.Series],
) -> Doubt:
    name = str(column.name)
    shares = counts.div(counts.sum(axis=1), axis=0).groupby(column, observed=True).mean()
    label = (np.sqrt(shares.max()) - np.sqrt(shares.min())).idxmax()
    high, low = shares[label].idxmax(), shares[label].idxmin()
    text = (
        f"{name!r} is not in the model, yet explains {likeness.share:.0%} of the variation in composition "
        f"that the model leaves. For example, {label} is {shares[label].max():.1%} of the cells where it is "
        f"{_shown(high)}, and {shares[label].min():.1%} where it is {_shown(low)}. "
    )
    for partner in partners[:3]:
        text += f"It also goes with {partner.name!r}: {_leaning(column, partner)}. "
    if partners:
        which = " or ".join(repr(each.name) for each in partners[:3])
        text += f"A finding about {which} may therefore be an effect of {name!r}. "
    whole = _unsorted(shares, column, donors)
    keep = line("filters", [{"column": name, "keep": [whole or column[column != ""].mode().iloc[0]]}])
    if any(_fixes(column, each) for each in partners):
        advice = (
            f"No model can tell the two apart, as one fixes the other. If {name!r} is itself the question, "
            f"put `- {as_yaml(name)}` in that covariate's place."
        )
        if not _is_of_donors(column, donors) and study.names["sample"] is None:
            advice += f" To keep a donor's kinds of sample apart, set {line('sample', name)}."
    else:
        advice = f"To allow for it, add `- {as_yaml(name)}` under `covariates`"
        if not _is_of_donors(column, donors) and study.names["sample"] is None:
            advice += f" and set {line('sample', name)}"
        advice += f". To analyse one kind of sample alone, set {keep}."
    return Doubt(DRIVER, name, text.strip(), advice, [whole] if whole else [])


def _unsorted(shares: pd.DataFrame, column: pd.Series, donors: np.ndarray) -> str | None:
    """The value that nearly every donor has, if each other one lacks some of its cells, as after a sort."""
    reach = pd.Series(donors, column.index).groupby(column, observed=True).nunique() / (donors.max() + 1)
    for value in reach.index[(reach >= 0.9) & (reach.index != "")]:
        own, others = shares.loc[value], shares.drop(value)
        lacking = (others < own / 4).astype(float) @ own
        gained = (others * (own < others / 4)).sum(axis=1)
        if (lacking > 0.1).all() and (gained < 0.02).any():
            return str(value)
    return None


def _leaning(column: pd.Series, partner: pd.Series) -> str:
    if (numbers := quantities(partner)) is not None:
        means = pd.Series(numbers, column.index).groupby(column, observed=True).mean()
        return (
            f"that averages {means.max():.3g} where it is {_shown(means.idxmax())}, and {means.min():.3g} "
            f"where it is {_shown(means.idxmin())}"
        )
    table = pd.crosstab(column.astype(str), partner.astype(str))
    sizes, shares = table.sum(), table / table.sum()
    value = (shares.max(axis=1) - shares.min(axis=1)).idxmax()
    most, least = (
        f"{table.loc[value, level]} of {sizes[level]} {level} samples"
        for level in (shares.loc[value].idxmax(), shares.loc[value].idxmin())
    )
    return f"it is {_shown(value)} in {most}, and in {least}"


def _shown(value: str) -> str:
    return repr(value) if value else "empty"
