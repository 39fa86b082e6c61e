"""How every benchmark times a call, and records what it found. The peers' environment imports this too."""

import platform
import re
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def seconds(call: Callable[[], object], budget: float = 1.0, least: int = 5) -> float:
    """The median time of a call, after one that warms it up."""
    call()
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def machine() -> str:
    processors = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", processors.read_text()) if processors.exists() else None
    return f"{name[1] if name else platform.machine()}, Python {platform.python_version()}"


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rows])


def publish(page: str, section: str, text: str) -> None:
    """Print the text, and put it between the section's marks in a page of the docs."""
    print(text, end="\n\n", flush=True)
    start, end = f"<!-- measured: {section} -->", "<!-- end -->"
    before, rest = (DOCS / page).read_text().split(start)
    (DOCS / page).write_text(f"{before}{start}\n{text}\n{end}{rest.split(end, 1)[1]}")
