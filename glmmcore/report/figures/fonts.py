"""Small copies of the figures' fonts, which make PDF files quicker to write.

Each PDF embeds a subset of its fonts, and cutting that from a large font is much of the time that it takes.
"""

import string
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from fontTools import subset
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

FAMILY_PREFIX = "glmmcore small"


@contextmanager
def small_fonts() -> Iterator[None]:
    """Use the small copies in the figures that are made in this block.

    A character that they lack still comes from the whole font.
    """
    registered = font_manager.fontManager.ttflist
    with tempfile.TemporaryDirectory() as folder:
        # matplotlib remembers a file for a name, so each copy has a name of its own.
        family = f"{FAMILY_PREFIX} {Path(folder).name}"
        registered += [
            font_manager.FontEntry(_write_subset(weight, folder), name=family, weight=weight, size="scalable")
            for weight in ("normal", "bold")
        ]
        try:
            with matplotlib.rc_context({"font.family": [family, *matplotlib.rcParams["font.family"]]}):
                yield
        finally:
            registered[:] = [font for font in registered if font.name != family]


def _write_subset(weight: str, folder: str) -> str:
    """Write a copy of the current font with only ASCII, the minus sign and the ellipsis; return its path."""
    options = subset.Options(layout_features=[], legacy_kern=True, notdef_outline=True, name_IDs=["*"])
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    options.font_number = 0
    subsetter = subset.Subsetter(options)
    subsetter.populate(text=f"{string.printable}−…")
    whole_font = Path(font_manager.findfont(font_manager.FontProperties(weight=weight)))
    path = Path(folder, weight + whole_font.suffix)
    with subset.load_font(str(whole_font), options) as font:
        subsetter.subset(font)
        font.save(path)
    return str(path)


def use_whole_fonts(figure: Figure) -> None:
    """Take the small copies out of a figure. An SVG file only names its fonts, and no reader has these."""
    for text in figure.findobj(Text):
        families = [family for family in text.get_fontfamily() if not family.startswith(FAMILY_PREFIX)]
        text.set_fontfamily(families)
