"""`glmmcore run`: hand over to Snakemake, with the installed Snakefile."""

import itertools
import os
import re
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

from glmmcore.abundance.config.text import read_file, read_override
from glmmcore.commands.progress import Progress
from glmmcore.errors import ConfigError
from glmmcore.files import PIPELINE

PROFILES = PIPELINE / "workflow" / "profiles"
MOST_CORES = 8  # unasked; this may be a shared login node
SETS_CORES = re.compile(r"-[a-z]*[cj](\d*|all|unlimited)|--(cores|jobs|profile|executor)(=.*)?")
FULL_OUTPUT, RESOURCES = "--full-output", "--default-resources"
ASKS_FOR_OUTPUT = re.compile(
    r"-[a-zA-Z]*[npq][a-zA-Z]*\d*|--(dry-?run|printshellcmds|quiet|verbose|debug.*|list.*|summary|lint)(=.*)?"
)
CONFIG = re.compile(r"(?!\w+=).*\.(ya?ml|json)", re.IGNORECASE)
TAKES_YAML = re.compile(r"--(configfiles?|[\w-]*profile|[\w-]+-config)")


def run(arguments: Sequence[str]) -> None:
    """In this very process, so that Ctrl-C and a scheduler's signals reach Snakemake itself."""
    sys.argv = ["snakemake", *snakemake_arguments([each for each in arguments if each != FULL_OUTPUT])]
    if FULL_OUTPUT not in arguments and not any(map(ASKS_FOR_OUTPUT.fullmatch, arguments)):
        sys.stderr = Progress(sys.stderr)
    runpy.run_module("snakemake", run_name="__main__", alter_sys=True)


def snakemake_arguments(arguments: Sequence[str]) -> list[str]:
    ours, theirs = [f"--snakefile={PIPELINE / 'Snakefile'}"], list(arguments)
    if (position := _config_position(theirs)) is not None:
        _check_readable(theirs[position])
        ours.append(f"--configfile={theirs.pop(position)}")
    for config in _values(theirs, ("--configfile", "--configfiles")):
        _check_readable(config)
    for override in _values(theirs, ("--config", "-C")):
        read_override(override)
    if not any(map(SETS_CORES.fullmatch, theirs)) and "SNAKEMAKE_PROFILE" not in os.environ:
        available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        ours.append(f"--cores={min(available, MOST_CORES)}")
    if not _has_workflow_profile(theirs):
        # Unless told, Snakemake takes anything here that is called `default` for a profile.
        ours.append(f"--workflow-profile={PIPELINE / 'profiles/default'}")
    for i, argument in enumerate(theirs):
        if argument.startswith("--profile="):
            theirs[i] = f"--profile={_profile(argument.partition('=')[2])}"
        elif i and theirs[i - 1] == "--profile":
            theirs[i] = _profile(argument)
    return ours + _keeping_profile_resources(theirs)


def _has_workflow_profile(arguments: Sequence[str]) -> bool:
    """Whether the user names a workflow profile, or keeps one where Snakemake documents it."""
    is_named = any(argument.partition("=")[0] == "--workflow-profile" for argument in arguments)
    return is_named or any(Path("profiles/default").glob("*.yaml"))


def _keeping_profile_resources(arguments: list[str]) -> list[str]:
    """Snakemake lets --default-resources replace a profile's whole list, and with it the user's account."""
    words = [part for each in arguments for part in (each.split("=", 1) if each.startswith("--") else [each])]
    if RESOURCES not in words:
        return arguments
    from snakemake.cli import get_profile_dir
    from snakemake.profiles import ProfileConfigFileParser

    names = [name for option, name in itertools.pairwise(words) if option == "--profile"]
    kept: list[str] = []
    for name in names or filter(None, [os.environ.get("SNAKEMAKE_PROFILE")]):
        if found := get_profile_dir(name):
            with found[1].open() as file:
                listed = ProfileConfigFileParser().parse(file).get(RESOURCES[2:], [])
            kept += [listed] if isinstance(listed, str) else listed
    at = next(at for at, each in enumerate(arguments) if each.partition("=")[0] == RESOURCES)
    # Of two values for one resource, the later holds.
    return [*arguments[:at], RESOURCES, *kept, *arguments[at].split("=", 1)[1:], *arguments[at + 1 :]]


def _config_position(arguments: Sequence[str]) -> int | None:
    """Wherever it stands: Snakemake would take a config for a target, and run the demo's."""
    option = ""
    for position, argument in enumerate(arguments):
        if argument.startswith("-"):
            option = argument
        elif CONFIG.fullmatch(argument) and not TAKES_YAML.fullmatch(option):
            return position
    return None


def _values(arguments: Sequence[str], options: Sequence[str]) -> list[str]:
    """What follows any of the options, up to the next option."""
    values, option = [], ""
    for argument in arguments:
        if argument.startswith("-"):
            option, _, value = argument.partition("=")
            if value and option in options:
                values.append(value)
                option = ""
        elif option in options:
            values.append(argument)
    return values


def _check_readable(config: str) -> None:
    """Snakemake reads the config before the Snakefile does, and answers a fault with a traceback."""
    read_file(config)
    try:
        Path(config).read_text(encoding="utf-8")
    except UnicodeDecodeError:
        raise ConfigError(f"The config {config} is not UTF-8 text. Save it again as UTF-8.") from None


def _profile(name: str) -> str:
    """The shipped profile of that name, unless the user or the site has one."""
    from snakemake.cli import get_profile_dir

    shipped = Path(name).name == name and (PROFILES / name).is_dir()
    return str(PROFILES / name) if shipped and not get_profile_dir(name) else name
