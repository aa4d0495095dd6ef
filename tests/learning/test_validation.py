"""The validation score can be believed, and the neighbours do not make the guide worse."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax
from sklearn.linear_model import Ridge

from bknn_dask import InputError, Model, fit
from bknn_dask.learning.calibrator import _shape_slopes, _shapes
from bknn_dask.learning.folds import Folds
from bknn_dask.learning.options import price
from bknn_dask.learning.search import _learn_per_feature
from bknn_dask.model.binned import Bins, Histogram, Support
from bknn_dask.model.record import OutOfFold
from bknn_dask.report import evaluate
from tests.learning.test_default_fit import NOISE, TEST, TRAIN, leaning, rmse


def wide(rows, seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(rows, 60))).add_prefix("x")
    return table.assign(y=table.to_numpy() @ np.linspace(-0.5, 0.5, 60) + random.normal(size=rows))


@pytest.mark.parametrize("given", [{}, {"guide": "none"}, {"likelihood": "linear"}], ids=str)
def test_a_wide_short_table_gets_the_score_that_new_rows_get(given):
    model = fit(wide(240, 0), "y", **given)
    said = model.describe()["leave_one_out"]["after"]["rmse"]
    assert 0.85 < said / rmse(model, wide(2000, 1)) < 1.2


def test_a_folds_labels_play_no_part_in_its_weights_and_slopes():
    model = fit(TRAIN[:200].dropna(), "y", likelihood="normal", scaling="standard")
    settings = model.settings.model_copy(update={"scaling": "learned", "likelihood": "linear"})
    settings = settings.model_copy(update={"prior": {}})
    folds = Folds.of(training := model.training.widened())
    spoiled = training.take(np.arange(len(training)))
    spoiled.labels[folds.inside(2)] = spoiled.labels[folds.inside(2)][::-1] * 3
    first, second = (
        _learn_per_feature(settings, 2, Folds(each, folds.of_row)) for each in (training, spoiled)
    )
    np.testing.assert_array_equal(first.log_weights, second.log_weights)
    np.testing.assert_array_equal(first.slopes.trend.slopes, second.slopes.trend.slopes)
    assert first.slopes.precisions == second.slopes.precisions


def spending(rows, seed):
    """People come back, and spend nothing, or rarely a fortune that says nothing of next time."""
    random, person = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(300, 3))
    x = person[random.integers(300, size=rows)]
    y = (random.random(rows) < 0.5) * np.exp(x[:, 0] / 2 + 1.8 * random.normal(size=rows))
    return pd.DataFrame(x, columns=list("abc")).assign(y=y)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_neighbours_that_know_nothing_do_no_harm(seed):
    found = evaluate(spending(5000, 9), fit(spending(700, seed), "y", preset="fast"))
    assert found.bknn["root_mean_squared_error"] < 1.02 * found.guide["root_mean_squared_error"]


def test_three_huge_labels_do_not_decide_the_calibrated_mean_of_the_rows_like_them():
    labels, is_alike = np.random.default_rng(0).standard_t(4, 700), np.arange(700) < 12
    labels[:3] = 30  # so those twelve rows' mean is over 7 scales from their centre
    bins, design = Bins(Support(), np.zeros(700), np.ones(700)), np.c_[np.ones(700), is_alike / 2]
    (prior, shapes), weights, rare = _shapes(), np.ones(700), np.zeros(700, bool)
    slopes = _shape_slopes(design, prior, shapes, bins, labels, weights, rare)
    means = Histogram(bins, design @ slopes @ shapes + prior).mean()
    assert 0 < means[0] < 3
    assert abs(means[-1] - labels[~is_alike].mean()) < 0.05


def test_the_posterior_still_follows_the_labels_where_the_guide_does_the_work():
    model = fit(leaning(400, 0), "y", guide="linear", prior={"correction": 0}, scaling="standard")
    found = model.predict(leaning(300, 1))
    assert (found["neighbor_share"] == 0).all() and found["k_mean"].std() > 0.1
    np.testing.assert_allclose(np.stack(found["k_posterior"]).sum(axis=1), 1, atol=1e-5)
    judged = evaluate(leaning(300, 1), model)
    assert judged.bknn["log_loss"] == pytest.approx(judged.guide["log_loss"], abs=0.002)


def test_the_out_of_fold_scores_and_distances_are_stored():
    train = wide(300, 0)
    model = Model.from_bytes(fit(train, "y", guide="linear", scaling="standard").to_bytes())
    stored, folds = model.contents.out_of_fold.scores[:, 0], Folds.of(model.training)
    x = model.features / model.features.std(axis=0)
    ridge = Ridge(alpha=9.5).fit(x[folds.outside(1)], model.labels[folds.outside(1)])
    np.testing.assert_allclose(stored[folds.inside(1)], ridge.predict(x[folds.inside(1)]), atol=0.1)
    percentiles = np.percentile(model.record.drift_baseline.distances, range(101))
    nearest = model.predict(wide(2000, 1))["nearest_distance"]
    assert (nearest < percentiles[80]).mean() == pytest.approx(0.8, abs=0.08)


def test_of_many_classes_a_rows_own_and_the_likeliest_are_stored():
    scores, labels = np.random.default_rng(0).normal(size=(50, 30)), np.arange(50) % 30
    stored, logs = OutOfFold.of(scores, labels), log_softmax(scores, axis=1)
    assert stored.scores.shape == (50, 8) and (stored.classes[:, 0] == labels).all()
    assert (stored.classes == logs.argmax(axis=1)[:, None]).any(axis=1).all()
    np.testing.assert_allclose(stored.scores, np.take_along_axis(logs, stored.classes, 1), 1e-6)


def test_the_fast_preset_is_nearly_as_good():
    model = fit(TRAIN, "y", missing="learn", preset="fast")
    assert rmse(model, TEST) < 1.7 * NOISE
    assert (model.settings.guide, model.settings.scaling) == ("blend", "learned")
    assert "--preset" in model.describe()["options"]


def test_a_near_tie_goes_to_the_faster_model():
    assert price(1.002, 5_000) < price(1.0, 20_000) < price(1.02, 5_000)


@pytest.mark.parametrize(
    "leak", [lambda y: y, lambda y: (-1.19 * y).round(3), lambda y: np.exp(y), lambda y: y > 0]
)
def test_a_feature_that_gives_the_target_away_is_named(leak):
    table = TRAIN[:100].dropna()
    table = table.assign(billed=leak(table.y))
    if table.billed.dtype == bool:
        table = table.assign(y=np.where(table.billed, "yes", "no"))
    notes = [n for n in fit(table, "y", hazard=0.1, scaling="none").record.notes if "follows" in n]
    assert len(notes) == 1 and "from 'billed'." in notes[0]
    assert not fit(table.drop(columns="billed"), "y", hazard=0.1, scaling="none").record.notes


@pytest.mark.parametrize(("name", "size"), [("a", 1e-300), ("a", 1e-120), ("y", 1e-120)])
def test_values_too_small_to_compute_with_are_refused_by_name(name, size):
    table = TRAIN[:80].dropna()
    with pytest.raises(InputError, match=f"values of '{name}' differ by at most"):
        fit(table.assign(**{name: table[name] * size}), "y")


def test_small_values_that_are_not_refused_work_as_well_as_others():
    train, test = (each.dropna().drop(columns="shop") for each in (TRAIN[:250], TEST))
    sizes = pd.Series(1e-90, train.columns).where(train.columns != "y", 1e-55)
    model = Model.from_bytes(fit(train * sizes, "y").to_bytes())
    assert rmse(model, test * sizes) == pytest.approx(1e-55 * rmse(fit(train, "y"), test), rel=0.1)


def test_a_wide_regression_is_solved_on_its_smaller_side(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda x: sizes.append(len(x)) or eigh(x))
    x = np.random.default_rng(0).normal(size=(40, 600))
    model = fit(pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0]), "y", likelihood="linear")
    assert model.components.posterior.trend.slopes.argmax() == 0 and max(sizes, default=0) <= 40


def test_a_model_tuned_on_exact_matches_keeps_its_checksum_in_its_file():
    model = fit(leaning(150, 0).round(), "y", guide="linear")
    assert model.settings.prior["past_match"] == 1
    assert Model.from_bytes(model.to_bytes()).checksum == model.checksum


def test_a_rate_of_zero_is_used_as_given_under_a_guide():
    model = fit(TRAIN[:90].dropna(), "y", guide="linear", hazard_distance_rate=0)
    assert model.settings.hazard_distance_rate == 0


def test_mahalanobis_takes_a_feature_that_is_constant_outside_one_fold():
    table = TRAIN[["a", "c", "y"]][:40].assign(rare=[1.0] + [0.0] * 39)
    assert fit(table, "y", metric="mahalanobis").predict(table)["error"].isna().all()
