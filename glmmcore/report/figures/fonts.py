"""Small copies of the figures' fonts. Each PDF cuts its own fonts from them, which is much of its cost."""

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

NAME = "glmmcore small"


@contextmanager
def small_fonts() -> Iterator[None]:
    """Figures made in here use them. Any other letter still comes from the whole font."""
    known = font_manager.fontManager.ttflist
    with tempfile.TemporaryDirectory() as folder:
        # matplotlib remembers a file for a name, so each copy has a name of its own.
        name = f"{NAME} {Path(folder).name}"
        known += [
            font_manager.FontEntry(_cut(weight, folder), name=name, weight=weight, size="scalable")
            for weight in ("normal", "bold")
        ]
        try:
            with matplotlib.rc_context({"font.family": [name, *matplotlib.rcParams["font.family"]]}):
                yield
        finally:
            known[:] = [each for each in known if each.name != name]


def _cut(weight: str, folder: str) -> str:
    options = subset.Options(layout_features=[], legacy_kern=True, notdef_outline=True, name_IDs=["*"])
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    options.font_number = 0
    cutter = subset.Subsetter(options)
    cutter.populate(text=f"{string.printable}−…")
    whole = Path(font_manager.findfont(font_manager.FontProperties(weight=weight)))
    with subset.load_font(str(whole), options) as font:
        cutter.subset(font)
        font.save(path := Path(folder, weight + whole.suffix))
    return str(path)


def use_whole_fonts(figure: Figure) -> None:
    """An SVG file only names its fonts, and its reader does not have the copies."""
    for text in figure.findobj(Text):
        text.set_fontfamily([each for each in text.get_fontfamily() if not each.startswith(NAME)])
