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
from benchmarks.measure import print_table, run_parts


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
    header = ["Month", "Held out by", "Validation RMSE", "RMSE", "The line's", "Coverage", "Drift"]
    print_table(header, (row(*case) for case in cases))


def guided(arguments: argparse.Namespace) -> None:
    """The suite's numbers, with a linear regression's column for their guide."""

    def row(name: str) -> list[str]:
        train, test = sets.one_split(f"suite/{name}")
        x, y = train.iloc[:, :-1], train["target"]
        line = make_pipeline(peers.one_hot_and_standard(), LinearRegression())
        folds = KFold(5, shuffle=True, random_state=0)
        train.insert(0, "line", cross_val_predict(line, x, y, cv=folds))
        test.insert(0, "line", line.fit(x, y).predict(test[x.columns]))
        options = {"task": "regression", "missing": "learn", "guide_columns": ["line"]}
        found = bknn_dask.fit(train, "target", **options).predict(test)["prediction"]
        ours, alone = (root_mean_squared_error(test["target"], p) for p in (found, test["line"]))
        return [name, f"{ours / alone:.3f}"]

    tables = sets.data_file("suite/reference.csv").query("task == 'regression'")["name"]
    print_table(["Table", "RMSE over the guide's"], map(row, arguments.tables or tables))


PARTS: dict[str, Callable[[argparse.Namespace], None]] = {"flights": flights, "guided": guided}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", nargs="+", type=int, default=list(range(3, 13)))
    parser.add_argument("--tables", nargs="+", help="Only these, of `guided`.")
    run_parts(parser, PARTS)


if __name__ == "__main__":
    main()
