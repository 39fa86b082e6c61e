"""What people usually call their columns, control groups and cell types. These names only guide guesses.

Each tuple holds regular expressions, the most telling first. They are matched against the whole of a name,
in lower case and without punctuation: `Donor ID` is matched as `donorid`.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

_ID_SUFFIX = "s?(id|uuid|name|no|number|code)?"
_SEX = "sex|gender"
_NEGATIVE = "neg(ative)?"

# Columns that identify a sample, a donor, or either.
SAMPLE = (f"(bio)?sample{_ID_SUFFIX}", f"(specimen|library|origident|sccodasample){_ID_SUFFIX}")
PERSON = (
    f"donor{_ID_SUFFIX}",
    f"(patient|individual|ind|subject|participant|person|mouse|animal){_ID_SUFFIX}",
    f".*(donor|patient|individual|subject){_ID_SUFFIX}",
)
IDS = (*PERSON, *SAMPLE, "id")

# Columns of cell labels. The first three patterns say so outright, and the last names clusters.
CELL_TYPE = (
    "celltypes?",
    "(?!.*ontology).*celltype.*",
    "cell(group|state|class|identity|subset|pop)s?",
    ".*(annot|label|lineage|compartment|population).*|level\\d|type|class|subclass",
    ".*(clust|leiden|louvain).*|idents?",
)

# Columns of counts of cells, and of their totals.
COUNT = ("counts?|n|freq|frequency", "(n|no|num|number|nb)?(of)?cells?(counts?|numbers?|num)?")
TOTAL = (".*total.*|sums?|all(cells)?",)

# Columns of proportions, and of averages. These two are matched against each word of a name.
SHARE = ("perc(ent.*)?|pct|prop(ortion)?s?|frac(tion)?s?|shares?",)
AVERAGE = ("median|.*mean|.?mfi",)

# What demultiplexing writes in place of a donor's id, for a cell that it assigns to no single donor.
UNASSIGNED_IDS = ("(doub|multip)lets?|unassigned", _NEGATIVE)

# Columns of the condition that a study compares, of the usual covariates, and of batches.
CONDITION_COLUMNS = (
    ".*(disease|diagnosis|condition|status|treatment|genotype|stim|severity).*|group|tissue",
    ".*(group|response|infection|phenotype).*|state|type|visit|time(point)?",
)
COVARIATE_COLUMNS = (f"(donor|patient)?(age|{_SEX}|parity|bmi)(years)?",)
BATCH = (
    f".*batch{_ID_SUFFIX}",
    f".*(pool|plate|chip|flowcell){_ID_SUFFIX}|(seq(uencing)?)?(run|lane){_ID_SUFFIX}",
    f"(study|clinical)?(site|cent(re|er)){_ID_SUFFIX}|institute",
)

# Columns of whole numbers that describe a sample, and so are not counts of a cell type.
TRAIT = (
    *COVARIATE_COLUMNS,
    "age(in|at)?(y|yrs?|years|months|weeks|days|draw|sampling|death|diagnosis)",
    "(batch|run|lane|pool|plate|site|cent(re|er)|cage|litter|rep|replicate|experiment|cohort|pair|index)"
    + _ID_SUFFIX,
    "(years?|months?|weeks?|days?|hours?|dpi|dose|weight|height|pmi|rin)",
    ".*(stage|grade|score|smok|days(post|since|from)|depth|reads|umis?$).*",
    "n(count|feature|gene|umi).*",
    *TOTAL,
)

# Names of reference levels, with which the others are compared. Those in _WEAK_CONTROLS are weaker evidence,
# since they often name something other than a control group.
_WILD_TYPE = "wt|wildtype|noncarrier"
_CONTROLS = (
    "controls?|ctrls?|ctl|ctr",
    "healthy|normal|hc|hd",
    _WILD_TYPE,
    "untreated|unstim(ulated)?|uninfected|unaffected|vehicle|veh|mock|placebo|dmso|pbs|sham",
    "baseline|pre|before",
)
_WEAK_CONTROLS = ("none", _NEGATIVE, "never", "no", "n", "false", "naive")
_NEGATIONS = ("non", "not", "no", "post", "poor")

# Searched for in each word of a label: abbreviations, then stems anywhere, then stems at the start.
_CELL_TYPE_WORD = re.compile(
    r"^(b|t|nk|nkt|ilc\d?|[pmc]?dc\d?|treg|th\d+|mait|hsc|opc|ta)$|cell|cyt(e|ic)|blast|phage|phil|theli|glia"
    r"|^(cd\d|mono|macro|plasma|mast|neu|fibro|endo|epi|strom|immune|lymph|myel|stem|prog|astro|oligo|micro"
    r"|basal|luminal|eryth|mega|platelet|dendritic|clust|type)"
)


def matching_names(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The names that match any of the patterns, in the order of the patterns."""
    simplified = {name: re.sub("[^a-z0-9]", "", name.lower()) for name in names}
    matching = []
    for pattern in patterns:
        matching += [name for name in simplified if re.fullmatch(pattern, simplified[name])]
    return list(dict.fromkeys(matching))


def is_called(name: str, patterns: Iterable[str]) -> bool:
    """Whether the name matches any of the patterns."""
    return bool(matching_names([name], patterns))


def control_levels(levels: Sequence[str], surely: bool = False) -> list[str]:
    """The levels that are named like a control group, the likeliest first.

    A match of the whole name comes before a match of one word. Weak names such as `no` come last, and are
    left out if `surely` is set.
    """
    by_whole_name = matching_names(levels, _CONTROLS)
    negated_last = sorted(levels, key=lambda level: not set(_words(level)).isdisjoint(_NEGATIONS))
    by_word = []
    for pattern in _CONTROLS:
        by_word += [level for level in negated_last if _has_unnegated_word(level, pattern)]
    weak = [] if surely else matching_names(levels, _WEAK_CONTROLS)
    return list(dict.fromkeys([*by_whole_name, *by_word, *weak]))


def _has_unnegated_word(level: str, pattern: str) -> bool:
    """Whether a word matches with no negation just before it: `healthy_non_obese` is still healthy."""
    return any(
        re.fullmatch(pattern, word) and previous not in _NEGATIONS
        for previous, word in pairwise(["", *_words(level)])
    )


def is_sex_or_genotype(name: str, values: Sequence[str]) -> bool:
    """Whether a column looks like a sex or a genotype, which cannot vary within a donor."""
    if is_called(name, [f".*({_SEX}|genotype)"]):
        return True
    are_sexes = len(matching_names(values, ["[mf]|(fe)?male"])) == len(values) == 2
    are_genotypes = len(values) <= 4 and bool(matching_names(values, [_WILD_TYPE]))
    return are_sexes or are_genotypes


def likeness_to_cell_types(values: Sequence[str]) -> float:
    """The share of the values that look like cell types, minus the share that look like samples or controls.

    It runs from −1 to 1. Values that are all whole numbers score 0, or 0.25 if one of them is 0.
    """
    if all(value.isdigit() for value in values):
        return 0.25 if "0" in values else 0.0  # clusters are numbered from 0
    # In a numbered series only the prefix tells: T1 and B2 are samples, while CD4 and cluster1 are not.
    is_series = len(values) > 1 and all(re.fullmatch(r"\D*\d+", value) for value in values)
    score = 0
    for value in values:
        if is_series:
            is_cell_type = bool(re.match("cd|clust|type|cell", value, re.IGNORECASE))
        else:
            is_cell_type = any(map(_CELL_TYPE_WORD.search, _words(value)))
        if is_cell_type:
            score += 1
        elif re.search(r"\d", value) or control_levels([value], surely=True):
            score -= 1
    return score / len(values)


def _words(text: str) -> list[str]:
    """The words in lower case, each with any digits that follow it: `CD4 T` gives `cd4` and `t`."""
    return re.findall(r"[a-z]+\d*", text.casefold())
