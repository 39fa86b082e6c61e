"""What lies behind a `Fit`: the package's own code works with this, and users with the `Fit`."""

import functools
from collections.abc import Iterable

from glmmcore.errors import GLMMError, InferenceWarning, nearest, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.formula.fixed import FixedTerms
from glmmcore.formula.frame import Frame
from glmmcore.inference.intervals.wald import Inference, parameter_names
from glmmcore.inference.prediction.effects import cluster_effects
from glmmcore.inference.prediction.reference_grid import ReferenceGrid
from glmmcore.inference.selection import Names, as_list, check_choice, indices_of, require_clusters
from glmmcore.integration.integrator import Effects


class FittedModel:
    def __init__(self, estimate: Estimate, terms: FixedTerms, frame: Frame, weights: str | None) -> None:
        self.estimate, self.terms, self.frame, self.weights = estimate, terms, frame, weights
        self.inference, self.names = Inference(estimate), parameter_names(estimate)
        self.groups = [group.name for group in estimate.design.random]
        self.variance_names = [name for term in estimate.design.random for name in term.variance_names]

    @functools.cached_property
    def effects(self) -> list[Effects]:
        return cluster_effects(self.estimate)

    def position(self, group: str | None) -> int:
        require_clusters(self.estimate, "This call")
        check_choice("group", self.groups[0] if group is None else group, self.groups)
        return 0 if group is None else self.groups.index(group)

    def known_positions(self, effects: Names) -> list[int]:
        """Of the random terms whose fitted effects a prediction has."""
        if isinstance(effects, str) or not isinstance(effects, Iterable):
            if effects not in ("known", "new", "average"):
                raise GLMMError(
                    f"effects={effects!r} is not known: use 'known', 'new', 'average', or a list of grouping "
                    f"factors. This fit's are {self.groups}."
                )
            effects = self.groups if effects == "known" else []
        names = list(effects)
        for name in names:
            if name not in self.groups:
                raise GLMMError(
                    f"`effects` names {name!r}, which is no grouping factor of the fit. "
                    f"Nearest: {nearest(name, self.groups)}."
                )
        return [position for position, name in enumerate(self.groups) if name in names]

    def indices(self, terms: Names) -> list[int]:
        return indices_of(terms, self.terms.names, self.terms.names_by_term)

    def tested(self, terms: Names) -> list[int]:
        """The indices, with a warning for a term that is tested without an interaction that holds it."""
        indices = self.indices(terms := as_list(terms))
        for term in terms:
            wider = {name: self.indices([name]) for name in self.terms.interactions_of(term)}
            if untested := sorted(set().union(*wider.values()) - set(indices)):
                averaged = ReferenceGrid(self.terms, self.frame).averaged_effect(term)
                if averaged[:, untested].any():  # else it is centred, or coded to sum to zero
                    warn(
                        f"{term!r} is also in {' and '.join(map(repr, wider))}, so this tests it only "
                        "where the other variables there are at their reference level, or at 0. For its "
                        f"effect averaged over them, use wald_test({term!r}, averaged=True).",
                        InferenceWarning,
                        "at-reference-level",
                    )
        return indices
