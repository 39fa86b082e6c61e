"""The genes, in words: one sentence of the results, their part of the methods, and their cautions."""

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.gene_tables import REASON
from glmmcore.abundance.limits import LEAST_GENE_COUNT
from glmmcore.abundance.study import DONOR, LABEL
from glmmcore.abundance.testing.compare import ONE_CELL_FACTOR
from glmmcore.reading.text.spelling import counted, joined
from glmmcore.report import numbers
from glmmcore.report.prose.sentences import Sentences
from glmmcore.report.prose.wording import groups_name

MOST_NAMED = 3  # types in a caution; a rule of thumb that keeps it short
# TMM normalisation assumes that most genes do not change. Above this share of a type's genes, that is false.
MOST_CHANGED = 0.5
SAME_MODEL = "Each gene was fitted by Poisson regression with the same terms, and tested in the same way."


def genes_sentence(analysis: Analysis) -> str:
    """Return the results' sentence: in how many types genes differ, and how many in the type with most."""
    if analysis.gene_results is None:
        return ""
    summary = analysis.gene_summary
    tested = summary[(summary["subgroup"] == "") & (summary["tested"] > 0)]
    if tested.empty:
        return "No cell type had enough samples and counts for its genes to be tested."
    type_count = tested["cell_type"].nunique()
    genes = analysis.genes
    significant = genes[(genes["q_value"] < analysis.fdr) & (genes["subgroup"] == "")]

    question = analysis.question
    verb = "differed" if all(comparison.is_of_levels for comparison in question) else "varied"
    if len(question) == 1:
        context = Sentences(analysis).between_or_with(question[0])
    else:
        context = "in any comparison" if significant.empty else "in at least one comparison"

    if significant.empty:
        where = f"any of the {numbers.spelled(type_count)} cell types tested"
        if type_count == 1:
            where = analysis.names.of_type(tested["cell_type"].iloc[0])
        return f"No gene's expression {verb} significantly {context} within {where}."

    genes_per_type = significant.groupby("cell_type", sort=False)["gene"].nunique()
    top_type = genes_per_type.idxmax()
    top_name = analysis.names.of_type(top_type)
    top_count = genes_per_type[top_type]
    directions = _counts_by_direction(analysis, tested[tested["cell_type"] == top_type].iloc[0])
    threshold = f"q < {analysis.fdr:g}"
    if len(genes_per_type) == 1:
        where = top_name if type_count == 1 else f"{top_name} alone, of {numbers.spelled(type_count)} types"
        gene_count = numbers.spelled_with(top_count, "gene")
        evidence = f"{directions}; {threshold}" if directions else threshold
        return f"Within {where}, the expression of {gene_count} {verb} {context} ({evidence})."

    if len(genes_per_type) < type_count:
        how_many = f"{numbers.spelled(len(genes_per_type))} of {numbers.spelled(type_count)}"
    else:
        how_many = "both" if type_count == 2 else f"all {numbers.spelled(type_count)}"
    top_detail = directions or f"n = {top_count:,}"
    return (
        f"Gene expression {verb} {context} within {how_many} cell types ({threshold}), with the largest "
        f"number of genes in {top_name} ({top_detail})."
    )


def _counts_by_direction(analysis: Analysis, summary_row: pd.Series) -> str:
    """Return words such as `40 higher and 12 lower in the mild group`.

    It is empty unless the question is one comparison of two groups, or of a number.
    """
    comparison = analysis.question[0]
    if len(analysis.question) > 1 or comparison.is_curve or len(comparison.sides) != 1:
        return ""
    [(covariate, level, _)] = comparison.sides
    words = ("rising", "falling") if level is None else ("higher", "lower")
    counts = zip((summary_row["higher"], summary_row["lower"]), words, strict=True)
    text = joined([f"{numbers.spelled(count)} {word}" for count, word in counts if count])
    return text if level is None else f"{text} in {groups_name(analysis, covariate, [level])}"


def pseudobulk_methods(analysis: Analysis) -> list[str]:
    """Return the methods' sentences on how counts were summed, filtered and normalised."""
    results = analysis.gene_results
    if results is None:
        return []
    sums = "The input held raw counts, summed by sample and cell type."
    if results.min_cells:
        least = counted(results.min_cells, "cell")
        sums = (
            f"Raw counts were summed by sample and cell type, and sums of fewer than {least} were left out."
        )
    return [
        sums,
        f"A gene was tested in a type if it had {LEAST_GENE_COUNT} counts, at the median depth, in about as "
        "many samples as the smallest group had (Chen et al. 2016). Library sizes were normalised by TMM "
        "(Robinson and Oshlack 2010).",
    ]


def gene_test_methods(analysis: Analysis) -> list[str]:
    """Return the methods' sentences on how the test of a gene differs from that of a cell type."""
    sentences = []
    if analysis.errors == "auto":
        sentences.append(
            "Each gene's CR2 variance was averaged with its model-based variance, scaled by their mean ratio "
            "over the genes, and then moderated across genes (after Smyth 2004)."
        )
    tested = analysis.genes.dropna(subset="p_value")
    has_absent_gene = (tested[["lower", "upper"]].abs() == float("inf")).any(axis=None)
    if has_absent_gene:
        sentences.append(
            f"A gene absent from a group was tested with one count added, multiplying p by {ONE_CELL_FACTOR}."
        )
    unit = "cell type, comparison and subgroup" if analysis.study.by else "cell type and comparison"
    sentences.append(
        f"Within each {unit}, p-values were adjusted across genes (Benjamini and Hochberg 1995), and "
        f"q < {analysis.fdr:g} was considered significant."
    )
    if analysis.config.get("subsample"):
        sentences.append("The genes used every cell, with no subsample.")
    return sentences


def gene_cautions(analysis: Analysis) -> list[str]:
    """Return the cautions on types without a test, samples left out, and more change than TMM allows."""
    results = analysis.gene_results
    if results is None:
        return []
    summary = analysis.gene_summary
    whole_study = summary[summary["subgroup"] == ""]
    tested_types = set(whole_study.loc[whole_study["tested"] > 0, "cell_type"])
    cautions = []

    if untested_types := list(whole_study.loc[whole_study["tested"] == 0, "cell_type"].unique()):
        where = _list_types(analysis, untested_types)
        if tested_types & set(untested_types):
            where += ", in one comparison or more"
        cautions.append(f"Genes could not be tested in {where}. The section on genes says why.")

    samples = results.samples[results.samples[LABEL].isin(tested_types)]
    left_out = samples[samples[REASON] != ""]
    if len(left_out):
        cautions.append(
            f"The tests of genes leave out {len(left_out):,} of the {len(samples):,} sums by sample and "
            f"type, from {counted(left_out[DONOR].nunique(), 'donor')}, for having too few cells or counts."
        )

    is_mostly_changed = summary["significant"] > MOST_CHANGED * summary["tested"]
    if changed_types := list(summary.loc[is_mostly_changed, "cell_type"].unique()):
        cautions.append(
            f"Most of the tested genes differ in {_list_types(analysis, changed_types)}. The normalisation "
            "of library sizes assumes that most do not, so read each fold change there only as relative to "
            "the other genes."
        )
    return cautions


def _list_types(analysis: Analysis, types: list[str]) -> str:
    return joined([analysis.names.of_type(label) for label in types], MOST_NAMED)
