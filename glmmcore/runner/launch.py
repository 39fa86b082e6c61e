"""What the Snakefile does before any job starts."""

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
    home: Path  # the Snakefile's folder
    config_files: Sequence[Path]
    config_arguments: Sequence[str]  # each `key=value` as it was typed
    is_module: bool
    is_main_process: bool  # and not a job, which reads the Snakefile again
    deploys_software: bool  # so that scripts run in a Python of the rule's own
    report: Path | None  # where Snakemake's own report is to go
    only_reports: bool  # and runs no job first


def invocation(workflow: Any) -> Invocation:
    """What Snakemake knows of this call, but does not document. It changes nothing."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--report", nargs="?", const="report.html", type=Path)
    parser.add_argument("--report-after-run", action="store_true")
    options = parser.parse_known_args()[0]
    return Invocation(
        Path(workflow.current_basedir.get_path_or_uri(secret_free=False)),
        workflow.config_settings.configfiles,
        workflow.config_settings.config_args or [],
        workflow.modifier.parent_modifier is not None,
        workflow.is_main_process,
        bool(workflow.deployment_settings.deployment_method),
        options.report,
        options.report is not None and not options.report_after_run,
    )


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except GLMMError as error:
        sys.exit(f"ERROR: {error}")


def check_interpreter(called: Invocation) -> None:
    """Snakemake puts the path of Python into each script's shell command without quotes."""
    special = re.search(r"""[\s'"`$;&|()<>]""", sys.executable)
    if special and not called.deploys_software:
        raise ConfigError(
            f"Snakemake cannot run its steps with {sys.executable}, because that path holds {special[0]!r}. "
            "Install glmmcore in a folder with a plainer path, or reach this one through a link: "
            f"`ln -s {shlex.quote(sys.prefix)} ~/glmmcore-env`, "
            "then `~/glmmcore-env/bin/python -m glmmcore run`."
        )


def configure(called: Invocation, given: Config) -> Config:
    """The checked config, read afresh: Snakemake has made `no` a boolean and `1.10` a number.

    A --configfile replaces the default one, where Snakemake would merge the two.
    """
    default, here = called.home / "config.yaml", Path("config.yaml")
    if called.is_module:
        config = check_config(given) if given else load_config([default])
    else:
        config = load_config(
            called.config_files or [here if here.exists() else default], called.config_arguments
        )
    if not trackable([config["output"]]):
        raise ConfigError(
            f"Config: `output` is {config['output']!r}, but Snakemake allows none of {{ }} < > there."
        )
    output = Path(config["output"]).expanduser()
    if output.exists() and not output.is_dir():
        raise ConfigError(f"Config: `output` must be a folder, but {output} is a file.")
    return config | {"output": str(output)}


def trackable(paths: list[str]) -> list[str]:
    """The paths that Snakemake would not take for patterns. The others are tracked by their stamp alone."""
    return [path for path in paths if not set(path) & set("{}<>")]
