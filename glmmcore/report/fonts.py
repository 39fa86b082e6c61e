"""A small copy of the figures' font. Each PDF cuts its own font out of it, which is most of a PDF's cost."""

import string
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from fontTools import subset
from matplotlib import font_manager

NAME = "glmmcore small"


@contextmanager
def small_font() -> Iterator[dict[str, list[str]]]:
    """The settings under which figures use it. Any other letter still comes from the whole font."""
    options = subset.Options(layout_features=[], legacy_kern=True, notdef_outline=True, name_IDs=["*"])
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    options.font_number = 0
    cutter = subset.Subsetter(options)
    cutter.populate(text=f"{string.printable}−…")
    whole = font_manager.findfont(font_manager.FontProperties())
    with tempfile.TemporaryDirectory() as folder, subset.load_font(str(whole), options) as font:
        cutter.subset(font)
        font.save(path := Path(folder, f"small{Path(whole).suffix}"))
        # matplotlib remembers a file for a name, so each copy has a name of its own.
        entry = font_manager.FontEntry(str(path), name=f"{NAME} {Path(folder).name}", size="scalable")
        font_manager.fontManager.ttflist.append(entry)
        try:
            yield {"font.family": [entry.name, *matplotlib.rcParams["font.family"]]}
        finally:
            font_manager.fontManager.ttflist.remove(entry)
