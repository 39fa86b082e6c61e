"""The check for columns that the config leaves unused, yet that explain the samples' composition.

The thresholds are rules of thumb, which trade missed columns against false warnings.
docs/checks.md has both rates, as benchmarks/checks.py measures them.
"""

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.libraries import Libraries, design_columns, numeric_values
from glmmcore.abundance.checks.manova import (
    Manova,
    PillaiTest,
    group_means,
    indicators,
    residualise,
    sqrt_shares,
)
from glmmcore.abundance.config.lines import as_yaml, config_line
from glmmcore.abundance.study import Doubt, Study, first_rows
from glmmcore.reading.reshape.libraries import is_constant_within, joint_codes
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import fold, listed
from glmmcore.reading.text.vocabulary import CONDITION_COLUMNS, TRAIT, is_called

ALPHA = 0.02  # the chance of any warning where no column matters, however many there are
ALPHA_IF_CONFOUNDED = 0.05  # for a column that is associated with a covariate, which is itself rarely chance
# The share of the residual variation that a column must explain:
LEAST_R_SQUARED = 0.15
LEAST_R_SQUARED_IF_CONFOUNDED = 0.01
LEAST_R_SQUARED_IF_NUMERIC = 0.5  # numbers with many values, such as ages, matter here only if they are ids
NEARLY_AS_MUCH = 0.8  # columns that explain this fraction of the largest such share are taken as tied
MOST_WARNINGS = 3
FEWEST_CELLS = 10  # in a library, for its composition to count
MOST_LEVELS = 30  # of a column that varies within donors
FEWEST_CLUSTERS = 4  # values, for a column to read as individuals by their number alone
MOST_CODES = 5  # numbers with no more values than this are taken to stand for groups


def check_unused_columns(study: Study, libraries: Libraries) -> list[Doubt]:
    """A doubt for each unused column that explains the composition, the clearest first, up to MOST_WARNINGS.

    Each is then adjusted for, so that columns which only repeat it get no warning of their own.
    """
    is_usable = (libraries.counts.sum(axis=1) >= FEWEST_CELLS) & libraries.unused.notna().all(axis=1)
    donors = pd.factorize(libraries.donors[is_usable])[0]
    candidates, numeric = _candidate_columns(libraries.unused[is_usable], donors)
    if not candidates or libraries.counts.shape[1] < 2:
        return []
    counts = libraries.counts[is_usable]
    used = libraries.used[is_usable]
    covariates = used.drop(columns=libraries.batches, errors="ignore")
    design_blocks = [libraries.design_matrix()[is_usable]]

    doubts = []
    for _ in range(MOST_WARNINGS):
        tester = _ColumnTester(sqrt_shares(counts.to_numpy()), np.hstack(design_blocks), donors)
        tests = {name: tester.test(column) for name, column in candidates.items()}
        alpha = ALPHA / max(len(candidates), 1)
        important = [
            name
            for name, column in candidates.items()
            if _is_important(column, name in numeric, tests[name], alpha, covariates, donors)
        ]
        if not important:
            break
        # Of columns that explain nearly as much, the one with the fewest values is the likeliest cause.
        largest = max(tests[name].r_squared for name in important)
        leading = [name for name in important if tests[name].r_squared >= NEARLY_AS_MUCH * largest]
        name = min(leading, key=lambda name: candidates[name].nunique())

        column = candidates.pop(name)
        associated = _associated_covariates(column, covariates, donors, ALPHA)
        if _reads_as_individuals(column, used, donors):
            doubts.append(_clustered_donors_doubt(study, column, tests[name], donors, associated))
        else:
            doubts.append(_composition_doubt(study, column, tests[name], counts, donors, associated))
        design_blocks.append(design_columns(column, as_factor=True))
    return doubts


def _candidate_columns(unused: pd.DataFrame, donors: np.ndarray) -> tuple[dict[str, pd.Series], set[str]]:
    """The columns that could group the libraries, by name; and the names of the numeric ones among them."""
    candidates = {}
    numeric = set()
    for name in unused:
        column = unused[name]
        if not 1 < column.nunique() < len(unused):
            continue
        if _has_many_numbers(column):
            # Such numbers are no kinds of sample. They may yet be ids, unless they are named like an age.
            if not _is_donor_level(column, donors) or is_called(name, TRAIT):
                continue
            numeric.add(name)
        candidates[name] = column
    return candidates, numeric


def _is_important(
    column: pd.Series,
    is_numeric: bool,
    test: PillaiTest,
    alpha: float,
    covariates: pd.DataFrame,
    donors: np.ndarray,
) -> bool:
    """Whether a column explains much of the composition, or a little and is confounded with a covariate."""
    if is_numeric:
        return test.p_value < alpha and test.r_squared >= LEAST_R_SQUARED_IF_NUMERIC
    if test.p_value < alpha and test.r_squared >= LEAST_R_SQUARED:
        return True
    return (
        test.p_value < ALPHA_IF_CONFOUNDED
        and test.r_squared >= LEAST_R_SQUARED_IF_CONFOUNDED
        and _is_confounded(column, covariates, donors, alpha)
    )


class _ColumnTester:
    """Tests a column between donors or within them, since a donor's samples are not independent."""

    def __init__(self, shares: np.ndarray, design: np.ndarray, donors: np.ndarray) -> None:
        self.design = design
        self.donors = donors
        self.first_rows = first_rows(donors)
        self.donor_means = Manova(group_means(shares, donors), group_means(design, donors))
        if len(self.first_rows) == len(donors):  # with one sample a donor, the four analyses are one
            self.first_samples = self.all_samples = self.within_donors = self.donor_means
        else:
            self.first_samples = Manova(shares[self.first_rows], design[self.first_rows])
            self.all_samples = Manova(shares, design)
            self.within_donors = Manova(shares, design, donors)

    def test(self, column: pd.Series) -> PillaiTest:
        """The test of the column on the donors' mean compositions, if it has one value in each donor.

        Otherwise it is tested both between and within donors, and the smaller p-value is doubled
        (Bonferroni). Such a column is not tested if it has more than MOST_LEVELS values.
        """
        codes = pd.factorize(column)[0]
        if _is_donor_level(column, self.donors):
            return self.donor_means.test_factor(codes[self.first_rows])
        if codes.max() >= MOST_LEVELS:
            return PillaiTest()
        levels = indicators(codes)
        ignoring_donors = self.all_samples.test_factor(codes)
        variation_within = np.sum(residualise(levels, self.design, self.donors)[0] ** 2)
        variation_in_all = np.sum(residualise(levels, self.design)[0] ** 2)
        # Ignoring the donors errs on the safe side for a column that varies almost only within them.
        if variation_within > 0.9 * variation_in_all:
            between = ignoring_donors
        else:
            between = self.first_samples.test_factor(codes[self.first_rows])
        within = self.within_donors.test_columns(levels)
        return PillaiTest(2 * min(between.p_value, within.p_value), ignoring_donors.r_squared)


def _has_many_numbers(column: pd.Series) -> bool:
    """Whether the column's known values are all numbers, and too many to be codes for groups."""
    values = [value for value in column.unique() if value and fold(value) not in spelling.LOOKS_MISSING]
    return len(values) > MOST_CODES and all(spelling.number(value) is not None for value in values)


def _is_donor_level(column: pd.Series, donors: np.ndarray) -> bool:
    """Whether the column has one value in each donor."""
    return is_constant_within(pd.factorize(column)[0], donors)


def _determines(column: pd.Series, covariate: pd.Series) -> bool:
    """Whether the covariate has one value for each of the column's."""
    return is_constant_within(pd.factorize(covariate)[0], pd.factorize(column)[0])


def _is_confounded(column: pd.Series, covariates: pd.DataFrame, donors: np.ndarray, alpha: float) -> bool:
    """Whether the column is associated with a covariate, other than by being a finer form of it.

    A disease's severity is such a finer form, and so is a grade that only tumours have.
    """
    is_known = (column != "").to_numpy()
    associated = _associated_covariates(column[is_known], covariates[is_known], donors[is_known], alpha)
    if not associated:
        return False
    is_finer_form = any(_determines(column[is_known], covariate) for covariate in associated)
    return not is_finer_form or _reads_as_individuals(column, covariates, donors)


def _associated_covariates(
    column: pd.Series, covariates: pd.DataFrame, donors: np.ndarray, alpha: float
) -> list[pd.Series]:
    """The covariates that differ significantly between the column's values, the smallest p-value first."""
    codes = pd.factorize(column)[0]
    donors = pd.factorize(donors)[0]
    p_values = {}
    for name, covariate in covariates.items():
        rows = np.arange(len(donors))
        if _is_donor_level(covariate, donors):  # a donor then counts once for each value of the column
            rows = first_rows(joint_codes(donors, codes))
        if covariate.nunique() > 1:
            manova = Manova(design_columns(covariate)[rows], np.empty((len(rows), 0)))
            p_values[name] = manova.test_factor(codes[rows]).p_value
    significant = [name for name in p_values if p_values[name] < alpha / len(p_values)]
    return [covariates[name] for name in sorted(significant, key=lambda name: p_values[name])]


def _reads_as_individuals(column: pd.Series, used: pd.DataFrame, donors: np.ndarray) -> bool:
    """Whether the column groups the donors, and its values read as individuals, such as patients.

    They do if there are at least FEWEST_CLUSTERS. Three are enough if none has two samples of one condition,
    which is a combination of the `used` columns, and the conditions recur.
    """
    if not _is_donor_level(column, donors) or column.nunique() < 3:
        return False
    if is_called(str(column.name), CONDITION_COLUMNS[:1]):  # such as a diagnosis
        return False
    if column.nunique() >= FEWEST_CLUSTERS:
        return True
    is_crossed = used.shape[1] > 0 and not used.assign(**{"[cluster]": column}).duplicated().any()
    return is_crossed and used.duplicated().mean() >= 0.5


def _clustered_donors_doubt(
    study: Study, column: pd.Series, test: PillaiTest, donors: np.ndarray, associated: list[pd.Series]
) -> Doubt:
    """The doubt that the donors are not independent, since they are alike within the column's values."""
    name = str(column.name)
    evidence = (
        f"The {donors.max() + 1:,} donors in {study.names['donor']!r} fall into {column.nunique():,} groups "
        f"by {name!r} ({listed(column.unique(), 3)}), which the config does not use. Those of one group are "
        f"alike: {name!r} explains {test.r_squared:.0%} of the variation in composition that the model "
        "leaves."
    )
    effect = "p-values may be far off."
    if associated:
        effect = f"the p-values for {associated[0].name!r}, which goes with it, are likely to be too small."
    advice = (
        f"They were counted as independent, so {effect} If each {name!r} is one individual, such as a "
        f"patient or a cell line, set {config_line('donor', name)} and "
        f"{config_line('sample', study.columns('sample') or study.columns('donor'))}. "
        "If it is something that donors share, such as a litter or a run, "
        f"set {config_line('batch', [*study.batches, name])}. If it is a trait, add it to `covariates`."
    )
    return Doubt(kinds.CLUSTERED_DONORS, name, evidence, advice)


def _composition_doubt(
    study: Study,
    column: pd.Series,
    test: PillaiTest,
    counts: pd.DataFrame,
    donors: np.ndarray,
    associated: list[pd.Series],
) -> Doubt:
    """The doubt that the column explains the composition. Its `values` name any unsorted kind of sample."""
    name = str(column.name)
    mean_shares = counts.div(counts.sum(axis=1), axis=0).groupby(column, observed=True).mean()
    most_changed = (np.sqrt(mean_shares.max()) - np.sqrt(mean_shares.min())).idxmax()
    example = mean_shares[most_changed]
    sentences = [
        f"{name!r} is not in the model, yet explains {test.r_squared:.0%} of the variation in composition "
        f"that the model leaves. For example, {most_changed} is {example.max():.1%} of the cells where it is "
        f"{_quoted(example.idxmax())}, and {example.min():.1%} where it is {_quoted(example.idxmin())}."
    ]
    for covariate in associated[:3]:
        association = _describe_association(column, covariate)
        sentences.append(f"It is also associated with {covariate.name!r}: {association}.")
    if associated:
        covariate_names = " or ".join(repr(covariate.name) for covariate in associated[:3])
        sentences.append(f"A finding about {covariate_names} may therefore be an effect of {name!r}.")

    unsorted = _unsorted_value(mean_shares, column, donors)
    needs_sample = not _is_donor_level(column, donors) and study.names["sample"] is None
    if any(_determines(column, covariate) for covariate in associated):
        advice = (
            f"No model can tell the two apart, as one determines the other. If {name!r} is itself the "
            f"question, put `- {as_yaml(name)}` in that covariate's place."
        )
        if needs_sample:
            advice += f" To keep a donor's kinds of sample apart, set {config_line('sample', name)}."
    else:
        advice = f"To allow for it, add `- {as_yaml(name)}` under `covariates`"
        if needs_sample:
            advice += f" and set {config_line('sample', name)}"
        value_to_keep = unsorted or column[column != ""].mode().iloc[0]
        filters = config_line("filters", [{"column": name, "keep": [value_to_keep]}])
        advice += f". To analyse one kind of sample alone, set {filters}."
    values = [unsorted] if unsorted else []
    return Doubt(kinds.EXPLAINS_COMPOSITION, name, " ".join(sentences), advice, values)


def _unsorted_value(mean_shares: pd.DataFrame, column: pd.Series, donors: np.ndarray) -> str | None:
    """The value that marks unsorted samples, if the column's other values look sorted from them.

    At least 90% of the donors have an unsorted sample. In each sorted kind, the types that are depleted
    fourfold make up over a tenth of the unsorted cells. In at least one, the types that are enriched fourfold
    make up under 2% of its own cells.
    """
    donors_by_value = pd.Series(donors, column.index).groupby(column, observed=True).nunique()
    fraction_of_donors = donors_by_value / (donors.max() + 1)
    for value in fraction_of_donors.index[(fraction_of_donors >= 0.9) & (fraction_of_donors.index != "")]:
        unsorted = mean_shares.loc[value]
        others = mean_shares.drop(value)
        depleted = (others < unsorted / 4).astype(float) @ unsorted
        gained = (others * (unsorted < others / 4)).sum(axis=1)
        if (depleted > 0.1).all() and (gained < 0.02).any():
            return str(value)
    return None


def _describe_association(column: pd.Series, covariate: pd.Series) -> str:
    """A clause with the widest difference in the covariate between the column's values."""
    numbers = numeric_values(covariate)
    if numbers is not None:
        means = pd.Series(numbers, column.index).groupby(column, observed=True).mean()
        return (
            f"that averages {means.max():.3g} where it is {_quoted(means.idxmax())}, and {means.min():.3g} "
            f"where it is {_quoted(means.idxmin())}"
        )
    table = pd.crosstab(column.astype(str), covariate.astype(str))
    sizes = table.sum()
    shares = table / sizes
    value = (shares.max(axis=1) - shares.min(axis=1)).idxmax()
    most, fewest = (
        f"{table.loc[value, level]} of {sizes[level]} {level} samples"
        for level in (shares.loc[value].idxmax(), shares.loc[value].idxmin())
    )
    return f"it is {_quoted(value)} in {most}, and in {fewest}"


def _quoted(value: str) -> str:
    return repr(value) if value else "empty"
