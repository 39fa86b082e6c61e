"""`glmmcore run`: hands over to Snakemake, with the installed Snakefile."""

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
MOST_CORES = 8  # unless the user asks for more. It is a rule of thumb, since this may be a shared login node
FULL_OUTPUT = "--full-output"  # our only option; all others are Snakemake's
DEFAULT_RESOURCES = "--default-resources"

# Each of these matches one whole argument.
SETS_CORES = re.compile(r"-[a-z]*[cj](\d*|all|unlimited)|--(cores|jobs|profile|executor)(=.*)?")
ASKS_FOR_OUTPUT = re.compile(
    r"-[a-zA-Z]*[npq][a-zA-Z]*\d*|--(dry-?run|printshellcmds|quiet|verbose|debug.*|list.*|summary|lint)(=.*)?"
)
CONFIG_PATH = re.compile(r"(?!\w+=).*\.(ya?ml|json)", re.IGNORECASE)
TAKES_YAML = re.compile(r"--(configfiles?|[\w-]*profile|[\w-]+-config)")


def run(arguments: Sequence[str]) -> None:
    """Run Snakemake in this very process, so that Ctrl-C and a scheduler's signals reach it."""
    for_snakemake = [argument for argument in arguments if argument != FULL_OUTPUT]
    sys.argv = ["snakemake", *snakemake_arguments(for_snakemake)]
    if FULL_OUTPUT not in arguments and not any(map(ASKS_FOR_OUTPUT.fullmatch, arguments)):
        sys.stderr = Progress(sys.stderr)
    runpy.run_module("snakemake", run_name="__main__", alter_sys=True)


def snakemake_arguments(arguments: Sequence[str]) -> list[str]:
    """Snakemake's arguments: our Snakefile, the config, our defaults, and the user's other arguments."""
    arguments = list(arguments)
    added = [f"--snakefile={PIPELINE / 'Snakefile'}"]
    position = _config_position(arguments)
    if position is not None:
        config = arguments.pop(position)
        _require_readable(config)
        added.append(f"--configfile={config}")
    for config in _option_values(arguments, ("--configfile", "--configfiles")):
        _require_readable(config)
    for override in _option_values(arguments, ("--config", "-C")):
        read_override(override)  # only to refuse a faulty one

    if not any(map(SETS_CORES.fullmatch, arguments)) and "SNAKEMAKE_PROFILE" not in os.environ:
        added.append(f"--cores={min(_available_cores(), MOST_CORES)}")
    if not _has_workflow_profile(arguments):
        # Unless told, Snakemake takes anything here that is called `default` for a profile.
        added.append(f"--workflow-profile={PIPELINE / 'profiles/default'}")
    return added + _with_profile_resources(_with_shipped_profiles(arguments))


def _config_position(arguments: Sequence[str]) -> int | None:
    """The position of the first YAML or JSON path that follows no option which takes one, or else None.

    Snakemake would take such a path for a target.
    """
    option = ""
    for position, argument in enumerate(arguments):
        if argument.startswith("-"):
            option = argument
        elif CONFIG_PATH.fullmatch(argument) and not TAKES_YAML.fullmatch(option):
            return position
    return None


def _option_values(arguments: Sequence[str], options: Sequence[str]) -> list[str]:
    """The values of these options: what follows an `=`, or else every argument up to the next option."""
    values = []
    option = ""
    for argument in arguments:
        if argument.startswith("-"):
            option, _, value = argument.partition("=")
            if value and option in options:
                values.append(value)
                option = ""
        elif option in options:
            values.append(argument)
    return values


def _require_readable(config: str) -> None:
    """Refuse a faulty config. Snakemake reads it before the Snakefile does, and would give a traceback."""
    read_file(config)
    try:
        Path(config).read_text(encoding="utf-8")
    except UnicodeDecodeError:
        raise ConfigError(f"The config {config} is not UTF-8 text. Save it again as UTF-8.") from None


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _has_workflow_profile(arguments: Sequence[str]) -> bool:
    """Whether the user names a workflow profile, or keeps one where Snakemake documents it."""
    is_named = any(argument.partition("=")[0] == "--workflow-profile" for argument in arguments)
    return is_named or any(Path("profiles/default").glob("*.yaml"))


def _with_shipped_profiles(arguments: list[str]) -> list[str]:
    """The arguments, with the path of a profile that we ship in place of its bare name."""
    resolved = []
    for previous, argument in itertools.pairwise(["", *arguments]):
        if argument.startswith("--profile="):
            resolved.append(f"--profile={_profile_path(argument.partition('=')[2])}")
        elif previous == "--profile":
            resolved.append(_profile_path(argument))
        else:
            resolved.append(argument)
    return resolved


def _profile_path(name: str) -> str:
    """The path of the shipped profile of that name, unless the user or the site has one. Else the name."""
    from snakemake.cli import get_profile_dir

    is_shipped = Path(name).name == name and (PROFILES / name).is_dir()
    return str(PROFILES / name) if is_shipped and not get_profile_dir(name) else name


def _with_profile_resources(arguments: list[str]) -> list[str]:
    """The arguments, with the profiles' default resources in front of any that the user gives.

    Snakemake lets --default-resources replace a profile's whole list, and with it the user's account.
    Of two values for one resource the later holds, so the user's still win.
    """
    options = [argument.partition("=")[0] for argument in arguments]
    if DEFAULT_RESOURCES not in options:
        return arguments
    position = options.index(DEFAULT_RESOURCES)
    attached_value = arguments[position].split("=", 1)[1:]
    resources = [resource for name in _profile_names(arguments) for resource in _default_resources(name)]
    return [*arguments[:position], DEFAULT_RESOURCES, *resources, *attached_value, *arguments[position + 1 :]]


def _profile_names(arguments: list[str]) -> list[str]:
    """The profiles that the arguments name, or else the one in the environment."""
    words = []
    for argument in arguments:
        words += argument.split("=", 1) if argument.startswith("--") else [argument]
    names = [name for option, name in itertools.pairwise(words) if option == "--profile"]
    from_environment = os.environ.get("SNAKEMAKE_PROFILE")
    return names or ([from_environment] if from_environment else [])


def _default_resources(profile: str) -> list[str]:
    """A profile's `default-resources`, each as name=value. A profile that cannot be found has none."""
    from snakemake.cli import get_profile_dir
    from snakemake.profiles import ProfileConfigFileParser

    location = get_profile_dir(profile)
    if not location:
        return []
    _, config_path = location
    with config_path.open() as file:
        resources = ProfileConfigFileParser().parse(file).get("default-resources", [])
    return [resources] if isinstance(resources, str) else resources
