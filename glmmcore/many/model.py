"""A design that is coded once, and the way by which each outcome of it is fitted.

Most go in a batch. Those that separation or missing rows leave with another design go in a batch for that
design. What a batch cannot settle, and any model with slopes or crossed factors, takes `fit`'s general path.
"""

import contextlib
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from glmmcore.errors import DesignError, GLMMError, GLMMWarning, Reason, as_reasons, warn
from glmmcore.estimation.estimate import Settings, estimate
from glmmcore.estimation.separation import Separation, find_separation
from glmmcore.estimation.strata import Stratum, find_strata, unidentified
from glmmcore.families import Family, Poisson
from glmmcore.formula.design import Design
from glmmcore.formula.frame import Frame
from glmmcore.formula.parsing import Bar
from glmmcore.formula.structure import random_terms
from glmmcore.inference.diagnostics import fit_warnings
from glmmcore.integration.problem import Problem, arrange
from glmmcore.many.batch import BatchFits
from glmmcore.many.fits import Fits, OneFit
from glmmcore.many.likelihoods import Counts, has_kernel
from glmmcore.many.optima import optimise, settled_part
from glmmcore.many.start import ends_of
from glmmcore.many.usage import keeps_structure, spans, strata_by_outcome
from glmmcore.numerics.newton import TOLERANCE
from glmmcore.numerics.progress import progress
from glmmcore.numerics.threads import WORTH_THREADS, Workers

BATCH_ENTRIES = 2**19  # of the largest arrays of a batch: more would leave the processor's cache
FEW_ROWS = 2000  # up to which a search for separation costs less than a fit that runs away
FAILED = "not-fitted"
UNBOUNDED = "a variance has no finite estimate, as too few clusters have a mix of outcomes"
Arranged = tuple[Problem, list[Stratum]]
Result = TypeVar("Result")
Use = Callable[[Fits], None]


class Part:
    """The design on some of its rows, arranged for a batch if it can be."""

    def __init__(self, design: Design, rows: np.ndarray, reasons: list[Reason]) -> None:
        self.design, self.rows, self.reasons = design, rows, reasons

    @functools.cached_property
    def arranged(self) -> Arranged | None:
        return _arranged(self.design, len(self.design.random))


def _arranged(design: Design, depth: int) -> Arranged | None:
    """With that many of the outer terms, if they are nested intercepts whose variances can be estimated."""
    if not (depth and design.names):
        return None
    with contextlib.suppress(DesignError):  # of aliased columns
        # As the Poisson's, since binomial rows would be merged.
        problem = arrange(replace(design, family=Poisson(), trials=None), tuple(range(depth)))
        if problem.is_nested and not unidentified(problem, strata := find_strata(problem)):
            return problem, strata
    return None


class ManyModel:
    def __init__(
        self,
        names: Sequence[str],
        columns: Sequence[np.ndarray],
        offset: np.ndarray | None,
        frame: Frame,
        structures: Sequence[tuple[Bar, ...]],
        unit: str | None = None,
        allow_aliased: bool = False,
    ) -> None:
        """Of `structures`, an outcome gets the first whose variances its rows can tell apart. The clusters of
        the term that is called `unit`, or else of the outermost, are the independent units."""
        self.names, self._frame, self.structures = tuple(names), frame, structures
        self._fixed = Design(Poisson(), self.names, tuple(columns), np.zeros(len(frame)), (), offset=offset)
        self._unit, self.allow_aliased = unit, allow_aliased
        self._parts: dict[tuple[int, bytes], Part] = {}
        self.whole = self.part(np.ones(len(frame), dtype=bool))

    def part(self, is_used: np.ndarray, structure: int = 0) -> Part:
        if (part := self._parts.get(key := (structure, is_used.tobytes()))) is None:
            with as_reasons() as reasons:
                random = random_terms(self.structures[structure], self._frame.rows(is_used))
            part = Part(replace(self._fixed.rows(is_used), random=random), np.flatnonzero(is_used), reasons)
            if len(self._parts) < 64:
                self._parts[key] = part
        return part

    def position(self, part: Part) -> int:
        names = [term.name for term in part.design.random]
        return names.index(self._unit) if self._unit in names else 0

    def is_batched(self, part: Part, family: Family) -> bool:
        return not self.position(part) and bool(part.arranged) and has_kernel(family, len(part.design.random))

    def check(self) -> None:
        """Refuse a design whose variances no outcome could tell apart."""
        problem = arrange(self.whole.design)
        if reason := unidentified(problem, find_strata(problem)):
            raise DesignError(reason)

    def fit(
        self,
        family: Family,
        counts: Counts,
        use: Use,
        threads: int = 1,
        precision: float | None = None,
        outcomes: np.ndarray | None = None,
        starts: np.ndarray | None = None,
    ) -> list[list[Reason]]:
        """Give the fits of these outcomes, or of all, to `use`. It returns each one's cautions, or why it has
        no fit.

        `precision` is in standard errors, and by default is that of `fit`. Outcomes are cut into batches by
        the data alone, so the threads change no number. `starts` is from `blank_starts`: an outcome starts
        from its entry if that is filled, and leaves its own end there.
        """
        count, rows = counts.events.shape
        if not (outcomes := np.arange(count) if outcomes is None else outcomes).size:
            return []
        is_batched = self.is_batched(self.whole, family)
        most = max(1, BATCH_ENTRIES // (rows * (len(self.names) + 1) ** 2)) if is_batched else 1
        batches = np.array_split(outcomes, -(-outcomes.size // most))
        is_shared, closeness = is_batched and len(batches) > 1, TOLERANCE * max(1.0, rows**0.5 / 2)
        run = _Run(
            self,
            family,
            counts,
            use,
            defaultdict(list),
            1 if is_shared else threads,
            precision or closeness,
            starts,
        )
        with progress("Fitting", len(batches)) as advance:

            def fit_batch(batch: np.ndarray) -> None:
                run.fit(batch)
                advance()

            Workers(threads if is_shared else 1, WORTH_THREADS).map(fit_batch, batches)
        return [run.reasons[each] for each in outcomes.tolist()]

    def separations(self, family: Family, counts: Counts, outcomes: np.ndarray) -> dict[int, Separation]:
        """Of those outcomes that have one, among the rows that each uses."""
        found, (columns, basis) = {}, self._orthonormal
        for outcome in outcomes[~spans(columns, _is_mixed(family, counts.of(outcomes)))].tolist():
            is_used = counts.trials[outcome] > 0
            design = _with_counts(self._fixed.rows(is_used), family, counts, outcome, is_used)
            if separation := find_separation(design, basis):
                found[outcome] = separation
        return found

    @functools.cached_property
    def _orthonormal(self) -> tuple[np.ndarray, np.ndarray]:
        columns, factor = np.linalg.qr(np.column_stack(self._fixed.columns).astype(float))
        return columns * len(columns) ** 0.5, np.linalg.inv(factor) * len(columns) ** 0.5


def has_failed(reasons: Sequence[Sequence[Reason]]) -> np.ndarray:
    return np.array([any(each.code == FAILED for each in own) for own in reasons], dtype=bool)


def _is_mixed(family: Family, counts: Counts) -> np.ndarray:
    """No direction that predicts other rows perfectly may move these."""
    return (counts.events > 0) & ((counts.events < counts.trials) | (not family.has_trials))


def _with_counts(design: Design, family: Family, counts: Counts, outcome: int, rows: np.ndarray) -> Design:
    events, trials = (each[outcome, rows].astype(float) for each in counts)
    if family.has_trials:
        return replace(design, family=family, response=events, trials=trials)
    offset = np.log(trials) + (0.0 if design.offset is None else design.offset)
    return replace(design, family=family, response=events, offset=offset)


@dataclass(frozen=True)
class _Run:
    model: ManyModel
    family: Family
    counts: Counts
    use: Use
    reasons: dict[int, list[Reason]]
    threads: int  # for each fit of the general path
    precision: float
    starts: np.ndarray | None

    def fit(self, outcomes: np.ndarray) -> None:
        counts, model = self.counts.of(outcomes), self.model
        is_constant = ~counts.events.any(axis=1)
        if self.family.has_trials:
            is_constant |= (counts.events == counts.trials).all(axis=1)
        for outcome in outcomes[is_constant]:
            self.reasons[outcome] = [
                Reason(FAILED, "every row has the same outcome, so there is nothing to fit")
            ]
        is_left = ~is_constant
        if model.is_batched(model.whole, self.family):
            assert model.whole.arranged
            problem, strata = model.whole.arranged
            counts = counts.of(slice(None), problem.rows)
            is_usual = is_left & keeps_structure(problem, strata, counts.trials > 0)
            if len(problem.matrix) <= FEW_ROWS:
                is_usual &= spans(problem.matrix, _is_mixed(self.family, counts))
            self._together(outcomes[is_usual], model.whole, model.whole.arranged, [])
            is_left &= ~is_usual
        self._by_design(outcomes[is_left])

    def _by_design(self, outcomes: np.ndarray) -> None:
        """Those that use the same rows, and have the same ones separated, share a batch."""
        groups: dict[tuple[bytes, bytes], list[tuple[int, Separation | None]]] = defaultdict(list)
        for outcome in outcomes.tolist():
            is_used = self.counts.trials[outcome] > 0
            part = self._checked(outcome, functools.partial(self.model.part, is_used))
            if part and part.rows.size <= FEW_ROWS and self.model.is_batched(part, self.family):
                assert part.arranged
                design = _with_counts(part.design, self.family, self.counts, outcome, part.rows)
                separation = find_separation(design, part.arranged[0].basis)
                key = is_used.tobytes(), separation.rows.tobytes() if separation else b""
                groups[key].append((outcome, separation))
            elif part:
                self._alone(outcome)
        for members in groups.values():
            group = np.array([outcome for outcome, _ in members])
            separations = [each for _, each in members if each]
            part = self.model.part(self.counts.trials[group[0]] > 0)
            arranged = part.arranged
            if separations:  # as `_limit`: the rows that are left, with as many outer terms as they identify
                rest, kept = part.design.rows(~separations[0].rows), separations[0].kept
                rest = rest.holding(dict.fromkeys(set(range(len(rest.names))) - set(kept), 0.0))
                depths = range(len(rest.random), 0, -1) if rest.response.size else ()
                arranged = next(filter(None, (_arranged(rest, depth) for depth in depths)), None)
            self._together(group, part, arranged, separations)

    def _together(
        self, outcomes: np.ndarray, part: Part, arranged: Arranged | None, separations: list[Separation]
    ) -> None:
        is_done = np.zeros(outcomes.size, dtype=bool)
        if outcomes.size and arranged and has_kernel(self.family, len(arranged[0].terms)):
            problem, strata = arranged
            counts = self.counts.of(outcomes, part.rows[~separations[0].rows] if separations else part.rows)
            with contextlib.suppress(ValueError, ArithmeticError):  # each is then tried alone
                starts = self.starts if arranged is self.model.whole.arranged else None
                own_starts = None if starts is None else starts[outcomes]
                optima = optimise(problem, self.family, counts, self.precision, own_starts)
                if self.family.has_trials:  # with one trial a unit, no variance can be told from the rows'
                    optima.is_settled &= problem.unit_sums(optima.full.likelihoods.trials).max(axis=1) > 1
                if (is_settled := optima.is_settled).any():
                    if starts is not None:
                        starts[outcomes[is_settled]] = ends_of(optima.full)[is_settled]
                    strata = strata_by_outcome(problem, strata, optima.full.likelihoods.is_used[is_settled])
                    own = list(itertools.compress(separations, is_settled))
                    fits = BatchFits(
                        outcomes[is_settled],
                        part.design,
                        part.rows,
                        settled_part(optima),
                        strata,
                        own,
                        self._detailed,
                    )
                    for outcome in fits.outcomes if part.reasons else ():
                        self.reasons[outcome] = list(part.reasons)
                    with as_reasons() as cautions:
                        self.use(fits)
                    # Whose they are shows when those that needed the general path go through it alone.
                    is_done = is_settled & ~np.isin(outcomes, list(fits.detailed) if cautions else [])
        for outcome in outcomes[~is_done].tolist():
            self._alone(outcome)

    def _alone(self, outcome: int) -> None:
        self._checked(outcome, lambda: self.use(self._detailed(outcome)))

    def _detailed(self, outcome: int) -> OneFit:
        """By the general path. Its cautions are warned of."""
        model, settings = self.model, Settings(threads=self.threads, allow_aliased=self.model.allow_aliased)
        for structure in range(len(model.structures)):
            part = model.part(self.counts.trials[outcome] > 0, structure)
            try:
                fitted = estimate(
                    _with_counts(part.design, self.family, self.counts, outcome, part.rows), settings
                )
                break
            except DesignError:
                if structure == len(model.structures) - 1:
                    raise
        if not fitted.converged:
            is_unbounded = fitted.optimum and fitted.optimum.is_unbounded
            raise GLMMError(UNBOUNDED if is_unbounded else "the fit did not converge")
        for code, text in [*part.reasons, *((each.code, str(each)) for each in fit_warnings(fitted))]:
            if code not in ("separation", "not-estimable"):  # such terms have a reason of their own
                warn(text, GLMMWarning, code)
        return OneFit(outcome, fitted, part.rows, model.position(part))

    def _checked(self, outcome: int, work: Callable[[], Result]) -> Result | None:
        """A failure costs this outcome its numbers, and no other."""
        try:
            with as_reasons() as reasons:
                result = work()
            self.reasons[outcome] = list(dict.fromkeys(reasons))
            return result
        except GLMMError as error:
            cause = str(error)
        except (ValueError, ArithmeticError) as error:  # numpy's LinAlgError is a ValueError
            cause = f"the arithmetic broke down ({type(error).__name__})"
        self.reasons[outcome] = [Reason(FAILED, cause)]
        return None
