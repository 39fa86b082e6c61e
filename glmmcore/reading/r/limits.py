"""How large an R file may be, and how much memory there is to parse it in."""

from contextlib import suppress
from pathlib import Path

import psutil

GIGABYTE = 10**9
MOST_UNPACKED = 8 * GIGABYTE
# What the parser needs: copies of the unpacked bytes, and Python objects for each of R's, such as a text.
BYTES_A_BYTE = 4
BYTES_AN_OBJECT = 400
USABLE = 0.8  # of the free memory
CONTROL_GROUPS = Path("/sys/fs/cgroup")


def usable_memory() -> int:
    """The bytes that parsing may take, within any limit of a cluster job or a container."""
    return int(USABLE * min([psutil.virtual_memory().available, *_group_limits()]))


def cap_memory() -> None:
    """Make this process meet a MemoryError before the machine runs out. Only Linux enforces it."""
    with suppress(ImportError, OSError, ValueError):  # or a lower cap is already set
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        cap = psutil.Process().memory_info().vms + usable_memory()
        if soft == resource.RLIM_INFINITY or cap < soft:
            resource.setrlimit(resource.RLIMIT_AS, (cap, hard))


def _group_limits() -> list[int]:
    """Those of this process's control group and of the groups above it, in both of Linux's layouts."""
    membership = Path("/proc/self/cgroup")
    limits = []
    for line in membership.read_text().splitlines() if membership.exists() else ():
        group = Path(line.rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    limits.append(int((CONTROL_GROUPS / file).read_text()))
    return limits
