"""The methods paragraph, from what was really done."""

from importlib.metadata import version
from platform import python_version

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.abundance.composition import FAR
from glmmcore.abundance.config import Config
from glmmcore.abundance.fitting.reasons import BY_ONE_CELL, TINY_GROUP
from glmmcore.abundance.pooling.errors import ONE_CELL_FACTOR
from glmmcore.abundance.pooling.moderation import FEWEST_TYPES
from glmmcore.abundance.study import SAMPLE, Covariate
from glmmcore.reading.text.spelling import counted
from glmmcore.report.prose.trust import Trust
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
    "Gao, Mo and Lyu": (
        "Gao Z, Mo H, Lyu Z. Asymptotic Theory for Restricted Maximum Likelihood Estimators in Generalized "
        "Linear Mixed Models. Manuscript."
    ),
    "Kenward and Roger 1997": (
        "Kenward MG, Roger JH (1997). Small sample inference for fixed effects from restricted maximum "
        "likelihood. Biometrics 53, 983–997."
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
    "Smyth 2004": (
        "Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential expression "
        "in microarray experiments. Statistical Applications in Genetics and Molecular Biology 3, Article "
        "3."
    ),
}
LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic", "snakemake")


def methods_paragraph(analysis: Analysis, config: Config, trust: Trust) -> str:
    sentences = [
        *_data(analysis, config),
        *_model(analysis),
        *_inference(analysis),
        *_checks(analysis, trust),
    ]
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
        sentences.append(f"We left out {cells}{whole} for these reasons: {'; '.join(reasons)}.")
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
    levels = "donor and for each sample within a donor" if SAMPLE in analysis.study.cells else "donor"
    levels += "".join(f", and for each {name}" for name in analysis.study.batches)
    if analysis.slopes:
        slopes = " and ".join(analysis.covariate(name).name for name in analysis.slopes)
        levels += f". Each donor also had a random slope in {slopes}, correlated with its intercept"
    rule = "the Laplace approximation" if analysis.uses_laplace else "adaptive Gauss–Hermite quadrature"
    effects = [
        *map(_covariate, covariates),
        *(
            f"the interaction {' × '.join(analysis.covariate(name).name for name in each)}"
            for each in analysis.interactions
        ),
    ]
    return [
        f"The share of {what} among {bases} was modelled by logistic regression with a normal random "
        f"intercept for each {levels}.",
        f"The fixed effects were {'; '.join(effects)}."
        if effects
        else "The only fixed effect was an intercept.",
        f"Models were fitted by restricted maximum likelihood (REML) with {rule} (Gao, Mo and Lyu), which "
        "corrects the downward bias of maximum likelihood in the variance between donors.",
    ]


def _covariate(covariate: Covariate) -> str:
    if covariate.levels:
        return f"{covariate.name} (categorical, reference {covariate.levels[0]})"
    if covariate.type == "numeric":
        return f"{covariate.name} (numeric)"
    moments = f"mean {covariate.centre:.4g}, SD {covariate.scale:.4g}"
    return f"{covariate.name} (standardised over {covariate.over}: {moments})"


def errors_sentence(analysis: Analysis) -> str:
    text = "Two-sided p-values and 95% intervals came from t distributions, with "
    if analysis.errors == "calibrated":
        text += (
            "the model's standard errors and degrees of freedom for the level at which each covariate "
            "varies (Satterthwaite 1946). These calibrated errors assume that groups vary alike, and that "
            f"an effect is the same in every donor{', but for the random slopes' * bool(analysis.slopes)}."
        )
    else:
        text += (
            "cluster-robust standard errors by donor, in the bias-reduced form CR2 and with its "
            "small-sample degrees of freedom (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018). These "
            "allow groups to differ in spread, and effects to vary by donor."
        )
    if analysis.study.batches:
        text += (
            " They were widened for the uncertainty in the variance between batches (Kenward and Roger 1997)."
        )
    elif analysis.slopes and analysis.errors == "calibrated":
        text += " They were widened for the uncertainty in the slopes' variances (Kenward and Roger 1997)."
    wald_tests = analysis.estimates.dropna(subset=["se", "p_value"]).groupby("term").size()
    if analysis.errors == "auto" and (wald_tests >= FEWEST_TYPES).any():
        text += (
            " Each cell type's squared error was moderated, that is, shrunk towards those of the other "
            "types by a hierarchical model (after Smyth 2004)."
        )
    if TINY_GROUP.code in analysis.reason_codes:
        text += " Where a term rested on one or two donors, their spread was taken to be that of the others."
    return text


def _inference(analysis: Analysis) -> list[str]:
    sentences = [errors_sentence(analysis)]
    estimates = analysis.estimates[analysis.estimates["term"].isin(analysis.effect_names)]
    if (estimates["se"].isna() & estimates["p_value"].notna()).any():
        sentences.append(
            "Where a cell type was absent from a group, one such cell was added to that group's largest "
            f"sample for the test. Its p-value was multiplied by {ONE_CELL_FACTOR}, and its interval "
            "widened to match."
            if BY_ONE_CELL.code in analysis.reason_codes
            # As in a folder of an earlier release.
            else "Where a cell type was absent from a group, the test and interval came from the likelihood "
            "ratio."
        )
    if unfitted := len(analysis.outcomes) - len(analysis.fitted):
        sentences.append(f"{counted(unfitted, 'cell type')} could not be fitted and did not count as tested.")
    if len(analysis.fold_changes):
        sentences.append(
            "Fold changes compare each type's effect on its log share, from a Poisson mixed model, with the "
            "effect that most other types have in common, assuming that most types do not change. Their "
            "moderated cluster-robust errors include the error of that common effect."
        )
    if len(analysis.outcomes) > 1:
        sentences.append(
            "For each term, p-values were adjusted across cell types to q-values, which control the false "
            f"discovery rate (Benjamini and Hochberg 1995), and q < {SIGNIFICANCE} counted as a finding."
        )
    if any(len(each.levels) > 2 for each in analysis.study.covariates) and len(analysis.pairs):
        sentences.append(
            "Pairs of a factor's levels were adjusted over all its pairs and cell types together (Benjamini "
            "and Hochberg 1995)."
        )
    return sentences


def _checks(analysis: Analysis, trust: Trust) -> list[str]:
    sentences = []
    if analysis.effect_names:
        sentences.append(
            "Percentages for a group are means over its samples. The model's share is that of a typical "
            "donor, with the other covariates at their average. A detectable odds ratio is one that the "
            f"test would find with 80% power at p < {SIGNIFICANCE}, before any adjustment for multiple "
            "testing."
        )
    if trust.is_whole:
        sentences.append("The whole analysis was repeated without each donor in turn.")
    elif trust.lost_without:
        sentences.append(
            "The study was too large to repeat the analysis without every donor. It was repeated without "
            "each of the donors who, to first order, most supported the findings."
        )
    if not analysis.study.has_total:
        return sentences
    sentences.append(
        "A sample was called an outlier if its Hellinger distance from its group's median composition was "
        f"more than {FAR} times both the median such distance and its own sampling error, and more than "
        "normal variation would give in one study of twenty. No sample was removed for that."
    )
    return sentences
