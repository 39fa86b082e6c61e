"""From a prepared study to its `Analysis`, in one go or in pieces that are gathered."""

from collections.abc import Sequence

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.fitting.curves import Curves
from glmmcore.abundance.fitting.details import fit_block
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.outcomes import resolve_outcomes
from glmmcore.abundance.fitting.records import Records
from glmmcore.abundance.pooling.fold_changes import are_parts, partitions
from glmmcore.abundance.study import Study
from glmmcore.abundance.tabulate import Tables
from glmmcore.parallel import in_processes


class StudyFits:
    def __init__(self, study: Study, keys: Config, threads: int = 1) -> None:
        """Code the design, once for all the outcomes."""
        self.study, self.keys, self.outcomes = study, keys, resolve_outcomes(study, keys["outcomes"])
        self.model = Model(study, keys["interactions"], keys["contrasts"], keys["slopes"], threads)
        self.curves, self.blocks = Curves(self.model), self.model.blocks(len(self.outcomes))
        self.wholes = partitions(self.outcomes, study.cells) if study.covariates else []

    def fit(self, blocks: Sequence[slice], processes: int = 1) -> list[Records]:
        """Count and fit the outcomes, a block at a time."""
        is_part = are_parts(self.wholes, len(self.outcomes))

        def fit_one(block: slice) -> Records:
            counts = self.model.counts(self.outcomes[block])
            return fit_block(self.model, self.curves, counts, is_part[block], self.keys["errors"])

        return in_processes(fit_one, blocks, processes)

    def analysis(self, of_blocks: Sequence[Records]) -> Analysis:
        """Pool what needs every outcome at once, and tabulate."""
        records, keys = Records.joined(of_blocks), self.keys
        tables = Tables(self.curves, self.outcomes, records, keys["errors"])
        return Analysis(
            self.study,
            self.outcomes,
            keys["interactions"],
            keys["contrasts"],
            estimates=tables.estimates(),
            tests=tables.tests(),
            effects=tables.effects(),
            influence=tables.influence(),
            curves=tables.curves(),
            fold_changes=tables.fold_changes(self.wholes),
            groups=tables.groups(),
            pairs=tables.pairs(),
            errors=keys["errors"],
            fit_warnings=tables.warnings,
            reason_codes=sorted(tables.codes),
            slopes=keys["slopes"],
            uses_laplace=bool(records.uses_laplace.any()),
        )
