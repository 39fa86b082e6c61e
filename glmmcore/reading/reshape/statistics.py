"""Recognise columns whose names say that they hold a statistic other than a count: a median, or a share.

A cytometry export such as FlowJo's names a column by a gate, a separator (a bar or a comma) and a statistic:
`Live/T | Count`, `Live/T,Median,CD3`. Once the separator is known, every name that has it and is not a count
is another statistic, so those statistics need no list.
"""

import re
from collections.abc import Iterable

from glmmcore.reading.text import vocabulary

_EXPORTED_COUNT = re.compile(r"(?i).*\S\s*(?P<separator>[|,])\s*count")
_CHANNEL_STATISTIC = re.compile(r".+/.+ \| [^|]+ \(.+\)")  # as in `Live/T | Robust SD (FITC-A)`
_PERCENT_OR_FREQUENCY_OF = re.compile(r"(?i)%|freq[a-z]*[\W_]*of(?![a-z])")  # as in `Freq. of Parent`


def exported_counts(names: Iterable[str]) -> list[str]:
    """The names that a cytometry export has marked as counts."""
    return [name for name in names if _EXPORTED_COUNT.fullmatch(name)]


def exported_statistics(names: Iterable[str]) -> list[str]:
    """The names that a cytometry export has marked as anything but counts."""
    separators = set()
    not_counts = []
    for name in names:
        count = _EXPORTED_COUNT.fullmatch(name)
        if count:
            separators.add(count["separator"])
            continue
        not_counts.append(name)
        if "|" in name and (_is_statistic(name.rpartition("|")[2]) or _CHANNEL_STATISTIC.fullmatch(name)):
            separators.add("|")
        elif "/" in name and _is_statistic(name.partition(",")[2]):
            separators.add(",")
    return [name for name in not_counts if any(separator in name for separator in separators)]


def other_statistics(names: Iterable[str]) -> list[str]:
    """The names of statistics other than counts, known by an export's separator or by their words."""
    names = list(names)
    exported = set(exported_statistics(names))
    return [name for name in names if name in exported or _is_statistic(name)]


def is_share(name: str) -> bool:
    """Whether the name is that of a percentage, a proportion or a frequency of some parent gate."""
    return _has_word(name, vocabulary.SHARE) or bool(_PERCENT_OR_FREQUENCY_OF.search(name))


def _is_statistic(name: str) -> bool:
    """Whether the name's words mean a share or an average.

    A gate may be called `Top 5%`, so a name that ends in `count` is a count, unless it is an average of one.
    """
    if _EXPORTED_COUNT.fullmatch(name):
        return False
    if _has_word(name, vocabulary.AVERAGE):
        return True
    return is_share(name) and _words(name)[-1:] != ["count"]


def _has_word(name: str, patterns: Iterable[str]) -> bool:
    return bool(vocabulary.matching_names(_words(name), patterns))


def _words(name: str) -> list[str]:
    """The name's words in lower case, split at capitals too.

    So `medianGenes` gives `median` and `genes`, and the dye `PerCP` gives `per` and `cp`.
    """
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+(?![a-z])\d*", name)]
