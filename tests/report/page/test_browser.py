"""The page in Chromium, opened as a file, and used with the mouse and the keyboard."""

import base64
import math
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from glmmcore.report.figures.folder import write_figures
from glmmcore.report.page.abundance import write_page_of
from glmmcore.report.page.render import write_page
from glmmcore.report.page.strip import strip_plot
from tests.studies import analysed, counts

PROGRAMS = ("chromium", "chromedriver", "pdfimages", "pdftotext")
pytestmark = [
    pytest.mark.system,
    pytest.mark.skipif(not all(map(shutil.which, PROGRAMS)), reason=f"needs {', '.join(PROGRAMS)}"),
]

PARAGRAPH = "γδ T cells & <b> were higher (28% vs 18%; 95% CI 1.52–2.07; q < 0.001)."
ROWS = [
    ("PBMC", "not fitted", None),
    ("B cells", "10% vs 12%", 0.1),
    ("Basal cells", "9% vs 8%", 0.09),
    ("CD4+ T cells", "100% vs 90%", math.inf),
    ("CD4− T cells", "–", math.nan),
    ("CD45RA+ NK/T", "0.002% vs 1%", 2e-05),
    ("Naïve_B", "0% vs 1%", -math.inf),
    ("Müller (glia)", "2% vs 3%", 0.02),
    ("γδ T", "30% vs 1%", 0.3),
]
COLOURS = {"groups.png": (200, 0, 0), "lineages/groups.png": (0, 200, 0), "deep.png": (0, 0, 200)}


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def browser(downloads):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "disable-background-networking", "disable-component-update", "disable-dev-shm-usage"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    # Given the driver's path, Selenium looks for none on the network.
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser


@pytest.fixture(scope="module")
def analysis():
    return analysed(counts(labels=("<b> & B", "NK", "T", "DC")), covariates="group")


@pytest.fixture(scope="module")
def widgets(analysis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    (folder / "lineages").mkdir()
    for name, colour in COLOURS.items():
        Image.new("RGB", (1050, 1800), colour).save(folder / name, dpi=(300, 300))
    values = {
        "folder": folder,
        "paragraph": PARAGRAPH,
        "rows": ROWS,
        "strip": strip_plot(analysis, "<b> & B"),
    }
    write_page(folder / "page.html", Path(__file__).with_name("widgets.html"), **values)
    return folder / "page.html"


@pytest.fixture
def page(browser, widgets):
    resize(browser, 1100, 600)
    browser.get(widgets.as_uri())
    yield browser
    assert not browser.get_log("browser")


def resize(browser, width, height):
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)


def find(page, selector):
    return page.find_element(By.CSS_SELECTOR, selector)


def button(within, text):
    return within.find_element(By.XPATH, f".//button[. = '{text}']")


def shown_types(page):
    return page.execute_script(
        "return [...document.querySelectorAll('td:first-child')]"
        ".filter(cell => cell.checkVisibility()).map(cell => cell.textContent)"
    )


def open_folds(page):
    return page.execute_script("return [...document.querySelectorAll('details')].map(fold => fold.open)")


def printed(page, folder):
    """The text of the page's PDF, and the width and height of each picture in it."""
    path = folder / "page.pdf"
    path.write_bytes(base64.b64decode(page.print_page()))
    text = subprocess.check_output(["pdftotext", path, "-"], text=True)
    listing = [
        line.split() for line in subprocess.check_output(["pdfimages", "-list", path]).splitlines()[2:]
    ]
    return " ".join(text.split()), [[int(line[3]), int(line[4])] for line in listing if line[2] == b"image"]


def test_a_printed_report_has_every_figure_and_its_folds_are_then_as_before(browser, analysis, tmp_path):
    config = {"outcomes": [{}], "figures": {"each_type": "findings"}}
    write_figures(analysis.with_config(config), tmp_path)
    write_page_of(analysis.with_config(config), tmp_path, tmp_path / "a.html")
    browser.get((tmp_path / "a.html").as_uri())
    sizes = browser.execute_script("return [...document.images].map(i => [i.naturalWidth, i.naturalHeight])")
    before = open_folds(browser)
    assert find(browser, "details:not([open]) details:not([open]) img")
    assert printed(browser, tmp_path)[1] == sizes
    assert open_folds(browser) == before

    resize(browser, 360, 740)
    browser.execute_script("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    assert not browser.get_log("browser")


def test_a_filtered_table_is_printed_with_its_filter_and_no_buttons(page, tmp_path):
    text, pictures = printed(page, tmp_path)
    assert len(pictures) == len(COLOURS) and "Share of all cells" in text
    assert "PBMC" in text and "of 9 rows" not in text
    find(page, "input").send_keys("T cells")
    button(find(page, "#main"), "Enlarge").click()
    text, pictures = printed(page, tmp_path)
    assert "“T cells”: showing 2 of 9 rows" in text and "PBMC" not in text and len(pictures) == len(COLOURS)
    assert not {"Enlarge", "Save", "Copy", "Close"} & set(text.split())
    assert open_folds(page) == [True, False, False, False]


def test_a_column_sorts_by_its_values_with_the_missing_last(page):
    rising = ["Naïve_B", "CD45RA+ NK/T", "Müller (glia)", "Basal cells", "B cells", "γδ T", "CD4+ T cells"]
    missing = ["PBMC", "CD4− T cells"]
    button(page, "Shares").click()
    assert shown_types(page) == rising + missing
    button(page, "Shares").send_keys(Keys.ENTER)
    assert shown_types(page) == rising[::-1] + missing
    button(page, "Type").click()
    assert shown_types(page)[:2] == ["B cells", "Basal cells"]
    assert find(page, "th[aria-sort='ascending']").text == "Type"


def test_a_search_matches_the_start_of_words(page):
    expected = {
        "B": ["B cells", "Basal cells", "Naïve_B"],
        "b cells": ["B cells"],
        "CD4": ["CD4+ T cells", "CD4− T cells"],
        "cd4+": ["CD4+ T cells"],
        "CD4- T": ["CD4− T cells"],
        "CD": ["CD4+ T cells", "CD4− T cells", "CD45RA+ NK/T"],
        "T nk": ["CD45RA+ NK/T"],
        "naive b": ["Naïve_B"],
        "MÜL (gl": ["Müller (glia)"],
        "γδ": ["γδ T"],
        "10%": ["B cells"],
        ".*[\\": [],
        "ells": [],
        " ": [label for label, *_ in ROWS],
    }
    box = find(page, "input")
    for query, types in expected.items():
        box.send_keys(Keys.CONTROL, "a", Keys.NULL, query)
        assert shown_types(page) == types, query
        assert ("No row matches" in find(page, ".filtered").text) == (not types)
    assert not find(page, ".filtered").text


def test_the_main_figure_keeps_its_width_in_a_short_window(page):
    assert find(page, "#main img").size == {"width": 490, "height": 840}
    assert find(page, "#main").size["width"] == 490
    page.execute_script("document.images[0].width = 980")  # as a figure of two columns is
    assert find(page, "#main img").size["width"] == 980


@pytest.mark.parametrize("figure", ["#main", "#strip"])
def test_a_figure_is_enlarged_with_the_keyboard_or_the_mouse(page, figure):
    picture = find(page, f"{figure} .enlargeable")
    enlarge = button(find(page, figure), "Enlarge")
    description = picture.accessible_name
    enlarge.send_keys(Keys.ENTER)
    large = find(page, "dialog .enlargeable")
    assert large.accessible_name == description != ""
    assert large.size == pytest.approx({side: 2 * size for side, size in picture.size.items()}, abs=2)
    ActionChains(page).send_keys(Keys.ESCAPE).perform()
    assert not large.is_displayed() and page.switch_to.active_element == enlarge
    picture.click()
    assert find(page, "dialog").is_displayed()
    button(page, "Close").click()
    assert not find(page, "dialog").is_displayed()


def test_each_figure_is_saved_under_a_name_of_its_own(page, downloads):
    files = {"#main": "groups.png", "#lineages": "lineages_groups.png", "#strip": "1_b-B_samples.svg"}
    for figure, name in files.items():
        button(find(page, figure), "Save").click()
        path = downloads / name
        WebDriverWait(page, 30, 0.05).until(lambda _, path=path: path.exists() and path.stat().st_size)
    for name in ("groups.png", "lineages/groups.png"):
        with Image.open(downloads / name.replace("/", "_")) as saved:
            assert saved.convert("RGB").getpixel((0, 0)) == COLOURS[name]
            assert saved.size == (1050, 1800) and round(saved.info["dpi"][0]) == 300
    title = ElementTree.parse(downloads / files["#strip"]).find("{http://www.w3.org/2000/svg}title")
    assert title.text.startswith("<b> & B")


@pytest.mark.parametrize("has_clipboard", [True, False])
def test_the_copied_text_is_the_paragraph(page, has_clipboard):
    page.execute_script("document.querySelector('main').append(document.createElement('textarea'))")
    box = find(page, "textarea")
    box.send_keys("older", Keys.CONTROL, "a", "x")
    if not has_clipboard:  # as on a server without HTTPS
        page.execute_script("Object.defineProperty(navigator, 'clipboard', {value: undefined})")
    button(page, "Copy").click()
    WebDriverWait(page, 30, 0.05).until(lambda _: find(page, ".copy + .tools span").text == "Copied.")
    box.send_keys(Keys.CONTROL, "v")
    assert box.get_property("value") == PARAGRAPH
