"""The methods paragraph, from what was really done."""

import math
from importlib.metadata import version
from platform import python_version

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.composition import FAR
from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import BORDERLINE
from glmmcore.abundance.study import SAMPLE, Covariate
from glmmcore.abundance.testing.compare import ONE_CELL_FACTOR
from glmmcore.abundance.testing.moderation import FEWEST_TYPES
from glmmcore.abundance.testing.overall import LARGEST_P
from glmmcore.abundance.testing.reasons import BY_ONE_CELL, NO_SPREAD, ONE_CELL_ADDED, TINY_GROUP
from glmmcore.abundance.testing.units import amount
from glmmcore.reading.text.spelling import counted, in_words
from glmmcore.report.prose.findings import Findings
from glmmcore.report.prose.states import states_methods
from glmmcore.report.prose.trust import every_donor_was_dropped
from glmmcore.report.prose.wording import joined
from glmmcore.version import __version__

# By how the paragraph cites each.
REFERENCES = {
    "Bell and McCaffrey 2002": (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with "
        "multi-stage samples. Survey Methodology 28, 169–181."
    ),
    "Benjamini and Hochberg 1995": (
        "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and powerful "
        "approach to multiple testing. Journal of the Royal Statistical Society B 57, 289–300."
    ),
    "Benjamini and Hochberg 1997": (
        "Benjamini Y, Hochberg Y (1997). Multiple hypotheses testing with weights. Scandinavian Journal of "
        "Statistics 24, 407–418."
    ),
    "Box 1954": (
        "Box GEP (1954). Some theorems on quadratic forms applied in the study of analysis of variance "
        "problems, I. Annals of Mathematical Statistics 25, 290–302."
    ),
    "Dann et al. 2022": (
        "Dann E, Henderson NC, Teichmann SA, Morgan MD, Marioni JC (2022). Differential abundance testing on "
        "single-cell data using k-nearest neighbor graphs. Nature Biotechnology 40, 245–253."
    ),
    "Gao, Mo and Lyu": (
        "Gao Z, Mo H, Lyu Z. Asymptotic Theory for Restricted Maximum Likelihood Estimators in Generalized "
        "Linear Mixed Models. Manuscript."
    ),
    "Kenward and Roger 1997": (
        "Kenward MG, Roger JH (1997). Small sample inference for fixed effects from restricted maximum "
        "likelihood. Biometrics 53, 983–997."
    ),
    "Liu and Xie 2020": (
        "Liu Y, Xie J (2020). Cauchy combination test: a powerful test with analytic p-value calculation "
        "under arbitrary dependency structures. Journal of the American Statistical Association 115, 393–402."
    ),
    "Pustejovsky and Tipton 2018": (
        "Pustejovsky JE, Tipton E (2018). Small-sample methods for cluster-robust variance estimation and "
        "hypothesis testing in fixed effects models. Journal of Business and Economic Statistics 36, "
        "672–683."
    ),
    "Satterthwaite 1946": (
        "Satterthwaite FE (1946). An approximate distribution of estimates of variance components. "
        "Biometrics Bulletin 2, 110–114."
    ),
    "Simes 1986": (
        "Simes RJ (1986). An improved Bonferroni procedure for multiple tests of significance. Biometrika "
        "73, 751–754."
    ),
    "Smyth 2004": (
        "Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential expression "
        "in microarray experiments. Statistical Applications in Genetics and Molecular Biology 3, Article "
        "3."
    ),
}
LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic", "snakemake")


def methods_paragraph(findings: Findings, config: Config) -> str:
    analysis = findings.analysis
    sentences = _data(analysis, config)
    if analysis.study.has_labels:
        sentences += [*_model(analysis), *_inference(analysis), *_wholes(analysis), *_checks(findings)]
    else:
        fitted = (analysis.states and analysis.states.fitted) or analysis
        sentences += [*_model(fitted), errors_sentence(fitted), *_of_joint_tests(analysis)]
        sentences += _of_absences(analysis)
    sentences += states_methods(analysis)
    if analysis.states and config.get("subsample"):
        sentences.append("The neighbourhoods used every cell, with no subsample.")
    sentences.append(_basis(analysis))
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    sentences.append(f"The analysis used glmmcore {__version__} (Python {python_version()}, {libraries}).")
    return " ".join(sentences)


def references(paragraph: str) -> list[str]:
    return [text for citation, text in REFERENCES.items() if citation in paragraph]


def _data(analysis: Analysis, config: Config) -> list[str]:
    study, sentences = analysis.study, []
    read, used = study.stages[0], study.stages[-1]
    if study.simulated:
        sentences.append("The cell labels are simulated, and the results are not findings about real tissue.")
    if study.marker_based:
        sentences.append(
            "Cell labels are marker-based: they were assigned automatically from sets of marker genes."
        )

    def amount(cells: int) -> str:
        return counted(cells, "cell") if study.has_total else "cells"

    if read["cells"] > used["cells"]:
        sentences.append(f"The data held {amount(read['cells'])} from {counted(read['donors'], 'donor')}.")
    reasons = list(dict.fromkeys(part for each in study.exclusions["reason"] for part in each.split("; ")))
    if reasons:
        dropped = counted(read["donors"] - used["donors"], "donor")
        cells = amount(study.exclusions["cells"].sum())
        whole = f", including all of {dropped}," if read["donors"] > used["donors"] else ""
        why = "these reasons" if len(reasons) > 1 else "this reason"
        sentences.append(f"We left out {cells}{whole} for {why}: {in_words('; '.join(reasons))}.")
    if draw := config.get("subsample"):
        sentences.append(
            f"At most {draw['max_cells']:,} cells of each donor were drawn at random without replacement "
            f"(seed {draw['seed']})."
        )
    samples = f" in {counted(used['samples'], 'sample')}" if SAMPLE in study.cells else ""
    sentences.append(f"We analysed {amount(used['cells'])}{samples} from {counted(used['donors'], 'donor')}.")
    return sentences


def _model(analysis: Analysis) -> list[str]:
    outcomes, covariates = analysis.outcomes, analysis.study.covariates
    bases = " or ".join(dict.fromkeys(outcome.base for outcome in outcomes))
    what = " + ".join(outcomes[0].labels) if len(outcomes) == 1 else f"each of {len(outcomes)} cell types"
    if analysis.is_of_parents and len(outcomes) > 1:
        what, bases = f"each of {len(outcomes)} gates", "the cells of its parent gate"
    elif analysis.study.gates and len(outcomes) == 1:
        what = outcomes[0].name.partition(" among ")[0]
    if len(bases) > 100:
        bases = "the cells that it was compared with"
    effects = [
        *map(_covariate, covariates),
        *(
            f"the interaction {' × '.join(analysis.covariate(name).name for name in each)}"
            for each in analysis.interactions
        ),
    ]
    if not analysis.study.has_labels:
        what = "a set of cells"
    return [
        f"The share of {in_words(what)} among {in_words(bases)} was modelled by logistic regression with a "
        f"normal random intercept for each {_random_effects(analysis)}.",
        f"The fixed effects were {'; '.join(effects)}."
        if effects
        else "The only fixed effect was an intercept.",
        _estimation(analysis),
    ]


def _fitted_intercepts(analysis: Analysis) -> list[str]:
    """Beside the donor's: those whose variance some fit has, since slopes can take the place of samples."""
    study, known = analysis.study, set(analysis.estimates.dropna(subset="estimate")["term"])
    names = {f"{in_words(name)} (a batch)": name for name in study.batches}
    if SAMPLE in study.cells:
        names = {"sample within a donor": study.names["sample"]} | names
    return [words for words, name in names.items() if f"var({name})" in known or not analysis.fitted]


def _random_effects(analysis: Analysis) -> str:
    text = joined(["donor", *(f"each {each}" for each in _fitted_intercepts(analysis))])
    if analysis.slopes:
        slopes = joined([analysis.covariate(name).name for name in analysis.slopes])
        text += f". Each donor also had a random slope in {slopes}, correlated with its intercept"
    return text


def _estimation(analysis: Analysis) -> str:
    rule = "the Laplace approximation" if analysis.uses_laplace else "adaptive Gauss–Hermite quadrature"
    if analysis.uses_laplace and not analysis.study.batches:
        rule = "adaptive Gauss–Hermite quadrature or, for some types, the Laplace approximation"
    source = "as in Gao, Mo and Lyu"
    if _fitted_intercepts(analysis) or analysis.slopes:
        source = "which Gao, Mo and Lyu studied for one random intercept and glmmcore extends to this model"
    return (
        f"Models were fitted by restricted maximum likelihood (REML), {source}. The likelihood was "
        f"integrated by {rule}."
    )


def _covariate(covariate: Covariate) -> str:
    if covariate.levels:
        return f"{covariate.name} (categorical, reference {in_words(covariate.levels[0])})"
    if covariate.is_trend:
        levels = joined([in_words(level) for level in covariate.order])
        return f"{covariate.name} (one slope over the equally spaced levels {levels})"
    if not covariate.knots:
        return f"{covariate.name} (linear in the log odds)"
    knots = joined([amount(covariate, covariate.centre + covariate.scale * each) for each in covariate.knots])
    return f"{covariate.name} (a natural cubic spline with knots at {knots}, whose terms were tested jointly)"


def errors_sentence(analysis: Analysis) -> str:
    text = "Two-sided p-values and 95% intervals came from t distributions, with "
    if analysis.errors == "calibrated":
        text += (
            "the model's standard errors and degrees of freedom for the level at which each covariate "
            "varies (Satterthwaite 1946). These calibrated errors assume that groups vary alike, and that "
            "an effect is the same in every donor"
        )
        text += ", but for the random slopes." if analysis.slopes else "."
    else:
        text += (
            "cluster-robust standard errors by donor, in the bias-reduced form CR2 and with its "
            "small-sample degrees of freedom (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018). These "
            "allow groups to differ in spread, and effects to vary by donor."
        )
    if analysis.is_widened:
        text += " They were widened for the uncertainty in the variances (Kenward and Roger 1997)."
    if _is_moderated(analysis):
        text += (
            " Each cell type's squared error was moderated, that is, shrunk towards those of the other "
            "types by a hierarchical model (after Smyth 2004)."
        )
    elif analysis.errors == "auto":
        text += " No error was allowed to fall below what drawing the cells alone would give."
    if NO_SPREAD.code in analysis.reason_codes:
        text += " Where donors agreed exactly, the model's own error was used."
    if TINY_GROUP.code in analysis.reason_codes:
        text += " Where a term rested on one or two donors, their spread was taken to be that of the others."
    return text


def _is_moderated(analysis: Analysis) -> bool:
    """Whether enough types or neighbourhoods were tested for their errors to be pooled."""
    wald_tests = analysis.estimates.dropna(subset=["se", "p_value"]).groupby("term").size()
    return analysis.errors == "auto" and bool(analysis.states or (wald_tests >= FEWEST_TYPES).any())


def _has_one_cell_tests(analysis: Analysis) -> bool:
    """Whether a type, a lineage or a neighbourhood was tested with one cell added."""
    codes = {*analysis.reason_codes, *(analysis.nodes.reason_codes if analysis.nodes else ())}
    is_absent = analysis.neighbourhoods["estimate"].abs() == math.inf
    return bool(codes & {BY_ONE_CELL.code, ONE_CELL_ADDED.code}) or bool(is_absent.any())


def _of_absences(analysis: Analysis) -> list[str]:
    if _has_one_cell_tests(analysis):
        return [
            "Where a cell type was absent from a group, one such cell was added to that group's largest "
            f"sample for the test. Its p-value was multiplied by {ONE_CELL_FACTOR}, and its interval "
            "widened to match."
        ]
    estimates = analysis.estimates[analysis.estimates["term"].isin(analysis.effect_names)]
    if (estimates["se"].isna() & estimates["p_value"].notna()).any():  # as in a folder of an earlier release
        return [
            "Where a cell type was absent from a group, the test and interval came from the likelihood ratio."
        ]
    return []


def _of_joint_tests(analysis: Analysis) -> list[str]:
    has_subgroups = bool(analysis.study.by) and len(analysis.covariate(analysis.study.by).levels) > 2
    if not (
        analysis.tests["p_value"].count() or has_subgroups or (analysis.states and analysis.regressors.curves)
    ):
        return []
    test = {
        "auto": "an F test with the moderated mean robust variance (after Box 1954)",
        "robust": "an approximate Hotelling's T² (Pustejovsky and Tipton 2018)",
        "calibrated": "an F test",
    }
    return [f"Several terms were tested jointly by {test[analysis.errors]}."]


def _basis(analysis: Analysis) -> str:
    """The sentence that says which of the adjustments rest on simulation, and which on theory."""
    is_applied = {
        "the moderation's priors": _is_moderated(analysis),
        "the floor under the errors": analysis.errors == "auto" and not _is_moderated(analysis),
        "the spread taken for one or two donors": TINY_GROUP.code in analysis.reason_codes,
        "the model's error for donors who agree exactly": NO_SPREAD.code in analysis.reason_codes,
        f"the added cell and its factor of {ONE_CELL_FACTOR}": _has_one_cell_tests(analysis),
        "the common effect of the fold changes": len(analysis.fold_changes),
        "the form of the overall test": analysis.overall["p_value"].count(),
        "the floor under a neighbourhood's variance": analysis.states and analysis.errors != "calibrated",
        "the test against the median neighbourhood": analysis.states,
        "the rules for regions and their q-values": analysis.states,
    }
    simulated = [name for name, applies in is_applied.items() if applies]
    if not simulated:
        return "These tests rest on the theory that is cited."
    return (
        f"Simulation, and not theory, is the basis of {joined(simulated)}; the rest follows the theory cited."
    )


def _inference(analysis: Analysis) -> list[str]:
    sentences = [errors_sentence(analysis), *_of_joint_tests(analysis), *_of_absences(analysis)]
    if unfitted := len(analysis.outcomes) - len(analysis.fitted):
        sentences.append(
            f"The {counted(unfitted, 'cell type')} that could not be fitted did not count as tested."
        )
    if len(analysis.fold_changes):
        sentences.append(
            "Fold changes compare each type's effect on its log share, from a Poisson mixed model, with the "
            "effect that most other types have in common, assuming that most types do not change. Their "
            "moderated cluster-robust errors include the error of that common effect."
        )
    if len(analysis.outcomes) > 1:
        sentences.append(
            "For each comparison, p-values were adjusted across cell types to q-values (Benjamini and "
            f"Hochberg 1995). A change was called clear at q < {analysis.fdr:g}, and borderline at "
            f"q < {BORDERLINE * analysis.fdr:g}. "
            "Shares depend on one another, so the false discovery rate is held only approximately, and the "
            "intervals are not adjusted."
        )
    if any(comparison.averaged_over for comparison in analysis.question):
        sentences.append(
            "An effect with an interaction was averaged over the other covariate on the log-odds scale, with "
            "each donor counting once."
        )
    if analysis.study.by:
        by = analysis.covariate(analysis.study.by).name
        sentences.append(
            f"Subgroups came from a second model with the question's interaction with {by}, whose test is "
            "that of heterogeneity. Their p-values were adjusted within each subgroup."
        )
    return sentences


def _wholes(analysis: Analysis) -> list[str]:
    sentences = []
    if analysis.overall["p_value"].count():
        sentences.append(
            "Overall composition was tested on every label's effect on its log share, from a Poisson mixed "
            "model with the same terms, less the labels' weighted mean. With cluster-robust errors, a test "
            "of their sum of squares (after Box 1954) and one of the most extreme (Simes 1986) were made "
            f"for each comparison, capped at p = {LARGEST_P}, and combined by Cauchy's rule (Liu and Xie "
            "2020)."
        )
    if analysis.study.lineages:
        sentences.append(
            "Each lineage and type was also modelled as a share of its parent, with one adjustment over the "
            "whole tree for each comparison."
        )
    if analysis.followers:
        sentences.append(
            "Where the other children of a parent did not clearly differ among themselves, their opposite "
            "changes were not counted as findings of their own, if the first accounted for at least half of "
            "their size."
        )
    return sentences


def _checks(findings: Findings) -> list[str]:
    analysis, sentences = findings.analysis, []
    if analysis.question:
        sentences.append(
            "A fitted share is that of a typical donor, with the other covariates at their average."
        )
    if every_donor_was_dropped(findings):
        sentences.append("The tests of single types were repeated without each donor in turn.")
    elif len(analysis.without_donor):
        sentences.append(
            "The study was too large to repeat the tests without every donor. They were repeated without "
            "each of the donors who, to first order, most supported the findings."
        )
    if analysis.study.has_total:
        sentences.append(
            "A sample was called an outlier if its Hellinger distance from its group's median composition "
            f"was more than {FAR} times the usual one, and some type's log odds lay further above its "
            "group than normal effects would put any sample in one study of twenty. None was removed."
        )
    return sentences
