"""`FittedModel`, the object behind a `Fit`. The package's code works with it, and users with the `Fit`."""

import functools
from collections.abc import Iterable

from glmmcore.errors import GLMMError, InferenceWarning, closest_names, warn
from glmmcore.estimation.estimate import Estimate
from glmmcore.formula.fixed import FixedTerms
from glmmcore.formula.frame import Frame
from glmmcore.inference.intervals.wald import Inference, parameter_names
from glmmcore.inference.prediction.effects import cluster_effects
from glmmcore.inference.prediction.reference_grid import ReferenceGrid
from glmmcore.inference.selection import Names, as_list, check_choice, indices_of, require_clusters
from glmmcore.integration.integrator import ConditionalModes


class FittedModel:
    """The estimates, together with the data and the names by which a user refers to their parts."""

    def __init__(
        self, estimate: Estimate, terms: FixedTerms, frame: Frame, weights_column: str | None
    ) -> None:
        self.estimate = estimate
        self.terms = terms
        self.frame = frame  # the rows that were fitted
        self.weights_column = weights_column
        self.inference = Inference(estimate)
        self.names = parameter_names(estimate)  # of all the parameters
        self.group_names = [term.name for term in estimate.design.random]  # of the grouping factors
        self.variance_names = [name for term in estimate.design.random for name in term.variance_names]

    @functools.cached_property
    def effects(self) -> list[ConditionalModes]:
        """For each random term, its clusters' conditional modes and variances."""
        return cluster_effects(self.estimate)

    def group_position(self, group: str | None) -> int:
        """The position of the random term that has this name. None stands for the outermost."""
        require_clusters(self.estimate, "This call")
        if group is None:
            return 0
        check_choice("group", group, self.group_names)
        return self.group_names.index(group)

    def known_positions(self, effects: Names) -> list[int]:
        """The positions of the random terms whose fitted effects a prediction includes.

        `effects` is the argument of `Fit.predict`: "known" gives all the terms, "new" and "average" give
        none, and a list gives the terms that it names.
        """
        is_keyword = isinstance(effects, str) or not isinstance(effects, Iterable)
        if is_keyword:
            if effects not in ("known", "new", "average"):
                raise GLMMError(
                    f"effects={effects!r} is not known: use 'known', 'new', 'average', or a list of grouping "
                    f"factors. This fit's are {self.group_names}."
                )
            effects = self.group_names if effects == "known" else []
        names = list(effects)
        for name in names:
            if name not in self.group_names:
                raise GLMMError(
                    f"`effects` names {name!r}, which is no grouping factor of the fit. "
                    f"Nearest: {closest_names(name, self.group_names)}."
                )
        return [position for position, name in enumerate(self.group_names) if name in names]

    def coefficient_indices(self, terms: Names) -> list[int]:
        """The indices of the named coefficients, and of all the coefficients of the named terms."""
        return indices_of(terms, self.terms.names, self.terms.names_by_term)

    def indices_to_test(self, terms: Names) -> list[int]:
        """The indices of the coefficients to test, as `coefficient_indices` gives them.

        It warns if a term is tested without the interactions that contain it, since the test is then of its
        effect at the other variables' reference levels.
        """
        terms = as_list(terms)
        indices = self.coefficient_indices(terms)
        for term in terms:
            interactions = self.terms.interactions_of(term)
            of_interactions = {index for name in interactions for index in self.coefficient_indices(name)}
            untested = sorted(of_interactions - set(indices))
            if not untested:
                continue
            # If the other variables are centred, or coded to sum to zero, this is the averaged test anyway.
            averaged = ReferenceGrid(self.terms, self.frame).averaged_contrasts(term)
            if averaged[:, untested].any():
                warn(
                    f"{term!r} is also in {' and '.join(map(repr, interactions))}, so this tests it only "
                    "where the other variables there are at their reference level, or at 0. For its "
                    f"effect averaged over them, use wald_test({term!r}, averaged=True).",
                    InferenceWarning,
                    "at-reference-level",
                )
        return indices
