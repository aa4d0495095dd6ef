"""The fit with no options, and with a guide or the curves named."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import check_grad
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, roc_auc_score

from bknn_dask import InputError, Model, fit
from bknn_dask.learning.folds import Folds
from bknn_dask.learning.held_out import held_out_neighbors
from bknn_dask.learning.nca import AXES, NCALoss
from bknn_dask.report import evaluate

NOISE = 0.2
QUICK = {"guide": "linear", "scaling": "standard"}


def numbers(rows, seed):
    """Steps, a wave and a level, among columns of noise. A missing `d` says something too."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(rows, 6)), columns=list("abcdef"))
    table["shop"] = random.choice(list("pqrstu"), rows)
    absent = random.random(rows) < 0.2
    y = 2 * (table.a > 0.3) + np.sin(2 * table.b) + (table.shop == "q") - 1.5 * absent
    return table.assign(d=table.d.mask(absent), y=y + NOISE * random.normal(size=rows))


def classes(rows, seed):
    table = numbers(rows, seed)
    return table.assign(y=pd.cut(table.y, [-99, 0, 1.2, 99], labels=list("lmh")).astype(str))


def leaning(rows, seed):
    """Two classes whose log odds are linear."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(rows, 3)), columns=list("abc"))
    return table.assign(y=random.logistic(size=rows) < 2 * table.a - table.b - 2)


def chessboard(rows, squares, flipped, seed):
    """Two classes in squares, which a linear guide cannot see. A share of the labels is flipped."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.random((rows, 2)), columns=list("ab"))
    is_black = (table * squares).astype(int).sum(axis=1) % 2 == 1
    return table.assign(y=is_black ^ (random.random(rows) < flipped))


def rmse(model, table):
    return np.sqrt(((model.predict(table)["prediction"] - table["y"]) ** 2).mean())


def loss(model, table):
    return -model.predict(table, labels="y")["log_predictive"].mean()


TRAIN, TEST = numbers(600, 0), numbers(3000, 1)


@pytest.fixture(scope="module")
def model():
    return fit(TRAIN, "y", missing="learn", cores=2)


def test_it_nears_the_noise_and_says_what_it_tried(model):
    facts = model.describe()
    assert rmse(model, TEST) < 1.5 * NOISE
    tried = {(each["guide"], each["scaling"]): each for each in facts["candidates"]}
    assert set(tried) >= {("blend", "learned"), ("blend", "curves")}
    assert [key for key, each in tried.items() if each["chosen"]] == [("blend", facts["scaling"])]
    assert sum(facts["blend"].values()) == pytest.approx(1)


def test_it_is_right_about_its_uncertainty(model):
    found = model.predict(TEST, interval=0.9)
    assert 0.75 < np.sqrt((found["prediction_sd"] ** 2).mean()) / rmse(model, TEST) < 1.33
    assert 0.86 < TEST["y"].between(found["lower"], found["upper"]).mean() < 0.94
    assert found["neighbor_share"].between(0, 1).all()
    np.testing.assert_allclose(np.stack(found["k_posterior"]).sum(axis=1), 1, atol=1e-5)


def test_planted_labels_are_found(model):
    wrong = np.arange(len(TEST)) % 50 == 0
    found = model.predict(TEST.assign(y=TEST["y"] + 3 * wrong), labels="y")
    assert roc_auc_score(wrong, found["outlier_probability"]) > 0.98


def test_the_order_of_the_rows_and_the_cores_change_nothing(model):
    again = fit(TRAIN.sample(frac=1, random_state=0), "y", missing="learn", cores=1)
    assert again.checksum == model.checksum
    assert again.predict(TEST[7:20], cores=1).equals(model.predict(TEST)[7:20])


def test_the_printed_options_make_the_same_model(model):
    words, options = model.describe()["options"], {}
    for flag, value in zip(words[::2], words[1::2], strict=True):
        name = flag[2:].replace("-", "_")
        options[name] = [*options.get(name, []), value] if "=" in value else value
    assert fit(TRAIN, "y", **options).checksum == model.checksum


def test_scoring_needs_no_lightgbm(model, tmp_path):
    model.save(tmp_path / "model")
    script = (
        "import sys, bknn_dask\n"
        "row = dict.fromkeys('abcdef', [0.5]) | {'shop': ['new']}\n"
        "assert bknn_dask.load(sys.argv[1]).predict(row)['error'].null_count == 1\n"
        "assert 'lightgbm' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "model"], check=True)


def test_without_lightgbm_the_error_names_the_way_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(InputError, match=r'OpenMP.*guide="none"'):
        fit(TRAIN, "y", missing="learn")
    assert fit(TRAIN, "y", missing="learn", **QUICK).describe()["guide"] == "linear"


def test_classes_beat_plain_knn_and_survive_the_file():
    model, test = fit(classes(500, 0), "y", missing="learn"), classes(2000, 1)
    found = evaluate(test, model)
    assert found.bknn["error"] < 0.5 * found.plain_knn["error"]
    assert found.bknn["calibration_error"] < 0.05
    assert Model.from_bytes(model.to_bytes()).predict(test).equals(model.predict(test))


def test_a_missing_value_is_a_value_of_its_own():
    learned, imputed = (fit(TRAIN, "y", missing=each, **QUICK) for each in ("learn", "impute"))
    assert rmse(learned, TEST) < 0.85 * rmse(imputed, TEST)
    assert "--missing learn" in " ".join(
        fit(TRAIN, "y", missing="skip", **QUICK).describe()["notes"]
    )
    never_missing = TEST[:3].assign(a=np.nan, shop=None)
    assert learned.predict(never_missing)["error"].isna().all()


@pytest.mark.parametrize("options", [{"guide": "trees"}, {"scaling": "curves", "guide": "none"}])
def test_thousands_of_levels_are_learned_and_stored_as_codes(options):
    random = np.random.default_rng(0)
    effects, codes = random.normal(size=1500), random.integers(1500, size=9000)
    table = pd.DataFrame({"x": random.normal(size=9000), "tail": [f"N{code}" for code in codes]})
    table["y"] = table.x + effects[codes] + NOISE * random.normal(size=9000)
    model = fit(table[:8000], "y", **{"scaling": "standard", "likelihood": "normal"} | options)
    assert model.features.shape == (8000, 2)
    assert rmse(model, table[8000:]) < 0.6  # the levels alone have a spread of 1


def test_the_linear_guide_is_a_regression():
    train, test = leaning(2000, 0), leaning(500, 1)
    x = test[list("abc")]
    expected = LogisticRegression(C=100).fit(train[list("abc")], train["y"]).predict_proba(x)
    found = evaluate(test, fit(train, "y", **QUICK)).guide["log_loss"]
    assert found == pytest.approx(log_loss(test["y"], expected), abs=0.005)

    train = train.assign(y=1e6 + 3 * train.a - train.c + train.y)
    guide = fit(train, "y", **QUICK).components.guide.curves.at(x.to_numpy())[:, 0]
    expected = Ridge().fit(train[list("abc")], train["y"]).predict(x)
    np.testing.assert_allclose(guide, expected, rtol=0, atol=0.03)


@pytest.mark.parametrize("preset", ["full", "fast"])
def test_m_grows_only_where_the_posterior_often_ends_there(preset):
    small_squares = fit(chessboard(2000, 12, 0.05, 0), "y", preset=preset, **QUICK)
    assert small_squares.m == 24
    assert small_squares.predict(chessboard(500, 12, 0.05, 1))["k_tail"].mean() < 0.01
    assert fit(chessboard(2000, 2, 0.3, 0), "y", preset=preset, **QUICK).m == 48


def test_m_is_doubled_again_where_that_lowers_the_loss():
    train, test = (chessboard(4000, 2, 0.4, seed) for seed in (0, 1))
    model = fit(train, "y", **QUICK)
    assert model.m == 96
    assert loss(model, test) < loss(fit(train, "y", max_neighbors=24, **QUICK), test)


def test_an_embedding_gets_a_linear_guide_and_keeps_its_distance():
    random = np.random.default_rng(0)
    labels = random.integers(4, size=400)
    vectors = random.normal(size=(4, 80))[labels] / 4 + random.normal(size=(400, 80))
    facts = fit({"v": vectors, "y": labels}, "y").describe()
    assert (facts["guide"], facts["scaling"], facts["trees"]) == ("linear", "standard", None)


@pytest.mark.parametrize(
    "given", [{"hazard": 0.1}, {"likelihood": "categorical"}, {"prior": {"concentration": 1}}]
)
def test_the_papers_settings_mean_no_guide(given):
    model = fit(leaning(200, 0), "y", scaling="standard", **given)
    assert model.settings.guide == "none"
    assert "neighbor_share" not in model.predict(leaning(2, 1))


@pytest.mark.parametrize("given", [{"metric": "manhattan"}, {"feature_weight": {"a": 2}}])
def test_a_metric_or_a_weight_means_no_curves(given):
    facts = fit(leaning(200, 0), "y", **given).describe()
    assert {each["scaling"] for each in [facts, *facts["candidates"]]} == {"learned"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"guide": "trees", "likelihood": "linear"}, "normal or poisson, not linear"),
        ({"scaling": "curves", "metric": "cosine"}, "learns the whole distance"),
        ({"guide": "linear", "prior": {"mean": 0}}, "under a guide, has no prior key 'mean'"),
    ],
)
def test_settings_that_do_not_go_together(given, message):
    with pytest.raises(InputError, match=message):
        fit(TRAIN, "y", **given)


@pytest.mark.parametrize("rows", [12, 40])
@pytest.mark.parametrize("make", [numbers, classes])
def test_a_guide_and_curves_can_be_asked_of_very_few_rows(make, rows):
    model = fit(make(rows, 0), "y", guide="trees", scaling="curves", missing="learn")
    assert (model.settings.guide, model.settings.scaling) == ("trees", "curves")
    assert np.isfinite(loss(model, make(50, 1)))


def test_duplicates_change_nothing():
    train, test = leaning(300, 0), leaning(1000, 1)
    plain = fit(train, "y", **QUICK).predict(test)
    for copied in pd.concat([train] * 3), pd.concat([train, *[train[train.y]] * 4]):
        model = fit(copied, "y", **QUICK)
        assert model.predict(test).equals(plain)
        assert model.describe()["training_rows"] == len(copied)
        assert "--copies each" in model.describe()["notes"][-1]


def test_duplicates_that_each_count_cannot_vouch_for_each_other():
    train, test, given = leaning(300, 0), leaning(1000, 1), {"guide": "none", "scaling": "standard"}
    model = fit(pd.concat([train] * 3), "y", copies="each", **given)
    folds, metric = Folds.of(model.training), model.components.metric
    distances, _, _ = held_out_neighbors(folds, metric, np.arange(900), 5)
    assert len(model.reference) == 900 and distances.min() > 0
    assert loss(model, test) < 1.1 * loss(fit(train, "y", **given), test)


def test_an_exact_match_is_trusted_where_rows_come_again():
    table = numbers(700, 0).dropna()
    model = fit(pd.concat([table, table[:150]]), "y", **QUICK)
    assert rmse(model, table[200:]) < 0.3 * rmse(model, TEST.dropna())


@pytest.mark.parametrize(("classes", "trends"), [(0, 0), (0, 1), (3, 0), (3, 3)])
def test_the_nca_loss_gradient(classes, trends):
    random, rows = np.random.default_rng(0), np.arange(20)
    labels = np.eye(3)[rows % 3] if classes else random.normal(size=(20, 1))
    vote, shape = NCALoss(labels, trends), (20, AXES + trends)
    outputs = random.normal(size=shape).ravel() / 4
    error = check_grad(
        lambda x: vote.loss(x.reshape(shape), rows, 6)[0],
        lambda x: vote.loss(x.reshape(shape), rows, 6)[1].ravel(),
        outputs,
    )
    assert error < 1e-5


def test_a_tiny_kappa_does_not_swamp_the_standard_deviation():
    given = {"likelihood": "normal", "prior": {"kappa": 1e-7}, "scaling": "standard"}
    train, test = (table[["a", "b", "y"]] for table in (TRAIN, TEST))
    model = fit(train, "y", **given)
    stated = np.sqrt((model.predict(test)["prediction_sd"] ** 2).mean())
    assert 0.75 < stated / rmse(model, test) < 1.33
