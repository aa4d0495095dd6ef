import base64
import shutil
from xml.etree import ElementTree

import pyarrow.parquet as pq
import pytest

from tests.report.browser import Browser
from tests.report.cases import MARKUP
from tests.support import bknn, snapshot

CLASSES = "<em>classes"


def report(output, page):
    result = bknn("report", output, "--html", page)
    assert result.exit_code == 0, result.stderr
    return page


@pytest.fixture(scope="module")
def pages(outputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    names = CLASSES, "numbers", "unlabelled", "empty"
    return {name: report(outputs / name, folder / f"{n}.html") for n, name in enumerate(names)}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    with Browser(program, tmp_path_factory.mktemp("profile")) as started:
        yield started


@pytest.mark.parametrize(
    ("name", "width", "figures"),
    [(CLASSES, 360, 5), ("numbers", 1200, 5), ("unlabelled", 360, 3), ("empty", 1200, 0)],
)
def test_figures_show_and_nothing_is_fetched(browser, pages, name, width, figures):
    browser.open(pages[name], width)
    sizes = browser.value("[...document.images].map(i => [i.naturalWidth, i.width, i.height])")
    assert len(sizes) == figures
    assert all(size > 200 for each in sizes for size in each)
    assert browser.value("document.documentElement.scrollWidth") <= width
    urls = [each["request"]["url"] for each in browser.seen("Network.requestWillBeSent")]
    assert [url for url in urls if not url.startswith("data:")] == [pages[name].as_uri()]
    assert browser.seen("Log.entryAdded") == []  # which would tell of anything blocked


def test_markup_appears_as_text(browser, pages):
    browser.open(pages[CLASSES], 1200)
    target, text = "<script>alert(1)</script>", browser.value("document.body.innerText")
    names = [target, "<u>a</u>", "<s>id", "<marquee>.parquet", CLASSES]
    for each in [*MARKUP, *names, "<hr>", "<iframe src=x.html>"]:
        assert each in text
    assert browser.value("document.title") == f"Predictions of {target}"
    assert browser.value("document.querySelector('script,u,s,marquee,em,hr,iframe,b')") is None

    image = base64.b64decode(browser.value("document.images[0].src").split(",")[1])
    drawn = {each.strip() for each in ElementTree.fromstring(image).itertext()}
    assert {*MARKUP, f"Rows by predicted {target}"} <= drawn


def test_the_page_says_what_happened_and_what_to_do(pages):
    text = {name: " ".join(page.read_text().split()) for name, page in pages.items()}
    assert "is missing</td> <td>row 0 of numbers.parquet" in text["numbers"]
    assert "<tr><td>numbers.parquet</td><td>123</td><td>40</td>" in text["numbers"]
    assert "meant to cover 80%" in text["numbers"]
    assert "--max-neighbors 24" in text[CLASSES]
    assert "Score with <code>--labels" in text["unlabelled"]
    assert not any("incomplete" in each for each in text.values())


def test_an_incomplete_folder_is_reported_as_such(outputs, tmp_path):
    output = shutil.copytree(outputs / "numbers", tmp_path / "output")
    min(output.glob("part-*")).unlink()
    page = report(output, tmp_path / "page.html").read_text()
    assert "This output is incomplete" in page
    assert f"<strong>{len(pq.read_table(output))}</strong> Rows scored" in page


@pytest.mark.parametrize(
    ("output", "page", "message"),
    [
        ("numbers", "numbers/page.html", "Save it elsewhere"),
        ("numbers", "in/../numbers/_manifest.parquet", "Save it elsewhere"),
        ("in", "page.html", "not an output folder"),
        ("absent", "page.html", "not an output folder"),
        ("empty", "in", "is a folder"),
    ],
)
def test_bad_calls_are_refused_and_write_nothing(outputs, output, page, message):
    before = snapshot(outputs)
    result = bknn("report", outputs / output, "--html", outputs / page)
    assert (result.exit_code, snapshot(outputs)) == (2, before)
    assert message in result.stderr
