"""The works that the methods paragraph may cite."""

# Each key is the work as the paragraph cites it.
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
    "Chen et al. 2016": (
        "Chen Y, Lun ATL, Smyth GK (2016). From reads to genes to pathways: differential expression analysis "
        "of RNA-Seq experiments using Rsubread and the edgeR quasi-likelihood pipeline. F1000Research 5, "
        "1438."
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
    "Robinson and Oshlack 2010": (
        "Robinson MD, Oshlack A (2010). A scaling normalization method for differential expression analysis "
        "of RNA-seq data. Genome Biology 11, R25."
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


def references(paragraph: str) -> list[str]:
    """Return the full reference of each work that this paragraph cites."""
    return [text for citation, text in REFERENCES.items() if citation in paragraph]


def with_references(paragraph: str) -> str:
    """Return the paragraph, and then each of its references after a blank line."""
    return "\n\n".join([paragraph, *references(paragraph)])
