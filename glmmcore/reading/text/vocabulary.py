"""What people call their columns, their control groups and their cell types. These only guide guesses."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

# Patterns for a name in lower case without punctuation, the best first.
_ID = "s?(id|uuid|name|no|number|code)?"
SAMPLE = (f"(bio)?sample{_ID}", f"(specimen|library|origident|sccodasample){_ID}")
PERSON = (
    f"donor{_ID}",
    f"(patient|individual|ind|subject|participant|person|mouse|animal){_ID}",
    f".*(donor|patient|individual|subject){_ID}",
)
IDS = (*PERSON, *SAMPLE, "id")
CELL_TYPE = (
    "celltypes?",
    "(?!.*ontology).*celltype.*",
    "cell(group|state|class|identity|subset|pop)s?",
    ".*(annot|label|lineage|compartment|population).*|level\\d|type|class|subclass",
    ".*(clust|leiden|louvain).*|idents?",
)
COUNT = ("counts?|n|freq|frequency", "(n|no|num|number|nb)?(of)?cells?(counts?|numbers?|num)?")
# These two are held against each word of a name.
SHARE = ("perc(ent.*)?|pct|prop(ortion)?s?|frac(tion)?s?|shares?",)
AVERAGE = ("median|.*mean|.?mfi",)
TOTAL = (".*total.*|sums?|all(cells)?",)
_SEX, _NEGATIVE = "sex|gender", "neg(ative)?"
NOBODY = ("(doub|multip)lets?|unassigned", _NEGATIVE)
QUESTION = (
    ".*(disease|diagnosis|condition|status|treatment|genotype|stim|severity).*|group|tissue",
    ".*(group|response|infection|phenotype).*|state|type|visit|time(point)?",
)
ADJUSTMENT = (f"(donor|patient)?(age|{_SEX}|parity|bmi)(years)?",)
BATCH = (
    f".*batch{_ID}",
    f".*(pool|plate|chip|flowcell){_ID}|(seq(uencing)?)?(run|lane){_ID}",
    f"(study|clinical)?(site|cent(re|er)){_ID}|institute",
)
# Whole numbers that describe a sample, and so are not counts of a cell type.
TRAIT = (
    *ADJUSTMENT,
    "age(in|at)?(y|yrs?|years|months|weeks|days|draw|sampling|death|diagnosis)",
    "(batch|run|lane|pool|plate|site|cent(re|er)|cage|litter|rep|replicate|experiment|cohort|pair|index)"
    + _ID,
    "(years?|months?|weeks?|days?|hours?|dpi|dose|weight|height|pmi|rin)",
    ".*(stage|grade|score|smok|days(post|since|from)|depth|reads|umis?$).*",
    "n(count|feature|gene|umi).*",
    *TOTAL,
)

# Levels that others are compared with, the surest first.
_CONTROLS = (
    "controls?|ctrls?|ctl|ctr",
    "healthy|normal|hc|hd",
    "wt|wildtype|noncarrier",
    "untreated|unstim(ulated)?|uninfected|unaffected|vehicle|veh|mock|placebo|dmso|pbs|sham",
    "baseline|pre|before",
)
_WEAK_CONTROLS = ("none", _NEGATIVE, "never", "no", "n", "false", "naive")
_NEGATIONS = ("non", "not", "no", "post", "poor")

_CELL_WORDS = re.compile(
    r"^(b|t|nk|nkt|ilc\d?|[pmc]?dc\d?|treg|th\d+|mait|hsc|opc|ta)$|cell|cyt(e|ic)|blast|phage|phil|theli|glia"
    r"|^(cd\d|mono|macro|plasma|mast|neu|fibro|endo|epi|strom|immune|lymph|myel|stem|prog|astro|oligo|micro"
    r"|basal|luminal|eryth|mega|platelet|dendritic|clust|type)"
)


def ranked(names: Iterable[str], patterns: Iterable[str]) -> list[str]:
    """The names that fit a pattern, those of the first pattern first."""
    plain = {name: re.sub("[^a-z0-9]", "", name.lower()) for name in names}
    return list(dict.fromkeys(name for each in patterns for name in plain if re.fullmatch(each, plain[name])))


def is_called(name: str, patterns: Iterable[str]) -> bool:
    return bool(ranked([name], patterns))


def control_levels(levels: Sequence[str], surely: bool = False) -> list[str]:
    """The levels that read as a control group, the likeliest first. `surely` omits `no` and its like."""
    by_word = [
        level
        for pattern in _CONTROLS
        for level in sorted(levels, key=lambda level: not set(_words(level)).isdisjoint(_NEGATIONS))
        # A negation bears on the next word alone: `healthy_non_obese` is healthy.
        for before, word in pairwise(["", *_words(level)])
        if re.fullmatch(pattern, word) and before not in _NEGATIONS
    ]
    weak = [] if surely else ranked(levels, _WEAK_CONTROLS)
    return list(dict.fromkeys([*ranked(levels, _CONTROLS), *by_word, *weak]))


def is_inborn(name: str, values: Sequence[str]) -> bool:
    """Whether a column reads as a sex or a genotype, of which an individual has one."""
    if is_called(name, [f".*({_SEX}|genotype)"]):
        return True
    are_sexes = len(ranked(values, ["[mf]|(fe)?male"])) == len(values) == 2
    return are_sexes or (len(values) <= 4 and bool(ranked(values, _CONTROLS[2:3])))


def likeness_to_cell_types(values: Sequence[str]) -> float:
    """From 1, where all read as cell types, to −1, where all are numbered like samples, as `s1` is."""
    if all(value.isdigit() for value in values):
        return 0.25 if "0" in values else 0.0  # clusters are counted from 0
    named = [any(map(_CELL_WORDS.search, _words(value))) for value in values]
    numbered = [bool(re.search(r"\d", value)) or bool(control_levels([value], True)) for value in values]
    if len(values) > 1 and all(
        re.fullmatch(r"\D*\d+", value) for value in values
    ):  # T1 and B2 are samples, CD4 and cluster1 not
        named = [bool(re.match("cd|clust|type|cell", value, re.IGNORECASE)) for value in values]
    return sum(
        1 if is_named else -is_numbered for is_named, is_numbered in zip(named, numbered, strict=True)
    ) / len(values)


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z]+\d*", text.casefold())
