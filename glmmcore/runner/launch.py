"""What the Snakefile does before any job starts: learn how it was called, and load and check the config."""

import argparse
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from glmmcore.abundance.config import Config, check_config, load_config
from glmmcore.errors import ConfigError, GLMMError


class Invocation(NamedTuple):
    """How Snakemake was called."""

    home: Path  # the Snakefile's folder
    config_files: Sequence[Path]
    config_arguments: Sequence[str]  # each `key=value` as it was typed
    is_module: bool  # of another workflow
    is_main_process: bool  # and not a job, which reads the Snakefile again
    deploys_software: bool  # so that scripts run in a Python of the rule's own
    report: Path | None  # where Snakemake's own report is to go
    only_reports: bool  # and runs no job first


def invocation(workflow: Any) -> Invocation:
    """The facts of this call, read from parts of Snakemake that it does not document. It changes nothing."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--report", nargs="?", const="report.html", type=Path)
    parser.add_argument("--report-after-run", action="store_true")
    options = parser.parse_known_args()[0]
    return Invocation(
        home=Path(workflow.current_basedir.get_path_or_uri(secret_free=False)),
        config_files=workflow.config_settings.configfiles,
        config_arguments=workflow.config_settings.config_args or [],
        is_module=workflow.modifier.parent_modifier is not None,
        is_main_process=workflow.is_main_process,
        deploys_software=bool(workflow.deployment_settings.deployment_method),
        report=options.report,
        only_reports=options.report is not None and not options.report_after_run,
    )


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Exit with the message of any GLMMError in the block, where Snakemake would print a traceback."""
    try:
        yield
    except GLMMError as error:
        sys.exit(f"ERROR: {error}")


def check_interpreter(call: Invocation) -> None:
    """Refuse a path of Python with a character that is special to the shell. Snakemake does not quote it."""
    special = re.search(r"""[\s'"`$;&|()<>]""", sys.executable)
    if special and not call.deploys_software:
        raise ConfigError(
            f"Snakemake cannot run its steps with {sys.executable}, because that path holds {special[0]!r}. "
            "Install glmmcore in a folder with a plainer path, or reach this one through a link: "
            f"`ln -s {shlex.quote(sys.prefix)} ~/glmmcore-env`, "
            "then `~/glmmcore-env/bin/python -m glmmcore run`."
        )


def configure(call: Invocation, snakemake_config: Config) -> Config:
    """The checked config of this call.

    Its files are read afresh, since in `snakemake_config` a `no` has become a boolean and `1.10` a number.
    A --configfile replaces the default one, where Snakemake would merge the two.
    """
    packaged_file = call.home / "config.yaml"
    if call.is_module:
        config = check_config(snakemake_config) if snakemake_config else load_config([packaged_file])
    else:
        local_file = Path("config.yaml")
        default_file = local_file if local_file.exists() else packaged_file
        config = load_config(call.config_files or [default_file], call.config_arguments)
    if not trackable([config["output"]]):
        raise ConfigError(
            f"Config: `output` is {config['output']!r}, but Snakemake allows none of {{ }} < > there."
        )
    output = Path(config["output"]).expanduser()
    if output.exists() and not output.is_dir():
        raise ConfigError(f"Config: `output` must be a folder, but {output} is a file.")
    return config | {"output": str(output)}


def trackable(paths: list[str]) -> list[str]:
    """The paths with none of { } < >, which Snakemake would take for a pattern.

    The others cannot be a rule's input, so only their fingerprint in the recipe shows that they have changed.
    """
    return [path for path in paths if not set(path) & set("{}<>")]
