import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from bknn_dask import Density, InputError, fit
from bknn_dask.posterior.hazards import Hazard
from tests.model.samples import CLASSES, GIVEN, NUMBERS, column, wavy, with_labels
from tests.posterior.oracle import enumerate_k

TRAIN, QUERIES = wavy(300), wavy(50, seed=1)
SIGNS = with_labels(TRAIN, np.where(column(TRAIN, "y") > 0.5, "high", "low"))


def test_every_column_against_enumeration():
    prior = {"mean": 0.5, "sd": 1.0, "noise_sd": 0.3}
    options = GIVEN | {"scaling": "none", "hazard_distance_rate": 2, "max_neighbors": 7}
    model = fit(TRAIN, "y", likelihood="normal-known-variance", prior=prior, **options)
    for row in model.predict(QUERIES[:3], labels="y", interval=0.8, keep="x0,x1").to_pylist():
        distances = np.hypot(column(TRAIN, "x0") - row["x0"], column(TRAIN, "x1") - row["x1"])
        y, k = column(TRAIN, "y")[distances.argsort()[:7]], np.arange(8)

        def marginal(i, j, y=y):
            return stats.multivariate_normal.logpdf(y[i:j] - 0.5, cov=0.09 * np.eye(j - i) + 1)

        p = enumerate_k(marginal, np.sort(distances)[:7], Hazard(0.2, 0.01, 2))
        variances = 1 / (1 + k / 0.09)
        means = variances * (0.5 + np.append(0, y.cumsum()) / 0.09)
        each = stats.norm(means, np.sqrt(variances + 0.09))
        densities = each.pdf(row["label"])
        expected = {
            "prediction": p @ means,
            "prediction_sd": np.sqrt(p @ (each.var() + means**2) - (p @ means) ** 2),
            "k_map": p[1:].argmax() + 1,
            "k_mean": p @ k,
            "k_tail": p[-1],
            "nearest_distance": distances.min(),
            "log_predictive": np.log(p @ densities),
            "max_likelihood": densities.max(),
            "max_likelihood_k": densities.argmax(),
            "outlier_probability": p[0] * densities[0] / (p @ densities),
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-6)
        assert row["k_posterior"] == pytest.approx(p, abs=1e-6)
        assert [p @ each.cdf(row[end]) for end in ("lower", "upper")] == pytest.approx([0.1, 0.9])


def test_ripley_with_the_papers_settings(ripley):
    train, test = ripley
    paper = {"hazard": 0.05, "outlier_prior": 0.05, "prior": {"concentration": 10}}
    model = fit(train, "yc", scaling="none", **paper)
    found = model.predict(test, labels="yc")
    assert model.m == 135
    assert (found["prediction"] != test["yc"]).sum() == 89
    assert -found["log_predictive"].mean() == pytest.approx(0.4197, abs=5e-5)


@pytest.fixture(scope="module")
def power_plant(data_folder):
    table = pd.read_csv(data_folder / "power-plant/data.csv")
    tests = pd.read_csv(data_folder / "power-plant/test_rows.csv").groupby("split")["row"]
    return [(table.drop(rows), table.loc[rows]) for _, rows in tests]


def test_the_power_plant_with_the_papers_settings(power_plant):
    def error(train, test, outlier_prior):
        paper = {"hazard": 0.05, "outlier_prior": outlier_prior, "scaling": "standard"}
        prior = {"mean": 454, "sd": 17, "noise_sd": 3}
        model = fit(
            train, "PE", likelihood="normal-known-variance", prior=prior, max_neighbors=135, **paper
        )
        return (model.predict(test)["prediction"] - test["PE"]).abs().mean()

    errors = [error(*split, 0.05) for split in power_plant]
    assert (errors[0], np.mean(errors)) == pytest.approx((2.882, 2.904), abs=5e-4)
    assert error(*power_plant[0], 0) == pytest.approx(2.699, abs=5e-4)


def test_wrong_labels_are_ranked_first_with_learned_settings(power_plant):
    train, test = power_plant[0]
    wrong = np.arange(len(test)) % 100 == 7
    planted = test.assign(PE=test["PE"] + wrong * np.resize([20, -20, 25], len(test)))
    found = fit(train, "PE").predict(planted, labels="PE")
    assert roc_auc_score(wrong, found["outlier_probability"]) >= 0.99


def test_results_ignore_row_order_batching_and_cores():
    random = np.random.default_rng(0)
    train = pa.table(
        {
            "a": random.integers(0, 5, 900),
            "b": random.integers(0, 5, 900),
            "y": random.normal(size=900),
        }
    )
    queries = pa.table({"a": random.integers(0, 9, 9000) / 2, "b": random.integers(0, 5, 9000)})
    options = NUMBERS | {
        "likelihood": "linear",
        "prior": {"kappa": 1, "shape": 2, "scale": 1, "slope_precision": 1},
    }
    whole = fit(train, "y", **options).predict(queries, cores=1)
    shuffled = fit(train.take(random.permutation(900)), "y", **options)
    assert shuffled.predict(queries, cores=3).equals(whole)
    assert shuffled.predict(queries[17:30]).equals(whole[17:30])


def test_a_table_comes_back_in_its_own_kind():
    model = fit(SIGNS, "y", **CLASSES)
    expected = model.predict(QUERIES)["proba_high"].to_pylist()
    frame = model.predict(QUERIES.to_pandas().set_axis(range(100, 150)))
    assert (frame["proba_high"].tolist(), frame.index[0]) == (expected, 100)
    assert model.predict(pl.from_arrow(QUERIES))["proba_high"].to_list() == expected
    assert model.predict(QUERIES[:0]).schema == model.predict(QUERIES).schema


@pytest.mark.parametrize(("train", "options"), [(SIGNS, CLASSES), (TRAIN, NUMBERS)])
def test_a_row_that_cannot_be_scored_keeps_its_place(train, options):
    model = fit(train, "y", **options)
    rows = model.predict({"x0": [None, 0.5, np.inf, 1e200, 0.5], "x1": [0.0] * 5}).to_pylist()
    assert rows[1] == rows[4] == model.predict({"x0": [0.5], "x1": [0.0]}).to_pylist()[0]
    for row, reason in zip(
        [rows[0], *rows[2:4]], ["missing", "infinite", "too large"], strict=True
    ):
        assert reason in row.pop("error")
        assert set(row.values()) == {None}


def test_missing_and_unseen_labels_are_scored():
    queries = {"x0": [0.0] * 3, "x1": [0.0] * 3, "y": ["low", None, "other"]}
    seen, missing, new = fit(SIGNS, "y", **CLASSES).predict(queries, labels="y").to_pylist()
    assert seen["log_predictive"] == pytest.approx(np.log(seen["proba_low"]))
    assert seen["proba_low"] == missing["proba_low"] == new["proba_low"]
    assert (missing["label"], missing["outlier_probability"], missing["error"]) == (None,) * 3
    assert (new["label"], new["log_predictive"], new["outlier_probability"]) == (
        "other",
        -np.inf,
        1,
    )


def test_labels_near_a_billion_keep_their_digits():
    moved = fit(
        with_labels(TRAIN, column(TRAIN, "y") + 1e9),
        "y",
        **NUMBERS | {"prior": NUMBERS["prior"] | {"mean": 1e9}},
    ).predict(QUERIES, interval=0.9)
    plain = fit(TRAIN, "y", **NUMBERS).predict(QUERIES, interval=0.9)
    for name, offset in ("prediction", 1e9), ("upper", 1e9), ("prediction_sd", 0):
        np.testing.assert_allclose(column(moved, name) - offset, column(plain, name), atol=1e-5)


def test_a_missing_moment_is_null():
    model = fit(TRAIN, "y", **NUMBERS | {"prior": NUMBERS["prior"] | {"shape": 1}})
    found = model.predict(QUERIES, interval=0.5)
    assert [found[name].null_count for name in ("prediction", "prediction_sd", "upper")] == [
        0,
        50,
        0,
    ]


def test_counts():
    counts = np.random.default_rng(0).poisson(np.exp(column(TRAIN, "y")))
    model = fit(
        with_labels(TRAIN, counts),
        "y",
        likelihood="poisson",
        prior={"shape": 1, "rate": 1},
        **GIVEN,
    )
    found = model.predict(
        with_labels(QUERIES[:3], [2, -1, 0.5]), labels="y", interval=0.9
    ).to_pylist()
    assert found[0]["upper"].is_integer()
    assert all("whole numbers from 0" in row["error"] for row in found[1:])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "poisson"}, r"training row 0 .* 'y' is .* counts"),
        ({"likelihood": "exponential"}, "not negative"),
        ({"prior": {"noise_sd": 1}}, "no prior key 'noise_sd'.*normal-known-variance"),
        ({"prior": {"kapa": 1}}, "Did you mean 'kappa'"),
        ({"prior": {"kappa": 0}}, "kappa cannot be 0"),
        ({"prior": {"scale": np.nan}}, "scale cannot be nan"),
        ({"prior": {"slope_precision.x7": 1}}, "has no 'x7'"),
        ({"prior": {"shape.x0": 1}}, "takes one value"),
        ({"feature_weight": {"z": 1}}, "no column 'z'"),
        ({"features": "x0", "feature_weight": {"x1": 1}}, "not a feature"),
        ({"feature_weight": {"x0": 0, "x1": 0}}, "every feature"),
        ({"hazard": 1}, "^hazard cannot be 1"),
        ({"max_neighbors": 10**6}, "^max_neighbors cannot"),
        ({"run_length_table": [0.5, 0.2]}, "add up to 1"),
        ({"likelihood": "normal", "task": "classification"}, "does not do"),
        ({"likelihood": Density(lambda y, t: y * t, [[1.0]])}, "one-dimensional"),
        ({"likelihood": Density(lambda y, t: y * t, [1.0], support=[0, 1])}, "support"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fit(TRAIN, "y", **options)


def test_an_interval_needs_a_regression():
    with pytest.raises(InputError, match="for regression"):
        fit(SIGNS, "y", **CLASSES).predict(QUERIES, interval=0.9)
