"""Columns whose names say that they hold another statistic than a count, such as a median or a share.

A cytometer's export writes a gate, a bar or a comma, and a statistic: `Live/T | Count`, `Live/T,Median,CD3`.
There, whatever is not the count is another statistic, so those need no list.
"""

import re
from collections.abc import Iterable

from glmmcore.reading.text import vocabulary

_EXPORTED_COUNT = re.compile(r"(?i).*\S\s*([|,])\s*count")
_OF_A_CHANNEL = re.compile(r".+/.+ \| [^|]+ \(.+\)")  # as in `Live/T | Robust SD (FITC-A)`


def exported_counts(names: Iterable[str]) -> list[str]:
    """The names that an export has marked as counts."""
    return [name for name in names if _EXPORTED_COUNT.fullmatch(name)]


def exported_statistics(names: Iterable[str]) -> list[str]:
    """The names that an export has marked as anything else."""
    names = list(names)
    marks = {match[1] for match in map(_EXPORTED_COUNT.fullmatch, names) if match}
    others = [name for name in names if not _EXPORTED_COUNT.fullmatch(name)]
    for name in others:
        _, bar, statistic = name.rpartition("|")
        if bar and (_names_statistic(statistic) or _OF_A_CHANNEL.fullmatch(name)):
            marks.add("|")
        elif "/" in name and _names_statistic(name.partition(",")[2]):
            marks.add(",")
    return [name for name in others if marks.intersection(name)]


def other_statistics(names: Iterable[str]) -> list[str]:
    """The names that are of no count, by an export's marks or by their words."""
    names = list(names)
    exported = set(exported_statistics(names))
    return [name for name in names if name in exported or _names_statistic(name)]


def is_share(name: str) -> bool:
    """Whether the name is that of a percentage, a proportion or a frequency of some parent."""
    return _has_word(name, vocabulary.SHARE) or bool(re.search(r"(?i)%|freq[a-z]*[\W_]*of(?![a-z])", name))


def _names_statistic(name: str) -> bool:
    """A gate may be called `Top 5%`, so a name that ends as a count's does is one."""
    words = _words(name)
    is_count = bool(words) and words[-1] == "count" and not _has_word(name, vocabulary.AVERAGE)
    if is_count or _EXPORTED_COUNT.fullmatch(name):
        return False
    return is_share(name) or _has_word(name, vocabulary.AVERAGE)


def _has_word(name: str, patterns: Iterable[str]) -> bool:
    return bool(vocabulary.ranked(_words(name), patterns))


def _words(name: str) -> list[str]:
    """`medianGenes` has two words, and the dye `PerCP` has no `perc`."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+(?![a-z])\d*", name)]
