"""Finds the files that a config names, and refuses any that cannot be used before a job starts."""

from collections.abc import Sequence

import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.gather import plan_columns
from glmmcore.errors import ConfigError
from glmmcore.reading.formats.detection import is_anndata, is_r_file
from glmmcore.reading.sources import Source, resolve_inputs, resolve_table

DEMO = "demo"  # the `input` that stands for the simulated breast atlas
STAND_IN = "stand_in.h5ad"  # the file that the workflow then makes
DEMO_COLUMNS = ("donor_id", "donor_age", "parity", "brca_status", "level0")


def is_demo(settings: Config) -> bool:
    """Whether the input is the demo. A mix of the demo and real files is refused."""
    if DEMO in settings["input"] and len(settings["input"]) > 1:
        raise ConfigError("`input` mixes demo, whose labels are simulated, with other files. Remove demo.")
    return settings["input"] == [DEMO]


def find_sources(settings: Config, files: Sequence[str]) -> list[Source]:
    """The inputs that the config names. For the demo, that is the first of `files`, which is the stand-in."""
    return [Source(files[0])] if is_demo(settings) else resolve_inputs(settings["input"])


def find_donor_table(settings: Config) -> list[Source]:
    """The donor table in a list, which is empty if the config names none."""
    return [] if settings["donor_table"] is None else [resolve_table(settings["donor_table"])]


def may_have_umap(settings: Config, sources: list[Source]) -> bool:
    """Whether some local input has a format that can hold an embedding."""
    if is_demo(settings):
        return False
    local = [source for source in sources if not source.is_remote]
    return any(is_r_file(source) or is_anndata(source) for source in local)


def require_raw_counts(sources: list[Source], config: Config) -> None:
    """Refuse an input that has no raw counts for `genes`. R's files wait until they are converted."""
    from glmmcore.reading.annotated.raw_counts import open_raw_counts

    if is_demo(config):
        raise ConfigError("The demonstration has no expression. Remove `genes`.")
    for source in sources:
        if not is_r_file(source):
            with open_raw_counts(source, config["genes"].get("layer")):
                pass


def require_columns(sources: list[Source], settings: Config) -> None:
    """Refuse an input that lacks a column. R's files wait until a job has converted them."""
    if is_demo(settings):  # its file may not be made yet
        plan_columns([Source("The demo", data=pd.DataFrame(columns=DEMO_COLUMNS))], settings)
    elif not any(map(is_r_file, sources + find_donor_table(settings))):
        plan_columns(sources, settings)
