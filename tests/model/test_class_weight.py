import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.utils.class_weight import compute_class_weight

from bknn_dask import InputError, Model, fit
from bknn_dask.estimators import BayesianKNNClassifier
from bknn_dask.report import evaluate
from tests.support import SETTINGS, bknn_json

GIVEN = {**SETTINGS, "prior": {"concentration": 1}}
PROBA = ["proba_0", "proba_1"]


def rare(count, seed):
    a, b, noise = np.random.default_rng(seed).normal(size=(3, count))
    return pd.DataFrame({"a": a.round(1), "b": b.round(), "y": (a + noise > 1.8).astype(int)})


TRAIN, NEW = rare(600, 0), rare(900, 1)


@pytest.mark.parametrize(
    ("given", "weights"),
    [
        ("balanced", compute_class_weight("balanced", classes=np.arange(2), y=TRAIN.y)),
        ({1: 5}, [1, 5]),
        (["1.0=5", "0=0.5"], [0.5, 5]),
    ],
)
def test_probabilities_are_reweighted_and_the_evidence_is_not(given, weights):
    plain = fit(TRAIN, "y", **GIVEN).predict(NEW, labels="y")
    model = Model.from_bytes(fit(TRAIN, "y", class_weight=given, **GIVEN).to_bytes())
    found, expected = model.predict(NEW, labels="y"), plain[PROBA].to_numpy() * weights
    expected /= expected.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found[PROBA], expected)
    np.testing.assert_array_equal(found.prediction, expected.argmax(axis=1))
    np.testing.assert_allclose(np.exp(found.log_predictive), expected[np.arange(900), NEW.y])
    same = ["k_mean", "outlier_probability"]
    pd.testing.assert_frame_equal(found[same], plain[same])
    assert found.prediction.sum() > plain.prediction.sum()


def test_the_figures_for_rare_classes_are_scikit_learns(tmp_path):
    TRAIN.to_csv(tmp_path / "train.csv", index=False)
    words = ["--hazard", 0.2, "--class-weight", "balanced", "--model", tmp_path / "m"]
    described = bknn_json("fit", tmp_path / "train.csv", "--target", "y", *words)
    assert described["class_weight"]["1"] > 4
    found = Model.from_bytes((tmp_path / "m").read_bytes()).predict(NEW)
    expected = {
        "balanced_accuracy": metrics.balanced_accuracy_score(NEW.y, found.prediction),
        "roc_auc": metrics.roc_auc_score(NEW.y, found.proba_1),
        "average_precision": metrics.average_precision_score(NEW.y, found.proba_1),
    }
    judged = evaluate(NEW, tmp_path / "m")
    assert {name: judged.bknn[name] for name in expected} == pytest.approx(expected)
    assert evaluate(NEW[NEW.y == 0], tmp_path / "m").bknn["roc_auc"] is None


@pytest.mark.parametrize(
    ("target", "given", "message"),
    [
        ("y", {"2": 3}, "'2', which is not a class"),
        ("y", {"one": 3}, "'one', which is not a class"),
        ("y", {"1": 0}, "class_weight cannot be 0"),
        ("y", "balance", "NAME=VALUE"),
        ("a", "balanced", "this is a regression"),
    ],
)
def test_bad_weights_are_refused(target, given, message):
    with pytest.raises(InputError, match=message):
        fit(TRAIN, target, class_weight=given)


@pytest.mark.parametrize("classes", [[False, True], ["no", "yes"], [0.0, 3.0]])
def test_an_estimator_names_classes_as_its_labels_do(classes):
    X, labels = TRAIN[["a", "b"]], np.array(classes)[TRAIN.y]
    plain = BayesianKNNClassifier(**GIVEN).fit(X, labels).predict_proba(X) * [1, 4]
    found = BayesianKNNClassifier(class_weight={classes[1]: 4}, **GIVEN).fit(X, labels)
    np.testing.assert_allclose(found.predict_proba(X), plain / plain.sum(axis=1, keepdims=True))
