"""The manual's examples work as they are written.

A page's `sh`, `python` and `sql` blocks run in order, in a scratch folder of their own. It holds
train.csv and test.csv (id, x1, x2, y), new-rows/ and jobs/; also model.bknn and scores/, unless
the page makes them. A block below the line `<!-- not run: why -->` is passed over. The tutorial and
the README make their own files, through docs/make_outputs.py.
"""

import doctest
import importlib
import os
import re
import runpy
import shutil

import duckdb
import matplotlib
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from matplotlib import pyplot

from bknn_dask import fit, score
from tests.report.cases import NORMAL
from tests.support import ROOT, SETTINGS, write

SCRIPT = runpy.run_path(str(ROOT / "docs/make_outputs.py"))
EXAMPLE = SCRIPT["EXAMPLE"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(path for path in ROOT.glob("bknn_dask/**/*.py") if ">>> " in path.read_text())
DIGITS = re.compile(r"(?:^|(?<=^[+-]))\d.*")
OPTIONAL_LINES = {"Note", "Warning:", "Guide", "The", "Most", "Calibration", "Candidates", "guide"}
"""The first words of lines that depend on what a fit chose, which may differ by processor."""


def examples(page):
    found = (each for each in EXAMPLE.finditer(page.read_text()) if not each["skip"])
    return [(x["kind"], x["code"]) for x in found if x["kind"] in ("sh", "python", "sql")]


def shapes(text):
    """For each output in a page, the words that its lines begin with.

    All numbers of one sign are alike, as a fit's figures differ by processor.
    """
    outputs = [each["output"] for each in EXAMPLE.finditer(text) if each["output"] is not None]
    starts = [re.findall(r"^ *(\S+)", output, re.MULTILINE) for output in outputs]
    return [{DIGITS.sub("0", word) for word in words} - OPTIONAL_LINES for words in starts]


def test_an_outputs_shape_keeps_its_words_and_signs():
    page = "```sh\nbknn\n```\n\n```text\nRow 7\n  +3,230 by a\n  -12 by b\n41.5\nx-1\n```"
    assert shapes(page) == [{"Row", "+0", "-0", "0", "x-1"}]


def test_the_tutorial_and_the_readme_print_what_they_show():
    for page, fresh in SCRIPT["pages"]().items():
        shown = shapes(page.read_text())
        assert shown and all(shown)
        assert shapes(fresh) == shown, "run: python docs/make_outputs.py"


def table(rows, first_id):
    x1, x2, noise = np.random.default_rng(first_id).normal(size=(3, rows))
    y = x1 + np.sin(2 * x2) + 0.2 * noise
    return pa.table({"id": np.arange(rows) + first_id, "x1": x1, "x2": x2, "y": y})


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scratch")
    pyarrow.csv.write_csv(table(150, 0), folder / "train.csv")
    pyarrow.csv.write_csv(table(150, 1000), folder / "test.csv")
    for number in (2, 3):
        write(folder / f"new-rows/{number}.parquet", table(100, 1000 * number).drop_columns("y"))
    shutil.copytree(ROOT / "jobs", folder / "jobs")
    model = folder / "model.bknn"
    fit(folder / "train.csv", "y", model=model, features=["x1", "x2"], **SETTINGS, **NORMAL)
    return folder


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p not in SCRIPT["PAGES"]], ids=lambda p: p.name
)
def test_a_pages_examples_run(page, scratch, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(scratch, tmp_path / "page"))
    matplotlib.use("agg")
    text = "".join(code for _, code in examples(page)).replace("\\\n", " ")
    assert "://" not in text, "an example that reaches for a server must be marked as not run"
    if re.search(r"bknn fit .*--model model\.bknn", text):
        os.remove("model.bknn")
    elif "scores" in text and not re.search(r"--output scores\b|\bscore\([^)]*\"scores", text):
        score("new-rows", "model.bknn", "scores", cores=1)
    runner = SCRIPT["Runner"]()
    for kind, code in examples(page):
        if kind == "sql":
            duckdb.connect().execute(code).fetchall()
        else:
            getattr(runner, kind)(code)
    pyplot.close("all")


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.name)
def test_a_modules_examples_run(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, tried = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\(([^)#:]*)(?:#([^)]*))?\)", EXAMPLE.sub("", page.read_text())
    ):
        goal = page.parent / file if file else page
        assert goal.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", goal.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
