"""Accuracy of `fit` with no options, beside tuned scikit-learn models. Reads $BKNN_DATA."""

import argparse
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.metrics import log_loss, roc_auc_score, root_mean_squared_error
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import bknn_dask
from benchmarks.measure import print_machine, print_table
from bknn_dask.estimators import BayesianKNNClassifier

SETS = ("power-plant", "concrete", "energy", "yacht", "kin8nm", "wine-quality-red")


def data_file(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["BKNN_DATA"], name))


def splits(name: str, count: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    table, tests = data_file(f"{name}/data.csv"), data_file(f"{name}/test_rows.csv")
    for split in range(count):
        rows = tests["row"][tests["split"] == split]
        yield table.drop(rows), table.loc[rows]


def tuned_knn(estimator: object, scoring: str) -> GridSearchCV:
    grid = {
        "knn__n_neighbors": [1, 2, 3, 5, 7, 10, 15, 20, 30, 50],
        "knn__weights": ["uniform", "distance"],
    }
    return GridSearchCV(
        Pipeline([("scale", StandardScaler()), ("knn", estimator)]), grid, scoring=scoring
    )


def regression(name: str, count: int) -> list[str]:
    peers = (
        tuned_knn(KNeighborsRegressor(), "neg_mean_squared_error"),
        RandomForestRegressor(n_jobs=-1, random_state=0),
        HistGradientBoostingRegressor(random_state=0),
    )
    figures = []
    for train, test in splits(name, count):
        y, start = train.columns[-1], time.perf_counter()
        model = bknn_dask.fit(train, target=y, task="regression" if "wine" in name else None)
        seconds = time.perf_counter() - start
        found = model.predict(test, labels=y, interval=0.9)
        predictions = [found["prediction"]]
        predictions += [
            p.fit(train.drop(columns=y), train[y]).predict(test.drop(columns=y)) for p in peers
        ]
        figures.append(
            [
                *(root_mean_squared_error(test[y], each) for each in predictions),
                (found["prediction"] - test[y]).abs().mean(),
                found["log_predictive"].mean(),
                100 * test[y].between(found["lower"], found["upper"]).mean(),
                seconds,
            ]
        )
    return [name, *(f"{figure:#.3g}" for figure in np.mean(figures, axis=0))]


def classification() -> Iterator[list[str]]:
    models = BayesianKNNClassifier(n_jobs=-1), tuned_knn(KNeighborsClassifier(), "neg_brier_score")
    train, test = data_file("ripley/train.csv"), data_file("ripley/test.csv")
    labels, truth = train.pop("yc"), test.pop("yc")
    found = [model.fit(train, labels).predict_proba(test) for model in models]
    yield ["Ripley, error", *(f"{(p.argmax(axis=1) != truth).mean():.3f}" for p in found)]
    yield ["Ripley, log loss", *(f"{log_loss(truth, p):.3f}" for p in found)]
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    for name in "iris", "wine", "breast_cancer", "digits":
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        found = [
            cross_val_predict(model, x, y, cv=folds, method="predict_proba") for model in models
        ]
        briers = [((p - np.eye(p.shape[1])[y]) ** 2).sum(axis=1).mean() for p in found]
        yield [f"{name}, Brier score", *(f"{brier:.4f}" for brier in briers)]


def robustness() -> Iterator[list[str]]:
    """On the power plant's first split."""
    (train, test), random = next(splits("power-plant", 1)), np.random.default_rng(0)
    model = bknn_dask.fit(train, target="PE")

    def error(model: bknn_dask.Model, table: pd.DataFrame) -> float:
        return root_mean_squared_error(table["PE"], model.predict(table)["prediction"])

    wrong = np.isin(np.arange(len(test)), random.choice(len(test), len(test) // 100, replace=False))
    shifts = wrong * random.choice([-1, 1], len(test)) * random.uniform(20, 30, len(test))
    found = model.predict(test.assign(PE=test["PE"] + shifts), labels="PE")
    yield ["AUC for planted labels", f"{roc_auc_score(wrong, found['outlier_probability']):.4f}"]

    noisy = [
        t.assign(**{f"noise{i}": random.normal(size=len(t)) for i in range(10)})
        for t in (train, test)
    ]
    rise = error(bknn_dask.fit(noisy[0], target="PE"), noisy[1]) / error(model, test) - 1
    yield ["Change in RMSE with ten columns of noise", f"{rise:+.1%}"]

    mistyped = train.copy()
    for column in range(4):
        mistyped.iloc[column, column] *= 10
    model = bknn_dask.fit(mistyped, target="PE")
    targets = pd.concat(
        [test, *(test.assign(**{name: test[name] * 10}) for name in train.columns[:4])]
    )
    predictions = model.predict(targets)["prediction"]
    yield ["Training labels", f"{train['PE'].min():.0f} to {train['PE'].max():.0f}"]
    yield [
        "Predictions, with features mistyped tenfold",
        f"{predictions.min():.0f} to {predictions.max():.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*SETS, "classification", "robustness"])
    parser.add_argument("--splits", type=int, default=20)
    arguments = parser.parse_args()
    print_machine()
    if names := [name for name in arguments.parts if name in SETS]:
        header = ["Data", "bknn", "Tuned k-NN", "Random forest", "Boosted trees"]
        header += ["MAE", "Log likelihood", "Coverage (%)", "Fit (s)"]
        print_table(header, (regression(name, arguments.splits) for name in names))
    if "classification" in arguments.parts:
        print_table(["Data", "bknn", "Tuned k-NN"], classification())
    if "robustness" in arguments.parts:
        print_table(["Power plant", "Result"], robustness())


if __name__ == "__main__":
    main()
