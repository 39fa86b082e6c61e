"""Puts results in place without harm to any file that glmmcore did not write.

A file is ours if a record holds its digest. So one that a user has edited is theirs. A job writes into a
draft folder, and its files are recorded before they are moved out, so a kill leaves none unrecorded.
A "writer" is a rule or a command, and an "obstacle" is anything of the user's at a path that a writer needs.
"""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from glmmcore.errors import DataError
from glmmcore.files import atomic, clear_drafts, drafting, file_digest
from glmmcore.runner import layout
from glmmcore.runner.records import Recipe, read_record, recipe_digest, record_path, write_record
from glmmcore.runner.unrecorded import read_log, unrecorded_files

MAX_FILES_IN_MESSAGE = 5


def our_files(results: Path, writer: str) -> dict[str, str]:
    """The digests of the files that a rule or command wrote and that are still as it wrote them, by path."""
    record = read_record(results, writer)
    recorded = record.files if record else {}
    unrecorded = unrecorded_files(results, writer)
    digests = {}
    for name in layout.existing_paths(results, layout.WRITTEN_BY[writer]):
        if (name in recorded or name in unrecorded) and (results / name).is_file():
            digest = file_digest(results / name)
            if name in unrecorded or digest == recorded[name]:
                digests[name] = digest
    return digests


def check_run(results: Path, rules: Iterable[str]) -> None:
    """Refuse a run of these rules if a file that is not ours has a name that it may need."""
    obstacles = [name for rule in rules for name in _obstacles(results, rule)]
    obstacles += _blocked_folders(results, [*layout.LOGS, "steps/pieces", "simulation/replicates"])
    for name in layout.existing_paths(results, layout.LOGS):
        if read_log(results, results / name) is None:
            obstacles.append(name)
    for name in layout.existing_paths(results, layout.FLAGS):
        if not _is_our_flag(results / name):
            obstacles.append(name)
    _refuse_obstacles(results, obstacles, ", or choose another `output`")


def _is_our_flag(path: Path) -> bool:
    """Whether this is a file that is empty, or holds nothing but a random id."""
    return path.is_file() and bool(re.fullmatch(rb"|[0-9a-f]{32}", path.read_bytes()))


def check_writer(results: Path, writer: str) -> None:
    """Refuse one rule or command if a file that is not ours has a name that it may need."""
    _refuse_obstacles(results, _obstacles(results, writer))


def check_inputs(results: Path, inputs: Iterable[str]) -> None:
    """Refuse an input that the run would overwrite, or an input folder that holds the results.

    The demonstration's simulated data, `stand_in.h5ad`, are allowed as an input.
    """
    folder = results.resolve()
    for location in inputs:
        path = Path(location).resolve()
        if folder.is_relative_to(path):
            raise DataError(f"`output` is {results}, which lies in the input {location}. Choose another.")
        # If the input is a link, neither it nor its target may be overwritten.
        link = Path(location).parent.resolve() / Path(location).name
        for candidate in (path, link):
            if not candidate.is_relative_to(folder) or candidate.name == "stand_in.h5ad":
                continue
            if any(layout.matches(candidate.relative_to(folder), names) for names in layout.ALL_NAMES):
                raise DataError(
                    f"The input {location} has the name of a file that glmmcore writes in {results}. "
                    "Rename it, or choose another `output`."
                )


def _obstacles(results: Path, writer: str) -> list[str]:
    """The paths of the obstacles to a writer's files, its record and its folders."""
    names = layout.WRITTEN_BY[writer]
    ours = our_files(results, writer)
    obstacles = [name for name in layout.existing_paths(results, names) if name not in ours]
    record = record_path(results, writer)
    if os.path.lexists(record) and read_record(results, writer) is None:
        obstacles.append(record.relative_to(results).as_posix())
    return obstacles + _blocked_folders(results, [*names, layout.RECORDS])


def _blocked_folders(results: Path, folders: Iterable[str]) -> list[str]:
    """Those of these folders, and of their parents, whose path is taken by something that is no folder."""
    needed = {path for folder in folders for path in (Path(folder), *Path(folder).parents)}
    return [
        path.as_posix()
        for path in sorted(needed)
        if os.path.lexists(results / path) and not (results / path).is_dir()
    ]


def _refuse_obstacles(results: Path, obstacles: list[str], other_remedy: str = "") -> None:
    """Raise an error that names the obstacles, if there are any."""
    paths = [str(results / name) for name in dict.fromkeys(obstacles)]
    if len(paths) == 1:
        raise DataError(
            f"{paths[0]} is in the way of a result. glmmcore did not write it, or it has been changed since. "
            f"Move, rename or delete it{other_remedy}."
        )
    if paths:
        names = ", ".join(paths[:MAX_FILES_IN_MESSAGE])
        if len(paths) > MAX_FILES_IN_MESSAGE:
            names += f" and {len(paths) - MAX_FILES_IN_MESSAGE} more"
        raise DataError(
            f"These files are in the way of results: {names}. glmmcore did not write them, or they have been "
            f"changed since. Move, rename or delete them{other_remedy}."
        )


def record_older_files(results: Path) -> None:
    """Record the files of an earlier release, before this run overwrites the logs that vouch for them."""
    for writer in layout.WRITTEN_BY:
        if unrecorded_files(results, writer):
            write_record(results, writer, {}, our_files(results, writer))


@contextmanager
def publishing(results: Path, writer: str, recipe: Recipe) -> Iterator[Path]:
    """Yield a draft of the folder of results. If the block succeeds, it replaces the writer's files."""
    with drafting(record_path(results, writer).with_suffix("")) as draft:
        draft.mkdir()
        yield draft
        _publish(draft, results, writer, recipe)


def _publish(draft: Path, results: Path, writer: str, recipe: Recipe) -> None:
    """Delete what the draft's files replace or outdate, record them, and only then move them into place."""
    paths = sorted(path.relative_to(draft) for path in draft.rglob("*"))
    digests = {path.as_posix(): file_digest(draft / path) for path in paths if (draft / path).is_file()}
    unlisted = [name for name in digests if not layout.matches(Path(name), layout.WRITTEN_BY[writer])]
    if unlisted:
        raise ValueError(f"runner/layout.py does not list {unlisted} for {writer}")
    check_writer(results, writer)

    earlier = read_record(results, writer)
    has_changed = earlier is None or earlier.digest != recipe_digest(recipe) or earlier.files != digests
    if has_changed:
        for outdated in layout.DOWNSTREAM_WRITERS.get(writer, ()):
            remove(results, outdated)
    _delete_files(results, writer)

    write_record(results, writer, recipe, digests)
    for path in paths:
        if (draft / path).is_dir():
            (results / path).mkdir(exist_ok=True)
        else:
            # A folder may be a link to another disk, and a move to there is not atomic.
            with atomic(results / path) as beside_final:
                shutil.move(draft / path, beside_final)


def remove(results: Path, writer: str) -> None:
    """Delete a rule's or command's files, log, record and drafts. A file that has been edited is kept."""
    _delete_files(results, writer)
    if read_log(results, layout.log_path(results, writer)):
        layout.log_path(results, writer).unlink()
    if read_record(results, writer):
        record_path(results, writer).unlink()
    clear_drafts(record_path(results, writer).with_suffix(""))


def _delete_files(results: Path, writer: str) -> None:
    """Delete the writer's unedited files, and its own folders where nothing else is in them."""
    ours = our_files(results, writer)
    for name in ours:
        (results / name).unlink()
    for folder in layout.private_folders(writer):
        if any(name.startswith(f"{folder}/") for name in ours):
            with suppress(OSError):
                (results / folder / ".snakemake_timestamp").unlink(missing_ok=True)
                (results / folder).rmdir()
