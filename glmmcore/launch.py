"""What the Snakefile does before any job starts. This is the one module that reaches into Snakemake."""

import fcntl
import gc
import hashlib
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from glmmcore.abundance.config import Config, check_config, load_config
from glmmcore.errors import ConfigError, GLMMError
from glmmcore.files import write_text


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except GLMMError as error:
        sys.exit(f"ERROR: {error}")


def is_module(workflow: Any) -> bool:
    return workflow.modifier.parent_modifier is not None


def configure(workflow: Any, given: Config, default: Path) -> Config:
    """The checked config, read afresh: Snakemake has made `no` a boolean and `1.10` a number.

    A --configfile replaces the default one, where Snakemake would merge the two.
    """
    if is_module(workflow):
        config = check_config(given) if given else load_config([default])
    else:
        settings, here = workflow.config_settings, Path("config.yaml")
        config = load_config(
            settings.configfiles or [here if here.exists() else default], settings.config_args
        )
    if set(config["output"]) & set("{}<>"):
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


def guard_run(workflow: Any, output: Path) -> None:
    """Need no --unlock or --rerun-incomplete after a killed run, and end a failed one with its cause.

    Snakemake's options do not exist yet while it reads a Snakefile, so they are set as it starts to execute.
    """
    execute = workflow.execute

    def guarded(*arguments: Any, **keywords: Any) -> Any:
        workflow.dag_settings.force_incomplete = True
        dry = keywords["executor_plugin"].common_settings.dryrun_exec
        with ExitStack() as stack:
            if workflow.execution_settings.lock:
                workflow.execution_settings.lock = not (dry or _hold(output, stack))
            stack.enter_context(_redoing_strange_results(workflow, output, dry))
            started = time.time()
            try:
                return execute(*arguments, **keywords)
            except Exception:
                _repeat_errors(output / "logs", started)
                raise
            finally:
                gc.freeze()  # Saves most of a second as Python exits.

    if workflow.is_main_process and not is_module(workflow):
        workflow.execute = guarded


def _hold(output: Path, stack: ExitStack) -> bool:
    """Take a lock that ends with this process. False where the file system has no such locks."""
    try:
        output.mkdir(parents=True, exist_ok=True)
        fcntl.lockf(stack.enter_context((output / ".lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        sys.exit(f"ERROR: Another run is writing to {output}. Wait for it, or choose another `output`.")
    except OSError:
        return False
    return True


@contextmanager
def _redoing_strange_results(workflow: Any, output: Path, dry: bool) -> Iterator[None]:
    """Snakemake notices a changed config by its records in .snakemake, and without them keeps old results.

    So the records and the results share a token, and results with another token are made again.
    """
    ours = Path(".snakemake/glmmcore", hashlib.sha256(bytes(output)).hexdigest())
    theirs = output / ".token"
    token = ours.read_text() if ours.exists() else uuid.uuid4().hex
    strange = (output / "steps").exists() and not (theirs.exists() and theirs.read_text() == token)
    if strange:
        first_steps = {rule.name for rule in workflow.rules} & {"make_stand_in", "label_cells", "read_cells"}
        workflow.dag_settings.forcerun = {*workflow.dag_settings.forcerun, *first_steps}
    if not dry:
        # Until they have been made again, strange results belong to nobody.
        _keep("" if strange else token, theirs)
        _keep(token, ours)
    yield
    if strange and first_steps and not dry:
        _keep(token, theirs)


def _keep(token: str, path: Path) -> None:
    with suppress(OSError):  # At worst the next run starts afresh.
        write_text(path, token)


def _repeat_errors(logs: Path, since: float) -> None:
    """A job's own message has scrolled away by now, or went to a cluster's log."""
    for log in sorted(logs.rglob("*.log")):
        with suppress(OSError):
            if log.stat().st_mtime >= since:
                _, marker, message = log.read_text(encoding="utf-8", errors="replace").partition("ERROR: ")
                if marker:
                    print(f"\n{marker}{message.strip()}\n(from {log})\n", file=sys.stderr)
