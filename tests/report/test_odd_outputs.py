"""Results with little or nothing to draw still get a report, an explanation and a verdict."""

from decimal import Decimal

import pyarrow as pa
import pytest

from tests.report.cases import NORMAL, fitted, rows, with_column
from tests.support import bknn, bknn_json, write

NO_MEAN = {"prior": NORMAL["prior"] | {"shape": 0.4}}
CASES = {
    "one class": (["a"] * 30, ["a", "b"], {}),
    "a new class that the label's type cannot hold": ([0, 1] * 15, ["new", "1"], {}),
    "decimal classes": (
        [Decimal("1.50"), Decimal("2.00")] * 15,
        [Decimal("1.50")] * 2,
        {"task": "classification"},
    ),
    "one huge number": ([1e15 + 0.5] * 30, [1e15 + 0.5, 1e50], {"task": "regression"}),
    "a prior with no mean": ([0.5, 1.5] * 15, [1.0, 2.0], NO_MEAN),
}


# An old matplotlib uses names that a new pyparsing warns of, which says nothing about our plots.
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning", "ignore:.*deprecated")
@pytest.mark.parametrize(("known", "truth", "settings"), CASES.values(), ids=CASES)
def test_every_command_copes(known, truth, settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted(with_column(rows(30, 0), "y", known), **settings).save("model")
    kept = pa.array([1, None], pa.timestamp("ns"))
    table = with_column(rows(2, 1), "y", truth).append_column("when", kept)
    words = write(tmp_path / "in.parquet", table), "--model", "model", "--labels", "y"
    bknn_json("score", *words, "--keep", "when", "--output", "out", "--cores", 1)
    assert bknn_json("evaluate", *words)["rows"] == 2
    assert len(bknn_json("explain", *words, "--row", 0)["neighbors"]) == 12
    for command in (
        ("evaluate", *words),
        ("explain", *words, "--row", 0, "--plot", "plot.svg"),
        ("report", "out", "--html", "page.html"),
    ):
        result = bknn(*command)
        assert result.exit_code == 0, result.stderr
        assert "nan" not in result.stdout
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 5
    assert "1970-01-01 00:00:00.000000001" in page
