"""Check that the files have the config's columns, from their headers alone."""

from collections.abc import Sequence

from glmmcore.abundance.reading.formats import is_anndata
from glmmcore.abundance.reading.sources import Source, resolve_table
from glmmcore.errors import DataError, nearest


def check_columns(
    sources: Sequence[Source], columns: Sequence[str], donor_table: object = None, donor: str | None = None
) -> list[str]:
    """Refuse a column that a local file lacks, and return those that `donor_table` supplies."""
    supplied: list[str] = []
    offered: list[str] = []
    if donor_table is not None:
        from glmmcore.abundance.reading.tables import has_column, table_header

        sheet = resolve_table(donor_table)
        offered = table_header(sheet, columns)
        if donor is not None and not has_column(offered, donor):
            raise missing_column(sheet, donor, offered)
        supplied = [name for name in columns if name != donor and has_column(offered, name)]
    for source in sources:
        if not source.is_remote:
            needed = [name for name in columns if name not in supplied and name not in source.columns]
            _check(source, needed, offered)
    return supplied


def missing_column(source: Source, name: str, names: Sequence[str]) -> DataError:
    choices = dict.fromkeys([*names, *source.columns])
    hint = f"Nearest: {nearest(name, choices)}." if choices else "It has no columns at all."
    return DataError(f"{source.name} has no column {name!r}. {hint}")


def _check(source: Source, needed: list[str], offered: list[str]) -> None:
    if is_anndata(source):
        from glmmcore.abundance.reading.stores import open_store

        with open_store(source) as store:
            names = store.part("obs").names
        lacking = [name for name in needed if name not in names]
    else:
        from glmmcore.abundance.reading.tables import has_column, table_header

        names = table_header(source, needed)
        lacking = [name for name in needed if not has_column(names, name)]
    if lacking:
        raise missing_column(source, lacking[0], [*names, *(each for each in offered if each != lacking[0])])
