"""What the text and the figures call a cell type or a level. The tables keep the data's own labels."""

import re
from collections.abc import Iterable, Mapping

from glmmcore.abundance.study import LABEL, Covariate, Study
from glmmcore.errors import ConfigError, closest_names
from glmmcore.reading.text.spelling import in_words

# What joins labels in the name of an outcome, such as `CD4 + CD8 among T`.
_CONNECTIVES = re.compile(r"( \+ | among | vs )")


def is_plural(name: str) -> bool:
    """Whether a name reads as a plural, as `Monocytes`, `DCs` and `T cells` do."""
    return bool(re.search(r"([a-z]{3}|[A-Z]{2})s$|\b[Cc]ells\b", name))


class Names:
    """Turns a label into what readers see: its entry in the config's `names`, or else the label in words."""

    def __init__(self, study: Study, given: Mapping[str, str]) -> None:
        self.configured = given  # the config's `names`
        self._study = study

    def __call__(self, label: str) -> str:
        """The name of a type, a level or a column. In the name of an outcome, each label is named apart."""
        if label in self.configured:
            return self.configured[label]
        return "".join(self.configured.get(piece) or in_words(piece) for piece in _CONNECTIVES.split(label))

    def of_covariate(self, covariate: Covariate) -> str:
        return self(covariate.label or covariate.column)

    def of_type(self, label: str) -> str:
        """A type as a sentence has it: the config's name, or else a plural such as `T4 cells`."""
        name = self(label)
        if label in self.configured or is_plural(name):
            return name
        if re.fullmatch(r"\d+([._,-]\d+)*", label):  # the number of a cluster or a subcluster
            return f"cluster {label} cells"
        if re.search(r"(\b[Cc]ell|cyte|blast|phage|phil)$", name):  # a singular, such as `monocyte`
            return f"{name}s"
        names_a_cell = re.search(r"\bcell\b|cyte|blast|phage", name)  # as `monocyte CD14` does
        return name if names_a_cell else f"{name} cells"

    def check(self, outcome_names: Iterable[str]) -> list[str]:
        """A warning for each entry of `names` that matches nothing. Two labels with one name are refused."""
        study = self._study
        types = list(study.cells[LABEL].cat.categories)
        level_sets = [covariate.levels or covariate.order for covariate in study.covariates]
        for labels in (types, *level_sets):
            self._check_distinct(labels)
        known = [
            *types,
            *outcome_names,
            *(node.name for node in study.tree.values()),
            *(level for levels in level_sets for level in levels),
            *(covariate.column for covariate in study.covariates),
            *study.batches,
        ]
        return [
            f"`names` has {label!r}, but no cell type or level of the analysis is called that. "
            f"Nearest: {closest_names(label, known)}."
            for label in self.configured
            if label not in known
        ]

    def _check_distinct(self, labels: list[str]) -> None:
        label_by_name: dict[str, str] = {}
        for label in labels:
            name = self.configured.get(label, label)
            first_label = label_by_name.setdefault(name, label)
            if first_label != label:
                raise ConfigError(
                    f"Config: with `names`, {first_label!r} and {label!r} would both be called {name!r}. "
                    "Give one of them another name."
                )
