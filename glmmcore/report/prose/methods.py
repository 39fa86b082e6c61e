"""The methods paragraph. It is built from the results, so it names only the steps that were really taken."""

import math
from dataclasses import replace

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.study import SAMPLE, Covariate
from glmmcore.abundance.testing.moderation import FEWEST_OUTCOMES
from glmmcore.abundance.testing.reasons import BY_ONE_CELL, NO_SPREAD, ONE_CELL_ADDED, TINY_GROUP
from glmmcore.abundance.testing.units import value_in_words
from glmmcore.reading.text.spelling import counted, joined
from glmmcore.report.findings import Findings
from glmmcore.report.prose import genes
from glmmcore.report.prose.cohort import cohort_sentence, exclusions_sentence
from glmmcore.report.prose.design import is_paired, what_was_tested
from glmmcore.report.prose.states import neighbourhood_methods
from glmmcore.version import __version__

# Choices of style, which keep the paragraph short enough to paste.
MOST_WORDS = 250  # not counting the sentences on neighbourhoods and genes
MOST_EFFECTS = 8  # fixed effects that are named


def methods_paragraph(findings: Findings) -> str:
    """Return a paragraph with every step that changes a p-value, and as much else as fits in MOST_WORDS."""
    analysis = findings.analysis
    if analysis.is_of_genes_alone:
        sentences = _sentences_of_genes_alone(findings)
    else:
        sentences = _abundance_sentences(findings) + neighbourhood_methods(analysis)
        if analysis.gene_results:
            sentences += genes.pseudobulk_methods(analysis)
            sentences.append(genes.SAME_MODEL)
            sentences += genes.gene_test_methods(analysis)
    sentences.append(_theory_or_simulation_sentence(analysis))
    return " ".join(filter(None, sentences))


def _abundance_sentences(findings: Findings) -> list[str]:
    """Return the sentences on the test of abundance. One that does not apply is empty."""
    analysis = findings.analysis
    fitted = analysis
    if not analysis.study.has_labels and analysis.states and analysis.states.fitted:
        fitted = analysis.states.fitted  # without labels, the only fits are those of the regions

    exclusions = exclusions_sentence(analysis)
    typical_donor = ""
    if analysis.question:
        typical_donor = "Estimated proportions are for a typical donor, at average covariates."
    fold_changes = _fold_changes_sentence(analysis)
    leave_one_out = _leave_one_out_sentence(findings)
    sentences = [
        *_label_sentences(analysis),
        cohort_sentence(analysis),
        exclusions,
        _model_sentences(findings, fitted),
        typical_donor,
        standard_errors_sentence(replace(fitted, states=analysis.states)),
        *_special_test_sentences(analysis),
        _multiple_testing_sentence(analysis),
        _overall_test_sentence(analysis),
        fold_changes,
        leave_one_out,
    ]

    # The page and the workbook repeat the optional sentences, so those are dropped until the rest fits.
    closing = _theory_or_simulation_sentence(analysis)
    for optional in (fold_changes, typical_donor, leave_one_out, exclusions):
        if len(" ".join([*sentences, closing]).split()) > MOST_WORDS:
            sentences.remove(optional)
    return sentences


def _sentences_of_genes_alone(findings: Findings) -> list[str]:
    """Return the sentences of a study that tests genes and no shares, as of one sorted cell type."""
    analysis = findings.analysis
    return [
        *_label_sentences(analysis),
        cohort_sentence(analysis),
        exclusions_sentence(analysis),
        *genes.pseudobulk_methods(analysis),
        _model_sentences(findings, analysis),
        standard_errors_sentence(analysis),
        *_special_test_sentences(analysis),
        *genes.gene_test_methods(analysis),
    ]


def _label_sentences(analysis: Analysis) -> list[str]:
    """Return a sentence on where the cell labels came from, if they are not the study's own."""
    sentences = []
    if analysis.study.simulated:
        sentences.append("The cell labels are simulated.")
    if analysis.study.marker_based:
        sentences.append("Cell labels are marker-based, and were assigned automatically.")
    return sentences


# The model


def _model_sentences(findings: Findings, fitted: Analysis) -> str:
    """Return the sentences on the model, and on how it was fitted. `fitted` is the analysis that has fits."""
    analysis = findings.analysis
    if analysis.is_of_genes_alone:
        regression = "each gene's counts by Poisson regression"
    else:
        regression = f"{what_was_tested(findings)} by logistic regression"
    further_factors = _further_grouping_factors(fitted)
    random_effects = _random_effects(analysis, further_factors)
    pairing = ", so that samples were paired by donor" if is_paired(analysis) else ""
    # The model of Gao, Mo and Lyu has one random intercept.
    relation_to_paper = "extending" if further_factors or analysis.slopes else "as in"
    return (
        f"We modelled {regression} with {_fixed_effects(analysis)}, and {random_effects}{pairing}. "
        f"Models were fitted in glmmcore {__version__} by restricted maximum likelihood with "
        f"{_integration_rule(analysis, fitted)}, {relation_to_paper} Gao, Mo and Lyu."
    )


def _fixed_effects(analysis: Analysis) -> str:
    """Return words such as `fixed effects of age, group and age × group`."""
    effects = [_covariate_with_coding(analysis, covariate) for covariate in analysis.study.covariates]
    for columns in analysis.interactions:
        names = [analysis.names.of_covariate(analysis.covariate(column)) for column in columns]
        effects.append(" × ".join(names))
    if not effects:
        return "no covariates"
    if len(effects) == 1:
        return f"a fixed effect of {effects[0]}"
    return f"fixed effects of {joined(effects, MOST_EFFECTS)}"


def _covariate_with_coding(analysis: Analysis, covariate: Covariate) -> str:
    """Return a covariate's name, and in brackets how it is coded if it is a trend or a spline."""
    name = analysis.names.of_covariate(covariate)
    if covariate.is_trend:
        return f"{name} (equally spaced levels)"
    if not covariate.knots:
        return name
    knots = [value_in_words(covariate, covariate.centre + covariate.scale * knot) for knot in covariate.knots]
    return f"{name} (a natural spline with knots at {joined(knots)})"


def _random_effects(analysis: Analysis, further_factors: list[str]) -> str:
    text = "a random intercept for donor"
    if further_factors:
        text = f"random intercepts for {joined(['donor', *further_factors])}"
    if analysis.slopes:
        slopes = [analysis.names.of_covariate(analysis.covariate(column)) for column in analysis.slopes]
        text += f", with a correlated random slope in {joined(slopes)}"
    return text


def _further_grouping_factors(analysis: Analysis) -> list[str]:
    """Return the names of the grouping factors other than the donor: the sample, and any batches.

    One is named only if some fit has its variance, since random slopes can take the place of samples.
    If no share was fitted, as in a study of genes alone, all are named.
    """
    study = analysis.study
    columns_by_name = {analysis.names(column): column for column in study.batches}
    # Every pseudobulk sum has a random intercept, also where only a covariate divides a donor's cells.
    has_several_sums = (
        analysis.is_of_genes_alone and len(analysis.regressors.rows) > study.stages[-1]["donors"]
    )
    if SAMPLE in study.cells or has_several_sums:
        columns_by_name = {"sample within donor": study.names["sample"]} | columns_by_name
    if not analysis.fitted:
        return list(columns_by_name)
    estimated_terms = set(analysis.estimates.dropna(subset="estimate")["term"])
    return [name for name, column in columns_by_name.items() if f"var({column})" in estimated_terms]


def _integration_rule(analysis: Analysis, fitted: Analysis) -> str:
    """Return how the random effects were integrated out."""
    if analysis.study.batches and (fitted.uses_laplace or analysis.is_of_genes_alone):
        return "the Laplace approximation"
    if fitted.uses_laplace:
        return "adaptive quadrature or the Laplace approximation"
    return "adaptive quadrature"


# The tests


def standard_errors_sentence(analysis: Analysis) -> str:
    """Return the words on which standard errors the tests and intervals use, and how they were adjusted."""
    text = "Two-sided t tests and 95% intervals used "
    if analysis.errors == "calibrated":
        text += "model-based errors, which assume equal variances (Satterthwaite 1946)"
    else:
        text += "CR2 errors clustered by donor (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018)"
    adjustments = []
    if analysis.is_widened:
        adjustments.append("widened for uncertain variances (Kenward and Roger 1997)")
    if _is_moderated(analysis):
        adjustments.append("moderated across types (after Smyth 2004)")
    if _has_floor(analysis):
        adjustments.append("with a floor at the sampling error of the cells")
    text += f", {joined(adjustments)}." if adjustments else "."
    if NO_SPREAD.code in analysis.reason_codes:
        text += " Where donors agreed exactly, model-based errors were used."
    if TINY_GROUP.code in analysis.reason_codes:
        text += " Groups of one or two donors borrowed the others' variance."
    return text


def _is_moderated(analysis: Analysis) -> bool:
    """Whether enough types or neighbourhoods were tested for their standard errors to be moderated."""
    tests_per_term = analysis.estimates.dropna(subset=["se", "p_value"]).groupby("term").size()
    return analysis.errors == "auto" and bool(analysis.states or (tests_per_term >= FEWEST_OUTCOMES).any())


def _has_floor(analysis: Analysis) -> bool:
    """Whether the standard errors of the types, too few to moderate, had a lower bound instead."""
    return analysis.errors == "auto" and not _is_moderated(analysis) and not analysis.is_of_genes_alone


def _has_one_cell_tests(analysis: Analysis) -> bool:
    """Whether a type, a lineage or a neighbourhood that a group lacks was tested with one cell added."""
    codes = set(analysis.reason_codes)
    if analysis.nodes:
        codes |= set(analysis.nodes.reason_codes)
    is_absent = analysis.neighbourhoods["estimate"].abs() == math.inf
    return bool(codes & {BY_ONE_CELL.code, ONE_CELL_ADDED.code}) or bool(is_absent.any())


def _special_test_sentences(analysis: Analysis) -> list[str]:
    """Return the sentences on curves, interactions, subgroups and absent types."""
    sentences = []
    joint_test = "Hotelling's T²" if analysis.errors == "robust" else "an F test"
    if any(comparison.is_curve for comparison in analysis.question):
        sentences.append(f"A spline's terms were tested jointly, by {joint_test}.")
    if any(comparison.averaged_over for comparison in analysis.question):
        sentences.append("Main effects were averaged over interacting covariates, weighting donors equally.")
    if analysis.study.by:
        by = analysis.covariate(analysis.study.by)
        name = analysis.names.of_covariate(by)
        text = f"Subgroup effects and heterogeneity came from an interaction with {name}"
        sentences.append(f"{text}, tested by {joint_test}." if len(by.levels) > 2 else f"{text}.")
    sentences.append(_absent_types_sentence(analysis))
    return sentences


def _absent_types_sentence(analysis: Analysis) -> str:
    """Return how a type that one group lacks was tested, or nothing if there is no such type."""
    if _has_one_cell_tests(analysis):
        from glmmcore.abundance.testing.compare import ONE_CELL_FACTOR  # it brings in the whole library

        return (
            f"A type absent from a group was tested with one cell added, multiplying p by {ONE_CELL_FACTOR}."
        )
    # In a folder of an earlier release, such a type has a p-value and no standard error.
    effects = analysis.estimates[analysis.estimates["term"].isin(analysis.effect_names)]
    if (effects["se"].isna() & effects["p_value"].notna()).any():
        return "A type absent from a group was tested by the likelihood ratio."
    return ""


def _multiple_testing_sentence(analysis: Analysis) -> str:
    """Return how the p-values of the cell types were adjusted, and what counted as significant."""
    if not (analysis.question and analysis.study.has_labels):
        return ""
    if len(analysis.outcomes) == 1 and not analysis.study.lineages:
        return f"P-values were not adjusted, and p < {analysis.fdr:g} was considered significant."
    family = "comparison and subgroup" if analysis.study.by else "comparison"
    across = "types and lineages" if analysis.study.lineages else "types"
    return (
        f"Within each {family}, p-values were adjusted across {across} (Benjamini and Hochberg 1995), and "
        f"q < {analysis.fdr:g} was considered significant."
    )


def _overall_test_sentence(analysis: Analysis) -> str:
    if not _has_overall_test(analysis):
        return ""
    return (
        "Overall composition was tested on all types' log proportions, combining sum-of-squares and "
        "minimum-p tests (Box 1954; Simes 1986; Liu and Xie 2020)."
    )


def _has_overall_test(analysis: Analysis) -> bool:
    """Whether the results paragraph gives a test of overall composition."""
    return bool(analysis.overall["p_value"].count()) and (len(analysis.outcomes) > 1 or bool(analysis.nodes))


def _fold_changes_sentence(analysis: Analysis) -> str:
    if analysis.fold_changes.empty:
        return ""
    return (
        "Supplementary fold changes, from Poisson models, assume that most types do not change, and were "
        "calibrated by simulation."
    )


def _leave_one_out_sentence(findings: Findings) -> str:
    """Return which donors were left out in turn, or nothing if no donor was refitted or screened."""
    refitted = findings.analysis.without_donor["donor"].nunique()
    if findings.analysis.is_screened and refitted < findings.donors:
        if not refitted:
            return "By a one-step approximation, no single donor's removal could change a finding."
        return (
            "Tests were repeated without each donor who, by a one-step approximation, could change a "
            f"finding ({refitted:,} of {findings.donors:,})."
        )
    if not refitted:
        return ""
    if refitted == findings.donors:
        return "Tests were repeated without each donor in turn."
    return f"Tests were repeated without each of the {counted(refitted, 'most influential donor')} in turn."


def _theory_or_simulation_sentence(analysis: Analysis) -> str:
    """Return the closing sentence, which says which of the steps rest on simulation and not on theory."""
    was_applied = {
        "the moderation's priors": _is_moderated(analysis),
        "the floor under the errors": _has_floor(analysis),
        "the substituted errors": {TINY_GROUP.code, NO_SPREAD.code} & set(analysis.reason_codes),
        "the added cell": _has_one_cell_tests(analysis),
        "the overall test": _has_overall_test(analysis),
        "the floor under a neighbourhood's variance": analysis.states and analysis.errors != "calibrated",
        "the test against the median neighbourhood": analysis.states,
        "the rules for regions and their q-values": analysis.states,
        "the genes' variances": analysis.gene_results and analysis.errors == "auto",
    }
    steps = [step for step, applies in was_applied.items() if applies]
    if not steps:
        return "These tests rest on the cited theory."
    return f"Simulation is the basis of {joined(steps)}; the rest follows the cited theory."
