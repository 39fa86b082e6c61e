"""Differential expression in one cell type: filter the samples and genes, normalise, and test.

A "sample" here is a pseudobulk sample: the summed counts of one sample's cells of this type.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.gene_tables import LIBRARY_SIZE, REASON, TOTAL
from glmmcore.abundance.genes.libraries import is_expressed, library_sizes, samples_needed
from glmmcore.abundance.limits import LEAST_GENE_COUNT
from glmmcore.abundance.prepare.batches import with_usable_batches
from glmmcore.abundance.remarks import remarks_on
from glmmcore.abundance.study import COUNT, DONOR, SAMPLE, Study, group_codes
from glmmcore.abundance.subgroups import Subgroups
from glmmcore.abundance.testing.compare import compare, is_reversed
from glmmcore.abundance.testing.comparisons import Comparison, question
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.outcome_kinds import GENES
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.abundance.testing.testability import why_not_estimable
from glmmcore.errors import DesignError
from glmmcore.many.interface import Counts, aliased_columns
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import listed

# A rule of thumb: with fewer expressed genes, their changes cannot be told from a change in library size.
MIN_GENES = 10
NUMERIC_COLUMNS = ["estimate", "lower", "upper", "p_value", "q_value", "p_heterogeneity"]


class GeneCounts(NamedTuple):
    """Genes as the outcomes of a model. Both arrays follow the order of the model's rows."""

    model: Model
    counts: np.ndarray  # gene × row
    library_sizes: np.ndarray  # the exposure of each row

    @property
    def size(self) -> int:
        return len(self.counts)

    def of(self, outcomes: np.ndarray) -> Counts:
        """The counts and exposures of the genes at these positions."""
        events = self.counts[outcomes].astype(float)
        return Counts(events, np.tile(self.library_sizes, (len(events), 1)))


def compare_genes(
    study: Study, cells: pd.DataFrame, counts: np.ndarray, config: Config, threads: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two tables: the genes by comparison and subgroup, and each sample's library size or why it is left out.

    `cells` are the type's rows of the study, and `counts` is gene × row. A gene is given by its position.
    A comparison that has no test at all has one row, whose gene is −1.
    """
    comparisons = question(Regressors(study, config["interactions"]), config["contrasts"])
    samples = _filter_samples(study, cells, counts, config)
    try:
        is_tested, low_count_reason = _filter_genes(study, cells, counts, samples, config)
        is_used = (samples[REASON] == "").to_numpy()
        type_study = with_usable_batches(_with_sample_for_each_row(replace(study, cells=cells[is_used])))
        model = Model(type_study, config["interactions"], config["slopes"], config["errors"], threads, GENES)
    except DesignError as error:
        samples.loc[samples[REASON] == "", REASON] = "its type is not tested"
        rows = _untested_comparisons(comparisons, str(error).rstrip("."))
        return rows.assign(mean_cpm=np.nan), samples

    counts = counts[:, is_used]
    sizes = library_sizes(counts[is_tested])
    # Rescaled, so that "per million" refers to the counts of all genes, and not only the tested ones.
    sizes *= np.exp(np.log(counts.sum(axis=0) / sizes).mean())
    samples.loc[is_used, LIBRARY_SIZE] = sizes
    model_order = np.argsort(model.regressors.row_of)
    genes = GeneCounts(model, counts[is_tested][:, model_order], sizes[model_order])

    rows = _test_genes(type_study, genes, comparisons, config)
    dropped_batches = [name for name in study.batches if name not in type_study.batches]
    if dropped_batches:
        _note_dropped_batches(rows, dropped_batches)

    # From a gene's position among the tested genes to its position among all. The appended values are for −1.
    positions = np.append(np.flatnonzero(is_tested), -1)
    mean_cpm = np.append(1e6 * (counts / sizes).mean(axis=1), np.nan)
    rows = rows.assign(gene=positions[rows["gene"]])
    rows = with_untested_genes(rows, np.flatnonzero(~is_tested), low_count_reason)
    return rows.assign(mean_cpm=mean_cpm[rows["gene"]]), samples


def _filter_samples(study: Study, cells: pd.DataFrame, counts: np.ndarray, config: Config) -> pd.DataFrame:
    """The table of samples, with a reason for leaving out those that have no counts or too few cells."""
    samples = pd.DataFrame({TOTAL: counts.sum(axis=0), LIBRARY_SIZE: np.nan, REASON: ""}, cells.index)
    samples.loc[samples[TOTAL] == 0, REASON] = "no counts"
    if study.has_cell_counts:
        min_cells = config["genes"]["min_cells"]
        samples.loc[cells[COUNT] < min_cells, REASON] = f"fewer than {counted(min_cells, 'cell')}"
    return samples


def _filter_genes(
    study: Study, cells: pd.DataFrame, counts: np.ndarray, samples: pd.DataFrame, config: Config
) -> tuple[np.ndarray, str]:
    """Which genes have enough counts to test, and the reason to give for the others.

    A sample with no count of any such gene is left out, by writing its reason into `samples`. It raises
    DesignError if too few genes or samples are left.
    """
    is_used = (samples[REASON] == "").to_numpy()
    _check_enough_samples(study, cells[is_used], config)
    min_samples = samples_needed(_smallest_group_size(study, cells[is_used]))
    is_tested = is_expressed(counts[:, is_used], min_samples)
    rule = f"{LEAST_GENE_COUNT} counts, at the median depth, in {min_samples:,} samples"
    if is_tested.sum() < MIN_GENES:
        raise DesignError(f"fewer than {MIN_GENES} genes have {rule}")

    is_empty = is_used & ~counts[is_tested].any(axis=0)
    if is_empty.any():
        samples.loc[is_empty, REASON] = "no counts of any tested gene"
        _check_enough_samples(study, cells[is_used & ~is_empty], config)
    return is_tested, f"not tested: too few counts (a gene needs {rule})"


def _check_enough_samples(study: Study, cells: pd.DataFrame, config: Config) -> None:
    """Refuse a cell type that leaves no residual degrees of freedom, between donors or between samples."""
    donors = cells[DONOR].nunique()
    if donors == 0:
        raise DesignError("no sample has enough of these cells")
    problem = f"only {counted(donors, 'donor')} {'has' if donors == 1 else 'have'} enough of these cells"
    if donors == 1:
        raise DesignError(problem)

    regressors = Regressors(replace(study, cells=cells), config["interactions"])
    matrix = regressors.matrix()
    values_per_donor = pd.DataFrame(matrix).groupby(regressors.rows[DONOR].cat.codes).nunique()
    is_between_donors = (values_per_donor == 1).all()
    for columns, units in ((matrix[:, is_between_donors], donors), (matrix, len(matrix))):
        rank = columns.shape[1] - len(aliased_columns(columns))
        if units <= rank:
            raise DesignError(f"{problem}, which is too few for {counted(rank, 'coefficient')}")


def _smallest_group_size(study: Study, cells: pd.DataFrame) -> int:
    """The samples in the rarest level of any factor that is asked about, and at most half of all samples.

    So a numeric covariate counts as two groups of equal size.
    """
    sizes = [len(cells) // 2]
    for covariate in study.covariates:
        if covariate.levels and (covariate in study.question_covariates or covariate.column == study.by):
            sizes.append(cells.groupby(covariate.column, observed=True).size().min())
    return int(min(sizes))


def _with_sample_for_each_row(study: Study) -> Study:
    """The study with each row as a sample of its own, which gives an observation-level random effect.

    Summed counts vary more than Poisson counts, and that effect models the excess. Two rows of one real
    sample, which differ only in a covariate or a batch, each need their own.
    """
    samples = pd.Categorical(group_codes(study.cells, list(study.cells.columns.drop(COUNT))))
    names = study.names | {"sample": study.names["sample"] or "sample"}
    return replace(study, cells=study.cells.assign(**{SAMPLE: samples}), names=names)


def _test_genes(
    study: Study, genes: GeneCounts, comparisons: Sequence[Comparison], config: Config
) -> pd.DataFrame:
    """A row for each gene, comparison and subgroup. A gene is given by its position in `genes`."""
    model = genes.model
    untested = []
    estimable = []
    for comparison in comparisons:
        if cause := why_not_estimable(model, comparison):
            reason = f"the samples with enough of these cells include {cause}"
            untested.append(_untested_comparisons([comparison], reason))
        else:
            estimable.append(comparison)
    if not estimable:
        return pd.concat(untested, ignore_index=True)

    results = compare(model, genes, estimable)
    remarks = remarks_on(results, estimable, genes)
    rows = results.rows(estimable)
    rows = rows.assign(reason=remarks.texts, codes=remarks.codes, subgroup="", p_heterogeneity=np.nan)
    if study.by:
        rows = Subgroups(study, model, estimable, config).add_to(rows, genes, processes=1)

    terms = np.array([comparison.term for comparison in estimable], dtype=object)
    # Tools that rank genes refuse an infinite change. So a gene that one group lacks has the estimate of the
    # fit with one count added to that group, or 0 if that count reverses its sign.
    estimates = rows["tested_estimate"].mask(is_reversed(rows["tested_estimate"], rows["estimate"]), 0.0)
    rows = rows.assign(gene=rows["outcome"], term=terms[rows["comparison"]], estimate=estimates)
    tested = rows[["gene", "term", "subgroup", *NUMERIC_COLUMNS, "reason"]]
    return pd.concat([tested, *untested], ignore_index=True)


def _note_dropped_batches(rows: pd.DataFrame, batches: list[str]) -> None:
    """Add to the reason of each tested row that the model is not adjusted for these batches."""
    remark = f"not adjusted for {listed(batches)}, which these samples cannot tell from the other terms"
    has_test = rows["p_value"].notna()
    rows.loc[has_test, "reason"] = (rows.loc[has_test, "reason"] + f"; {remark}").str.removeprefix("; ")


def _untested_comparisons(comparisons: Sequence[Comparison], cause: str) -> pd.DataFrame:
    """One row for each of these comparisons, with no gene and no numbers."""
    terms = [comparison.term for comparison in comparisons]
    numbers = dict.fromkeys(NUMERIC_COLUMNS, np.nan)
    return pd.DataFrame(
        {"gene": -1, "term": terms, "subgroup": "", **numbers, "reason": f"not tested: {cause}"}
    )


def with_untested_genes(rows: pd.DataFrame, genes: np.ndarray, reason: str) -> pd.DataFrame:
    """The rows, and one more for each of these genes in each comparison and subgroup that has a test."""
    tests = rows.loc[rows["gene"] >= 0, ["term", "subgroup"]].drop_duplicates()
    untested = tests.merge(pd.DataFrame({"gene": genes, "reason": reason}), how="cross")
    return pd.concat([rows, untested], ignore_index=True) if len(untested) else rows
