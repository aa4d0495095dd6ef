"""How a model fares on later rows, and with a user's own model for its guide."""

import argparse
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline

import bknn_dask
from benchmarks import peers, sets
from benchmarks.measure import print_machine, print_table


def scored(model: bknn_dask.Model, test: pd.DataFrame) -> bknn_dask.Summary:
    with TemporaryDirectory() as folder:
        test.to_parquet(queries := Path(folder, "test.parquet"))
        return bknn_dask.score(queries, model, Path(folder, "out"), labels=test.columns[-1])


def flights(arguments: argparse.Namespace) -> None:
    def row(month: int, holdout_by: str | None) -> list[str]:
        train, test = sets.later_flights(month)
        summary = scored(bknn_dask.fit(train, "arr_delay", holdout_by=holdout_by), test)
        line = np.polyval(np.polyfit(train["dep_delay"], train["arr_delay"], 1), test["dep_delay"])
        errors = summary.promised["rmse"], summary.measured["rmse"]
        return [
            str(month),
            holdout_by or "rows",
            *(f"{e:.2f}" for e in (*errors, root_mean_squared_error(test["arr_delay"], line))),
            f"{summary.measured['coverage']:.1%}",
            ", ".join(summary.drifted_features),
        ]

    cases = [(arguments.months[0], None), *((month, "time_hour") for month in arguments.months)]
    header = ["Month", "Held out by", "Promised RMSE", "RMSE", "The line's", "Coverage", "Drift"]
    print_table(header, (row(*case) for case in cases))


def suite(arguments: argparse.Namespace) -> None:
    """Numbers get a linear regression's column for their guide, and classes the default fit."""

    def row(name: str, task: str) -> list[str]:
        (train, test), columns, gain = sets.one_split(f"suite/{name}"), [], ""
        if task == "regression":
            x, y, columns = train.iloc[:, :-1], train["target"], ["line"]
            line = make_pipeline(peers.one_hot_and_standard(), LinearRegression())
            folds = KFold(5, shuffle=True, random_state=0)
            train.insert(0, "line", cross_val_predict(line, x, y, cv=folds))
            test.insert(0, "line", line.fit(x, y).predict(test[x.columns]))
        model = bknn_dask.fit(train, "target", task=task, missing="learn", guide_columns=columns)
        summary = scored(model, test)
        if columns:
            alone = root_mean_squared_error(test["target"], test["line"])
            gain = f"{summary.measured['rmse'] / alone:.3f}"
        return [name, gain, "yes" if summary.drifted else "no"]

    tasks = sets.data_file("suite/reference.csv").set_index("name")["task"]
    tasks = tasks[arguments.tables or tasks.index]
    print_table(["Table", "RMSE over the guide's", "Drift"], map(row, tasks.index, tasks))


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {"flights": flights, "suite": suite}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Some of {', '.join(PARTS)}. Default: all.")
    parser.add_argument("--months", nargs="+", type=int, default=list(range(3, 13)))
    parser.add_argument("--tables", nargs="+", help="Only these, of `suite`.")
    arguments = parser.parse_args()
    print_machine()
    for name in arguments.parts or PARTS:
        PARTS[name](arguments)


if __name__ == "__main__":
    main()
