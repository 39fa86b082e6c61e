import jinja2
import pytest

from glmmcore.files import PIPELINE
from glmmcore.runner import layout

FOLDERS = [folder for names in layout.WRITTEN_BY.values() for folder in names]


@pytest.mark.parametrize("folder", [name for name in FOLDERS if "figures" in name and name != "figures"])
def test_every_folder_of_figures_has_a_caption_in_snakemakes_report(folder):
    template = jinja2.Template((PIPELINE / "workflow/report/folder.rst").read_text())
    assert template.render(snakemake={"wildcards": {"folder": folder}, "config": {}}).strip()
