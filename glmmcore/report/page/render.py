"""A self-contained HTML page from a template. Text is escaped unless a template says otherwise."""

import base64
import io
import os
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from PIL import Image

from glmmcore.files import StrPath, write_text
from glmmcore.parallel import in_processes
from glmmcore.report import numbers
from glmmcore.version import __version__

TEMPLATES = Path(__file__).parent / "templates"
PIXELS_PER_INCH = 140  # at which a figure is shown; a rule of thumb that keeps its small letters legible
PLACEHOLDER = Markup("<img>")  # stands for a picture until it is encoded. Escaped text cannot hold it
FILTERS = {
    "fixed": numbers.fixed,
    "odds_ratio": numbers.odds_ratio,
    "odds_interval": numbers.odds_interval,
    "interval": numbers.interval,
    "p_value": numbers.p_value,
    "share": numbers.share,
    "percent": numbers.percent,
    "count": "{:,.0f}".format,
}


def write_page(path: StrPath, template: Path, processes: int = 1, **values: Any) -> None:
    """Render a template with these values, and write it as one file.

    The template may extend base.html, use FILTERS, and call `image(png, description)` to embed a picture.
    """
    loader = FileSystemLoader([template.parent, TEMPLATES])
    # A line's end after a tag is kept, because it may be the space between two sentences.
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.filters |= FILTERS

    # Encoding the pictures is most of the work, so it is done afterwards, in several processes.
    pngs: list[StrPath] = []
    descriptions: list[str] = []

    def image(png: StrPath, description: str) -> Markup:
        pngs.append(png)
        descriptions.append(description)
        return PLACEHOLDER

    page = environment.get_template(template.name).render(image=image, version=__version__, **values)
    pictures = list(zip(pngs, descriptions, _download_names(pngs), strict=True))
    tags = in_processes(lambda picture: str(_image_tag(*picture)), pictures, processes)
    pieces = page.split(str(PLACEHOLDER))
    write_text(path, "".join(piece + tag for piece, tag in zip(pieces, [*tags, ""], strict=True)))


def page_opening() -> bytes:
    """Return the bytes that open each of our pages, by which an earlier one is recognised."""
    return (TEMPLATES / "base.html").read_bytes().partition(b"{{ version }}")[0]


def _download_names(pngs: list[StrPath]) -> list[str]:
    """Return what a browser saves each picture as. The folder tells `lineages/groups` from `groups`."""
    paths = [Path(png).absolute() for png in pngs]
    common_folder = os.path.commonpath([path.parent for path in paths]) if paths else ""
    return ["_".join(path.relative_to(common_folder).parts) for path in paths]


def _image_tag(png: StrPath, description: str, download_name: str) -> Markup:
    """Return an <img> tag that holds the picture's data."""
    encoded = io.BytesIO()
    with Image.open(png) as picture:
        dpi = picture.info["dpi"]
        width, height = (round(pixels / dpi[0] * PIXELS_PER_INCH) for pixels in picture.size)
        _in_256_colours(picture.convert("RGB")).save(encoded, format="png", dpi=dpi)
    data = base64.b64encode(encoded.getvalue()).decode()
    tag = Markup('<img src="data:image/png;base64,{}" alt="{}" width="{}" height="{}" data-file="{}">')
    return tag.format(data, description, width, height, download_name)


def _in_256_colours(picture: Image.Image) -> Image.Image:
    """Return the picture on a palette, which takes a third of the bytes with no loss that shows."""
    quantised = picture.quantize(256, Image.Quantize.FASTOCTREE)
    # The background is averaged with its near neighbours, and would show as a grey box.
    quantised.putpalette([255 if channel > 250 else channel for channel in quantised.getpalette() or []])
    return quantised
