"""How large an R file may be, and how much memory there is to parse it in."""

from contextlib import suppress
from pathlib import Path

import psutil

GIGABYTE = 10**9
# These four are rules of thumb, which docs/inputs.md states. Stricter ones would refuse files that fit, and
# looser ones would let a file use up the memory before it is refused.
MAX_UNPACKED_BYTES = 8 * GIGABYTE
MEMORY_PER_BYTE = 4  # the parser holds several copies of the unpacked file
MEMORY_PER_OBJECT = 400  # bytes of Python objects for each of R's objects, such as one string
USABLE_SHARE = 0.8  # of the free memory, or of a control group's whole limit if that is less

CONTROL_GROUPS = Path("/sys/fs/cgroup")


def usable_memory() -> int:
    """The bytes that parsing may take, within any limit of a cluster job or a container."""
    return int(USABLE_SHARE * min([psutil.virtual_memory().available, *_control_group_limits()]))


def cap_memory() -> None:
    """Make this process raise MemoryError before the machine runs out of memory. Only Linux enforces it."""
    with suppress(ImportError, OSError, ValueError):  # there are no such limits, or a lower one is set
        import resource

        soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_AS)
        cap = psutil.Process().memory_info().vms + usable_memory()
        if soft_limit == resource.RLIM_INFINITY or cap < soft_limit:
            resource.setrlimit(resource.RLIMIT_AS, (cap, hard_limit))


def _control_group_limits() -> list[int]:
    """The memory limits, in bytes, of this process's Linux control groups and of the groups above them."""
    membership = Path("/proc/self/cgroup")
    if not membership.exists():
        return []
    limits = []
    for line in membership.read_text().splitlines():
        group = Path(line.rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            version_2_file = CONTROL_GROUPS / folder / "memory.max"
            version_1_file = CONTROL_GROUPS / "memory" / folder / "memory.limit_in_bytes"
            for file in (version_2_file, version_1_file):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    limits.append(int(file.read_text()))
    return limits
