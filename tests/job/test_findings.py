"""Drift, and the measured error beside the promised one."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, root_mean_squared_error

from bknn_dask import fit, score
from tests.support import bknn, bknn_json

QUICK = {"guide": "none", "likelihood": "normal", "scaling": "standard"}


def month(count, seed):
    a, b, c, noise = np.random.default_rng(seed).normal(size=(4, count))
    return pd.DataFrame({"a": a, "twin": a + 0.1 * c, "b": b, "y": a + b + 0.3 * noise})


@pytest.fixture(scope="module")
def model():
    return fit(month(1000, 0), "y", missing="impute", **QUICK)


def run(model, folder, name, table, **options):
    (folder / "in").mkdir(exist_ok=True)
    table.to_parquet(folder / "in" / f"{name}.parquet")
    return score(folder / "in", model, folder / "out", cores=1, **options)


@pytest.mark.parametrize(
    ("change", "features", "words"),
    [
        (lambda t: t.assign(b=t.b + 2), ("b",), "'b' lies outside its usual range"),
        (lambda t: t.assign(b=t.b.where(t.a > 0)), ("b",), "'b' is missing"),
        (lambda t: t.assign(twin=-t.twin), (), "combinations are new"),
    ],
)
def test_a_change_is_named(model, tmp_path, change, features, words):
    summary = run(model, tmp_path, "new", change(month(500, 1)))
    assert summary.drifted and summary.drifted_features == features
    assert [words in note for note in summary.notes] == [True]


@pytest.mark.parametrize("training_rows", [25, 200, 2000])
def test_rows_like_the_training_set_raise_no_warning(training_rows, tmp_path):
    model = fit(month(training_rows, 0), "y", **QUICK)
    for seed, count in enumerate([1, 3, 30, 5000], 1):
        summary = run(model, tmp_path, f"new-{count}", month(count, seed))
        assert (summary.new_rows, summary.drifted, summary.notes) == (count, False, ())


def test_old_rows_do_not_hide_new_ones_and_every_view_has_the_warning(model, tmp_path):
    assert not run(model, tmp_path, "first", month(20_000, 1)).drifted
    (warning,) = run(model, tmp_path, "second", month(100, 2).assign(b=9.0)).notes
    assert "the 100 rows" in warning
    again = score(tmp_path / "in", model, tmp_path / "out")
    assert again.up_to_date and again.to_dict()["drifted_features"] == ("b",)
    assert bknn_json("info", tmp_path / "out")["drifted_features"] == ["b"]
    assert bknn("report", tmp_path / "out", "--html", tmp_path / "page.html").exit_code == 0
    assert 'class="warning">Drift: the 100 rows' in (tmp_path / "page.html").read_text()
    assert not run(model, tmp_path, "third", month(100, 3)).drifted


def test_an_interrupted_run_counts_towards_the_one_that_resumes_it(model, tmp_path, before_batch):
    table = pd.concat([month(200, 1).assign(b=9.0), month(400, 2)])
    options = {"partition_rows": 100, "retries": 0, "labels": "y"}
    (tmp_path / "whole").mkdir()
    whole = run(model, tmp_path / "whole", "new", table, **options)

    def fail_once(number):
        if number == 4:
            raise OSError("the disk is away")

    before_batch(fail_once)
    with pytest.raises(Exception, match="the disk is away"):
        run(model, tmp_path, "new", table, **options)
    resumed = score(tmp_path / "in", model, tmp_path / "out", cores=1, **options)
    assert 0 < resumed.new_rows < 600 and resumed.drifted and resumed.notes == whole.notes


@pytest.mark.parametrize("interval", [None, 0.5])
def test_the_error_and_the_coverage_stand_beside_the_promised_ones(model, tmp_path, interval):
    new = month(400, 1)
    new.loc[:9, "y"] = np.nan
    summary = run(model, tmp_path, "new", new, labels="y", interval=interval, omit="prediction")
    found = model.predict(new[10:], interval=interval or 0.9)
    assert summary.measured == pytest.approx(
        {
            "rmse": root_mean_squared_error(new.y[10:], found.prediction),
            "coverage": new.y[10:].between(found.lower, found.upper).mean(),
        }
    )
    promised = model.describe()["leave_one_out"]["after"]["rmse"]
    assert summary.promised == {"rmse": promised, "coverage": interval or 0.9}
    assert summary.notes[0].startswith("On 390 labelled rows: RMSE")
    assert ("lower" in pd.read_parquet(tmp_path / "out")) == bool(interval)


def test_for_classes_both_are_before_the_weights(tmp_path):
    train, new = (t.assign(y=t.y > 1) for t in (month(300, 0), month(300, 1)))
    plain, weighted = (fit(train, "y", hazard=0.1, class_weight=w) for w in (None, {True: 9}))
    summary, found = run(weighted, tmp_path, "new", new, labels="y"), plain.predict(new)
    error, loss = (found.prediction != new.y).mean(), log_loss(new.y, found.proba_true)
    assert summary.measured == pytest.approx({"error": error, "log_loss": loss})
    assert summary.promised.items() < plain.describe()["leave_one_out"]["after"].items()
