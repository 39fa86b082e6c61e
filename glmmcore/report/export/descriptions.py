"""What each sheet of the workbook holds, and what each of its columns means."""

from glmmcore.abundance.counts_table import covariate_headings
from glmmcore.abundance.study import Covariate, Study
from glmmcore.abundance.testing.units import unit_of

# In the workbook's order.
SHEETS = {
    "comparisons": "The answer to the question: an odds ratio, p and q for each comparison and cell type.",
    "counts": "The points of the figures: each cell type's cells and share in each sample.",
    "gene_summary": "The number of genes that were tested, and that differ, within each cell type.",
    "genes": "The genes that differ significantly within a cell type, with their log2 fold changes, p and q.",
    "contents": "What each sheet holds, and the notes and warnings of the analysis.",
    "columns": "What each column of each sheet means.",
    "findings": "The significant and borderline changes, as odds ratios in round units and in words.",
    "overall": "Whether composition differs at all: among all cells, and within each lineage.",
    "lineages": "Each lineage, type or gate as a share of its parent, in log odds.",
    "estimates": "Each term of each cell type in log odds, with its standard error, 95% interval, p and q.",
    "groups": "Each type's mean share over the samples of a level, and the model's share with its interval.",
    "pairs": "Every pair of levels in log odds. The q-values are over all of a covariate's pairs and types.",
    "tests": "One test of all the levels of a factor, or all the terms of a curve, together.",
    "fold_changes": "Each cell type's natural-log fold change against the typical type.",
    "without_donor": "The estimates, p-values and q-values refitted without one donor.",
    "samples": "Each sample's distance from its group's composition, and whether it is an outlier.",
    "effects": "Each donor's random effect, in log odds.",
    "influence": "The donors that move each term most, by an approximation.",
    "donors": "Every donor that was read, and whether it was kept.",
    "exclusions": "The cells that were left out, and why.",
    "covariates": "How each covariate enters the model.",
    "subsample": "The spread of the estimates over subsamples of the cells.",
    "regions": "Connected sets of cells that changed in one direction, found without labels.",
    "neighbourhoods": "Each neighbourhood of similar cells in log odds, with its 95% interval, p and q.",
}

# What a column means in any sheet that does not say otherwise.
_COMMON_COLUMNS = {
    "donor": "The donor.",
    "sample": "The sample. It is empty where the study names none.",
    "outcome": "The cell type, or the set of types, that is counted.",
    "covariate": "The covariate, or an interaction of several.",
    "comparison": "What is compared: a level against another, or a step of a number.",
    "term": "The model's term. status[T.severe] is the level severe against the reference level.",
    "estimate": "The effect, in log odds.",
    "se": "The standard error of the estimate.",
    "df": "The degrees of freedom of the interval and the test.",
    "lower": "The lower limit of the 95% confidence interval.",
    "upper": "The upper limit of the 95% confidence interval.",
    "p_value": "The two-sided p-value, not adjusted for the number of tests.",
    "q_value": "The p-value adjusted over the cell types, by Benjamini and Hochberg's method.",
    "reason": "Why a number is missing, or a caution about it.",
}

# The columns that both sheets of genes have.
_GENE_COLUMNS = {
    "cell_type": "The cell type within which genes are compared.",
    "subgroup": "The subgroup in which they are compared. It is empty for the whole study.",
}

# Each sheet's own columns, and those whose meaning there differs from the common one.
_COLUMNS_BY_SHEET = {
    "gene_summary": {
        **_GENE_COLUMNS,
        "donors": "The number of the whole study's donors that have enough cells of the type.",
        "samples": "The number of their sums that were used.",
        "tested": "The number of genes that were tested.",
        "significant": "The number whose q-value is below the study's threshold.",
        "higher": "Of those, how many are higher in the group before 'vs', or rise with a number.",
        "lower": "Of those, how many are lower.",
    },
    "genes": {
        **_GENE_COLUMNS,
        "gene": "The gene's symbol, or its id if the input has no symbol for it.",
        "log2_fold_change": "How much higher it is in the group before 'vs', or for a step of a number.",
        "q_value": "The p-value adjusted over the genes of this type, comparison and subgroup.",
        "mean_cpm": "Its mean over the samples, in counts per million of the normalised library.",
        "p_heterogeneity": "The p-value of the test that the subgroups differ in this change.",
        "z_score": "The normal score that has this p-value, with the sign of the change. It ranks the genes.",
        "gene_id": "The gene's id in the input.",
    },
    "comparisons": {
        "subgroup": "The subgroup in which it is compared. It is empty for the whole study.",
        "outcome": "The cell type or lineage, or the region in a study without labels.",
        "parent": "What it is a share of. It is empty for a share of all cells.",
        "share_reference": (
            "The model's share, from 0 to 1, for a typical donor of the group after 'vs'; "
            "for a number, half a step below its mean."
        ),
        "share": "Likewise for the group before 'vs'; for a number, half a step above its mean.",
        "odds_ratio": (
            "The odds of share over those of share_reference. An interaction's is a ratio of two odds ratios."
        ),
        "q_value": (
            "The p-value adjusted by Benjamini and Hochberg's method, within one comparison and subgroup: "
            "over the cell types, the tree of lineages, or the neighbourhoods."
        ),
        "p_heterogeneity": "The p-value for whether the subgroups differ, not adjusted.",
        "note": "Where the cell labels came from.",
    },
    "counts": {
        "outcome": "The cell type, lineage or region. 'CD4 among T' is CD4 as a share of T.",
        "cells": "The sample's analysed cells of this outcome.",
        "total": "The sample's analysed cells that they are a share of.",
        "share": "cells divided by total.",
    },
    "contents": {"sheet": "The sheet, or the kind of note.", "content": "What it holds, or the note."},
    "columns": {"sheet": "The sheet.", "column": "The column.", "description": "What it means."},
    "findings": {
        "table": "The table that the finding is from.",
        "verdict": (
            "'clear' if significant; 'borderline'; or 'made room' if changes in other types may explain it."
        ),
        "ratio": "The odds ratio, or the fold change where table says fold_changes.",
        "donors": "What leaving out single donors did to the finding.",
        "sentence": "The finding in words.",
    },
    "overall": {
        "within": "The cells whose composition is tested: all of them, or those of a lineage.",
        "statistic": "The test statistic.",
        "p_value": "The p-value for whether the composition differs, not adjusted.",
    },
    "lineages": {
        "node": "The lineage, type or gate.",
        "parent": "What it is a share of.",
        "q_value": "The p-value adjusted over the tree, by Benjamini and Hochberg's method.",
    },
    "estimates": {
        "estimate": "The effect in log odds. A term var(...) has a variance, and cor(...) a correlation.",
        "se_empirical": "The empirical standard error (SE) of Gao, Mo and Lyu.",
        "se_corrected": "Their corrected standard error (SE_C).",
        "se_normal": "Their normal standard error (SE_N).",
    },
    "groups": {
        "level": "The level of the covariate.",
        "donors": "The number of donors in the level.",
        "samples": "The number of samples in the level.",
        "observed": "The mean of the samples' shares, from 0 to 1.",
        "share": "The model's share for a typical donor, with the other covariates at their average.",
    },
    "pairs": {
        "level": "The level that is compared.",
        "against": "The level that it is compared with.",
        "q_value": "The p-value adjusted over all of the covariate's pairs and all cell types.",
    },
    "tests": {
        "term": "The factor, curve or interaction whose terms are tested together.",
        "test": "The kind of test.",
        "statistic": "The test statistic, on the chi-square scale.",
        "df": "The numerator degrees of freedom of the F distribution.",
        "df_denominator": "Its denominator degrees of freedom.",
        "p_value": "The p-value of the joint test, not adjusted.",
        "p_straight": "The p-value of a curve against a straight line.",
    },
    "fold_changes": {"estimate": "The natural logarithm of the fold change against the typical type."},
    "without_donor": {
        "donor": "The donor that was left out.",
        "table": "The table whose row was refitted.",
        "estimate": "That row's estimate without the donor, on a log scale.",
    },
    "samples": {
        "group": "The group that the sample is compared with.",
        "cells": "The sample's analysed cells.",
        "x": "The first principal component of the square roots of the shares.",
        "y": "The second principal component.",
        "distance": "The Hellinger distance from the group's median shares, in units of a typical sample's.",
        "outlier": "Whether the sample lies further from its group than chance explains.",
        "cell_type": "The type in which the sample departs most from its group.",
        "share": "That type's share in the sample, from 0 to 1.",
        "usual_share": "That type's median share in the group.",
    },
    "effects": {
        "effect": "How far the donor lies from the fit, in log odds.",
        "se": "The standard error of the effect.",
    },
    "influence": {
        "change": "The approximate change in the estimate when the donor is left out.",
        "without": "The approximate estimate without the donor.",
    },
    "donors": {
        "kept": "Whether the donor was analysed.",
        "reason": "Why the donor was left out.",
        "cells": "The donor's cells before any filter.",
        "cells_used": "The donor's cells that were analysed.",
    },
    "exclusions": {"reason": "Why the cells were left out.", "cells": "How many cells were left out."},
    "covariates": {
        "covariate": "The covariate.",
        "type": "How it enters the model.",
        "varies_by": "Whether it has one value for each donor, each sample or each cell.",
        "centre": "What is subtracted from a number before the fit.",
        "scale": "What the number is then divided by.",
        "over": "Whether it was standardised over donors or over cells.",
        "reference": "A factor's reference level.",
    },
    "subsample": {
        "seeds": "The number of subsamples that gave a finite estimate.",
        "mean": "The mean of their estimates.",
        "sd": "The standard deviation of their estimates.",
        "lowest": "The lowest of their estimates.",
        "highest": "The highest of their estimates.",
        "all_cells": "The estimate from all cells.",
        "se_all_cells": "Its calibrated standard error.",
    },
    "regions": {
        "region": "The region.",
        "cells": "The number of cells in it.",
        "labels": "Its commonest cell labels.",
        "estimate": "The log odds ratio of the region's share.",
        "q_value": "The smallest q-value among its cells, which take theirs from the neighbourhoods.",
        "donors": "The number of donors with cells in it.",
        "top_donor": "The donor with most of its cells, counting all donors as equally deep.",
        "top_donor_share": "That donor's part of its cells, from 0 to 1.",
        "driven_by": "The donor on whom the region's effect rests, if there is one.",
        "markers": "The genes that are highest in it. They describe it, and are not tested.",
    },
    "neighbourhoods": {
        "neighbourhood": "The neighbourhood.",
        "cells": "The number of cells in it.",
        "label": "Its commonest cell label.",
        "region": "The region of its central cell.",
        "q_value": "The p-value adjusted over the neighbourhoods.",
    },
}


def column_descriptions(sheet: str, study: Study) -> dict[str, str]:
    """By heading, the meaning of each column that this sheet may have."""
    descriptions = _COMMON_COLUMNS | _COLUMNS_BY_SHEET[sheet]
    if sheet == "counts":
        headings = covariate_headings(study)
        descriptions |= {
            headings[covariate.column]: _describe_covariate(covariate) for covariate in study.covariates
        }
    return descriptions


def _describe_covariate(covariate: Covariate) -> str:
    """The meaning of a covariate's column in the sheet `counts`."""
    has_labels = bool(covariate.levels) or covariate.is_trend
    unit = "" if has_labels else unit_of(covariate)
    text = f"The covariate {covariate.name}, in {unit}." if unit else f"The covariate {covariate.name}."
    if covariate.varies_by != "cell":
        return text
    shown = "every level of its cells" if has_labels else "the mean over the cells of its total"
    return f"{text} It varies within samples, and a row has {shown}."
