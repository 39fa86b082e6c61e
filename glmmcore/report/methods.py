"""The methods paragraph, from what was really done."""

from importlib.metadata import version
from platform import python_version

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.fitting.reasons import TINY_GROUP
from glmmcore.abundance.pooling.moderation import FEWEST_TYPES
from glmmcore.abundance.study import SAMPLE, Covariate
from glmmcore.reading.spelling import counted
from glmmcore.version import __version__

PAPER = (
    "Gao, Mo and Lyu, “Asymptotic Theory for Restricted Maximum Likelihood Estimators in "
    "Generalized Linear Mixed Models”"
)
LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic", "snakemake")


def methods_paragraph(analysis: Analysis, config: Config) -> str:
    sentences = [*_data(analysis, config), *_model(analysis), *_inference(analysis)]
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    sentences.append(f"The analysis used glmmcore {__version__} (Python {python_version()}, {libraries}).")
    return " ".join(sentences)


def _data(analysis: Analysis, config: Config) -> list[str]:
    study, sentences = analysis.study, []
    read, used = study.stages[0], study.stages[-1]
    if study.simulated:
        sentences.append("The cell labels are simulated, and the results are not findings about real tissue.")
    if study.marker_based:
        sentences.append(
            "Cell labels are marker-based: they were assigned automatically from sets of marker genes."
        )
    sentences.append(
        f"The data held {counted(read['cells'], 'cell')} from {counted(read['donors'], 'donor')}."
    )
    reasons = list(dict.fromkeys(part for each in study.exclusions["reason"] for part in each.split("; ")))
    if reasons:
        dropped = counted(read["donors"] - used["donors"], "donor")
        cells = counted(study.exclusions["cells"].sum(), "cell")
        whole = f", including all of {dropped}," if read["donors"] > used["donors"] else ""
        sentences.append(f"We left out {cells}{whole} for these reasons: {'; '.join(reasons)}.")
    if draw := config.get("subsample"):
        sentences.append(
            f"At most {draw['max_cells']:,} cells of each donor were drawn at random without replacement "
            f"(seed {draw['seed']})."
        )
    samples = f" in {counted(used['samples'], 'sample')}" if SAMPLE in study.cells else ""
    sentences.append(
        f"We analysed {counted(used['cells'], 'cell')}{samples} from {counted(used['donors'], 'donor')}."
    )
    return sentences


def _model(analysis: Analysis) -> list[str]:
    outcomes, covariates = analysis.outcomes, analysis.study.covariates
    bases = " or ".join(dict.fromkeys(outcome.base for outcome in outcomes))
    what = " + ".join(outcomes[0].labels) if len(outcomes) == 1 else f"each of {len(outcomes)} cell types"
    if len(bases) > 100:
        bases = "the cells that it was compared with"
    levels = "donor and for each sample within a donor" if SAMPLE in analysis.study.cells else "donor"
    levels += "".join(f", and for each {name}" for name in analysis.study.batches)
    if analysis.slopes:
        levels += f". Each donor also had a random slope in {' and '.join(analysis.slopes)}, correlated with its intercept"
    rule = "the Laplace approximation" if analysis.uses_laplace else "adaptive Gauss–Hermite quadrature"
    effects = [
        *map(_covariate, covariates),
        *(f"the interaction {' × '.join(each)}" for each in analysis.interactions),
    ]
    return [
        f"The share of {what} among {bases} was modelled by logistic regression with a normal random "
        f"intercept for each {levels}.",
        f"The fixed effects were {'; '.join(effects)}."
        if effects
        else "The only fixed effect was an intercept.",
        f"Models were fitted by restricted maximum likelihood (REML) with {rule}, following {PAPER}.",
    ]


def _covariate(covariate: Covariate) -> str:
    if covariate.levels:
        return f"{covariate.column} (categorical, reference {covariate.levels[0]})"
    if covariate.type == "numeric":
        return f"{covariate.column} (numeric)"
    moments = f"mean {covariate.centre:.4g}, SD {covariate.scale:.4g}"
    return f"{covariate.column} (standardised over {covariate.over}: {moments})"


def errors_sentence(analysis: Analysis) -> str:
    opening = f"Two-sided p-values and 95% intervals for the coefficients (errors: {analysis.errors}) use "
    if analysis.errors == "calibrated":
        return opening + (
            "glmmcore's calibrated standard errors and t distributions, with degrees of freedom for the "
            "level at which each covariate varies. They assume that groups vary alike, and that an effect is "
            f"the same in every donor{', but for the random slopes' * bool(analysis.slopes)}."
        )
    opening += (
        "cluster-robust (CR2) standard errors by donor with Bell–McCaffrey degrees of freedom (Pustejovsky "
        "and Tipton 2018), which allow for unequal spreads and for effects that vary by donor."
    )
    if analysis.study.batches:
        opening += " The effect of each batch counted as one more cluster."
    wald_tests = analysis.estimates.dropna(subset=["se", "p_value"]).groupby("term").size()
    if analysis.errors == "auto" and (wald_tests >= FEWEST_TYPES).any():
        opening += (
            " Their variances were moderated across cell types by a hierarchical model, after Smyth (2004)."
        )
    if TINY_GROUP.code in analysis.reason_codes:
        opening += (
            " Where a term rested on one or two donors, their spread was taken to be that of the others."
        )
    return opening


def _inference(analysis: Analysis) -> list[str]:
    sentences = [errors_sentence(analysis)]
    estimates = analysis.estimates[analysis.estimates["term"].isin(analysis.effect_names)]
    if (estimates["se"].isna() & estimates["p_value"].notna()).any():
        sentences.append(
            "Where a cell type was absent from a group, the test and interval came from the likelihood."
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
            "For each term, p-values were adjusted across cell types by the Benjamini–Hochberg method."
        )
    return sentences
