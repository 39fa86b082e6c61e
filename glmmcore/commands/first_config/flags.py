"""What the user has told `init`, and so need not be guessed."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Flags:
    """The command's options that name columns, such as --donor and --compare; and --reference."""

    donor: str | None = None
    sample: str | None = None
    cell_type: str | None = None
    count: str | None = None
    compare: str | None = None
    adjust: Sequence[str] = ()
    batch: Sequence[str] = ()
    reference: str | None = None  # a level of the question, and no column

    @property
    def columns(self) -> list[str]:
        """Every column that the user has named."""
        names = (self.donor, self.sample, self.cell_type, self.count, self.compare, *self.adjust, *self.batch)
        return [name for name in names if name is not None]

    @property
    def names_covariates(self) -> bool:
        return bool(self.compare or self.adjust)
