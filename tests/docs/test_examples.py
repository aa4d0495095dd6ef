"""The manual's examples work as they are written.

A page's `sh`, `python` and `sql` blocks run in order, in a scratch folder of their own. It holds
train.csv and test.csv (id, x1, x2, y), new-rows/ and jobs/; also model.bknn and scores/, unless
the page makes them. A block below the line `<!-- not run: why -->` is passed over.
"""

import doctest
import importlib
import os
import re
import shlex
import shutil
import subprocess

import duckdb
import matplotlib
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from matplotlib import pyplot

from bknn_dask import fit, score
from tests.report.cases import NORMAL
from tests.support import BIN, ROOT, SETTINGS, bknn, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = sorted(path for path in ROOT.glob("bknn_dask/**/*.py") if ">>> " in path.read_text())
BLOCK = re.compile(r"^(<!-- not run.*\n)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
SETTING_UP = re.compile(r"(make|git|(\S*/)?pip)\b")  # tests/package tries the installs


def examples(page):
    blocks = BLOCK.findall(page.read_text())
    return [(kind, code) for skip, kind, code in blocks if not skip and kind in RUNNERS]


def run_shell(code, names):
    lines = [line for line in code.replace("\\\n", " ").splitlines() if not SETTING_UP.match(line)]
    commands = [words for line in lines if (words := shlex.split(line, comments=True))]
    if all(words[0] == "bknn" and not re.search("[|&;<>$*]", "".join(words)) for words in commands):
        for words in commands:  # a process for each would only add start-up time
            result = bknn(*words[1:])
            assert result.exit_code == 0, f"{shlex.join(words)}\n{result.stderr}"
    else:
        subprocess.run(
            ["bash", "-euo", "pipefail", "-c", "\n".join(lines)], check=True, timeout=600
        )


RUNNERS = {
    "sh": run_shell,
    "python": exec,
    "sql": lambda code, names: duckdb.connect().execute(code).fetchall(),
}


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


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run(page, scratch, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(scratch, tmp_path / "page"))
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    matplotlib.use("agg")
    text = "".join(code for _, code in examples(page)).replace("\\\n", " ")
    assert "://" not in text, "an example that reaches for a server must be marked as not run"
    if re.search(r"bknn fit .*--model model\.bknn", text):
        os.remove("model.bknn")
    elif "scores" in text and not re.search(r"--output scores\b|\bscore\([^)]*\"scores", text):
        score("new-rows", "model.bknn", "scores", cores=1)
    names = {"__name__": "example"}
    for kind, code in examples(page):
        RUNNERS[kind](code, names)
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
        r"\]\(([^)#:]*)(?:#([^)]*))?\)", BLOCK.sub("", page.read_text())
    ):
        goal = page.parent / file if file else page
        assert goal.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", goal.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
