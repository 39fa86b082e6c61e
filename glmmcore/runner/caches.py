"""Finds a place for the caches of Snakemake and matplotlib when the home folder cannot be written."""

import os
import tempfile
from pathlib import Path

FALLBACK_CACHE = Path(".snakemake/cache")


def ensure_cache() -> None:
    """Point the caches at the working folder if the usual place cannot be written.

    The default profile calls this. Jobs inherit its choice, and on a cluster they share that folder.
    """
    try:
        usual_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
        usual_cache.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual_cache).close()
    except (OSError, RuntimeError):  # the latter for a user with no home at all
        os.environ["XDG_CACHE_HOME"] = str(FALLBACK_CACHE.absolute())
        os.environ.setdefault("MPLCONFIGDIR", str(FALLBACK_CACHE.absolute() / "matplotlib"))
