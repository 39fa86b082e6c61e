"""Somewhere for Snakemake and matplotlib to keep their caches, where the home cannot be written."""

import os
import tempfile
from pathlib import Path

SPARE = Path(".snakemake/cache")


def ensure_cache() -> None:
    """The default profile calls this. Jobs inherit its choice, and on a cluster they share that folder."""
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
        usual.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except (OSError, RuntimeError):  # the latter for a user with no home at all
        os.environ["XDG_CACHE_HOME"] = str(SPARE.absolute())
        os.environ.setdefault("MPLCONFIGDIR", str(SPARE.absolute() / "matplotlib"))
