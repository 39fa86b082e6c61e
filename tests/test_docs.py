"""The library's examples run, and the docs' links lead somewhere."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import glmmcore
from glmmcore.abundance.config import load_config
from glmmcore.abundance.config.schema import config_schema

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = [
    path for folder in ("glmmcore", "workflow", "tests", "benchmarks") for path in (ROOT / folder).rglob("*")
]


@pytest.mark.parametrize("page", ["docs/api.md", "docs/architecture.md", "docs/lme4.md"])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL), {}
    assert blocks
    for block in blocks:
        exec(block, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_pictures_and_source_files_that_a_page_names_exist(page):
    text = page.read_text()
    for picture in re.findall(r'<img src="(.*?)"', text):
        assert (page.parent / picture).exists(), picture
    for name in re.findall(r"`([\w/]+\.(?:py|smk))`", text):
        assert any(source.match(name) for source in SOURCES), name


def test_the_manual_s_first_page_lists_every_other():
    listed = re.findall(r"\(([\w-]+\.md)", (ROOT / "docs/index.md").read_text())
    assert {page.name for page in PAGES[1:]} - {"index.md"} <= set(listed)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.name)
def test_shipped_configs_are_valid(path):
    assert {"input", "simulation"} & load_config([path], []).keys()


PUBLIC = [
    *(
        getattr(glmmcore, name)
        for name in ("fit", "load", "likelihood_ratio_test", "Fit", "fit_many", "ManyFits")
    ),
    glmmcore.ManyFits.table,
    *(each for name, each in inspect.getmembers(glmmcore.Fit, inspect.isfunction) if name[0] != "_"),
    *(getattr(part, name) for part in (glmmcore.abundance, glmmcore.report) for name in part.__all__),
    *(
        function
        for name, function in inspect.getmembers(glmmcore.examples, inspect.isfunction)
        if function.__module__ == "glmmcore.examples" and not name.startswith("_")
    ),
    load_config,
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda each: each.__qualname__)
def test_a_public_docstring_has_its_parameters_its_result_and_an_example_that_runs(public):
    text = inspect.getdoc(public)
    if inspect.isfunction(public):
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^[*\w, ]+$(?=\n    )", text)))
        assert set(inspect.signature(public).parameters) - {"self"} <= set(described)
        assert "\nReturns\n" in text
    pyplot.switch_backend("agg")
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "", None, 0))
    pyplot.close("all")
    assert tried and not failed


def test_analyse_shows_every_key_of_the_config():
    keys = set(config_schema()["properties"]) - {"input", "output", "markers", "simulation"}
    assert set(inspect.signature(glmmcore.abundance.analyse).parameters) == {"data", "unknown", *keys}


def test_the_parts_load_when_they_are_first_named():
    code = (
        "import sys, glmmcore; before = 'pandas' in sys.modules; "
        "print(before, glmmcore.abundance.analyse.__name__, glmmcore.report.plot_forest.__name__)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False analyse plot_forest\n"
