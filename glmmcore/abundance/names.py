"""What the text and the figures call a cell type or a level. The tables keep the data's own labels."""

import re
from collections.abc import Iterable, Mapping

from glmmcore.abundance.study import LABEL, Covariate, Study
from glmmcore.errors import ConfigError, nearest
from glmmcore.reading.text.spelling import in_words

# What joins labels in the name of an outcome.
_JOINTS = re.compile(r"( \+ | among | vs )")


def is_plural(name: str) -> bool:
    return bool(re.search(r"([a-z]{3}|[A-Z]{2})s$|\b[Cc]ells\b", name))


class Names:
    """A function from a label, or an outcome's name, to the config's `names` for it or else its own words."""

    def __init__(self, study: Study, given: Mapping[str, str]) -> None:
        self.given = given
        self._study = study

    def __call__(self, label: str) -> str:
        if label in self.given:
            return self.given[label]
        return "".join(self.given.get(part) or in_words(part) for part in _JOINTS.split(label))

    def of_covariate(self, covariate: Covariate) -> str:
        return self(covariate.label or covariate.column)

    def of_type(self, label: str) -> str:
        """A type as a sentence has it: the author's name, or else a plural such as `T4 cells`."""
        name = self(label)
        if label in self.given or is_plural(name):
            return name
        if re.fullmatch(r"\d+([._,-]\d+)*", label):
            return f"cluster {label} cells"
        if re.search(r"(\b[Cc]ell|cyte|blast|phage|phil)$", name):
            return f"{name}s"
        return name if re.search(r"\bcell\b|cyte|blast|phage", name) else f"{name} cells"

    def check(self, outcomes: Iterable[str]) -> list[str]:
        """Warnings of names that nothing has. Two things that would have one name are refused."""
        study = self._study
        types = [*study.cells[LABEL].cat.categories]
        levels = [covariate.levels or covariate.order for covariate in study.covariates]
        for labels in (types, *levels):
            self._check_distinct(labels)
        known = [
            *types,
            *outcomes,
            *(node.name for node in study.tree.values()),
            *(level for of_covariate in levels for level in of_covariate),
            *(covariate.column for covariate in study.covariates),
            *study.batches,
        ]
        return [
            f"`names` has {label!r}, but no cell type or level of the analysis is called that. "
            f"Nearest: {nearest(label, known)}."
            for label in self.given
            if label not in known
        ]

    def _check_distinct(self, labels: list[str]) -> None:
        seen: dict[str, str] = {}
        for label in labels:
            name = self.given.get(label, label)
            if seen.setdefault(name, label) != label:
                raise ConfigError(
                    f"Config: with `names`, {seen[name]!r} and {label!r} would both be called {name!r}. "
                    "Give one of them another name."
                )
