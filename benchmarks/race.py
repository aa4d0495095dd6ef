"""bknn against plain k-NN and LightGBM: whole processes, Parquet to Parquet."""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import bknn_dask
from benchmarks import peers, sets
from benchmarks.measure import (
    Run,
    bknn_in,
    fresh,
    print_table,
    run,
    score,
    take_turns,
    timing_arguments,
    with_spread,
)
from benchmarks.workloads import SIGNALS, Workload, fit
from bknn_dask.cores import serial_blas, usable_cores


class Ours(NamedTuple):
    name: str
    likelihood: str | None  # None: whatever `bknn fit` learns with no options
    options: tuple[str, ...] = ()


class Peer(NamedTuple):
    module: str
    k: int

    def name(self, setup: tuple[str, ...]) -> str:
        return f"{'dask-ml' if self.module == 'dask_ml_peer' else setup[0]}, k = {self.k}"


_GIVEN, _DEFAULT = Ours("The paper's settings", "categorical"), Ours("The default fit", None)
_INTERVALS = Ours("The default fit, `--interval 0.9`", None, ("--interval", "0.9"))
_BRIEF = Ours(
    "The paper's settings, `--omit k_posterior`", "categorical", ("--omit", "k_posterior")
)
_FAST, _DASK_ML = Peer("fast_peer", 20), Peer("dask_ml_peer", 20)
_DASK_ML_SETUPS = [
    ("threads", "kd_tree", "30"),
    ("threads", "kd_tree", "100"),
    ("processes", "kd_tree", "60"),
]

_DRAWS = range(len(SIGNALS))
RACES = {
    "classes": ([Workload(signal=i) for i in _DRAWS], [(_DEFAULT, _FAST), (_GIVEN, _FAST)]),
    "numbers": (
        [Workload(classes=0, signal=i) for i in _DRAWS],
        [(_DEFAULT, _FAST), (_INTERVALS, _FAST)],
    ),
    "others": (
        [Workload()],
        [(_DEFAULT, _DASK_ML), (_BRIEF, _FAST), (_GIVEN, Peer("fast_peer", 135))],
    ),
    "wide": ([Workload(features=32, training_rows=20_000, queries=500_000)], [(_GIVEN, _FAST)]),
}
_TEST_ROWS, _TRAINING_FLIGHTS, _COPIES_OF_FLIGHTS = 100_000, 300_000, 10


def run_peer(peer: Peer, folder: Path, queries: Path, setup: tuple[str, ...]) -> Run:
    paths = folder / "train.parquet", queries, fresh(folder / "peer")
    return run([sys.executable, "-m", f"benchmarks.{peer.module}", *paths, str(peer.k), *setup])


def setups_to_race(peer: Peer, folder: Path, workload: Workload) -> list[tuple[str, ...]]:
    """The fast peer's libraries are too close for a short trial to rank, so both run in full."""
    if peer == _DASK_ML:
        return [fastest_dask_ml_setup(folder, workload)]
    setups: list[tuple[str, ...]] = [("intelex",)] * bool(find_spec("sklearnex"))
    tree_may_win = workload.features < 16 or not setups
    return setups + [("scipy",)] * tree_may_win


def fastest_dask_ml_setup(folder: Path, workload: Workload) -> tuple[str, ...]:
    """By two short trials of each, from which the time for the whole is extrapolated."""
    few, more = (
        replace(workload, queries=workload.queries // share).write_queries(folder / f"{share}", 2)
        for share in (1000, 20)
    )

    def seconds(setup: tuple[str, ...]) -> float:
        start, trial = (run_peer(_DASK_ML, folder, each, setup).seconds for each in (few, more))
        return start + 20 * (trial - start)

    return min(_DASK_ML_SETUPS, key=seconds)


def search_share(model_file: Path, queries: Path) -> float:
    """The part of scoring that is search, timed on one file and one core."""
    model, table = bknn_dask.load(model_file), pq.read_table(min(queries.iterdir()))

    def seconds(work: Callable[[], object]) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    with serial_blas():
        model.score_table(table[:100])
        whole = seconds(partial(model.score_table, table))
        features, _ = model.encode(table)
        search = seconds(partial(model.predictor.search.each_chunk, features, lambda *_: None, 1))
    return search / whole


def loss_over_earlier(workload: Workload, model: Path, earlier: Path) -> float:
    """The default fit's RMSE or log loss on new rows, over that of an earlier checkout's."""
    theirs, train = model.with_name("earlier.bknn"), model.with_name("train.parquet")
    if not theirs.exists():
        run(bknn_in(earlier, "fit", train, "--target", "y", "--model", theirs))
    test = workload.labelled(_TEST_ROWS, seed=1).to_pandas()

    def loss(file: Path) -> float:
        found = bknn_dask.load(file).predict(test, labels="y", omit="k_posterior")
        errors = found["prediction"] - test["y"]
        return -found["log_predictive"].mean() if workload.classes else (errors**2).mean() ** 0.5

    return loss(model) / loss(theirs)


class Result(NamedTuple):
    ratio: float
    cells: list[str]


def one_draw(
    folder: Path, workload: Workload, pairs: list[tuple[Ours, Peer]], asked: argparse.Namespace
) -> Iterator[Result]:
    train, queries = workload.write_training_set(folder), workload.write_queries(folder / "queries")
    cases, rivals = (dict.fromkeys(side) for side in zip(*pairs, strict=True))
    models = {name: fit(train, name, keep=True) for name in {case.likelihood for case in cases}}
    shares = {name: search_share(model, queries) for name, model in models.items()}  # compiles too
    setups = {peer: setups_to_race(peer, folder, workload) for peer in rivals}

    def run_ours(case: Ours) -> Run:
        return run(score(queries, models[case.likelihood], folder / "ours", *case.options))

    jobs = {
        peer.name(setup): partial(run_peer, peer, folder, queries, setup)
        for peer in rivals
        for setup in setups[peer]
    }
    runs = take_turns(jobs | {case.name: partial(run_ours, case) for case in cases}, asked.rounds)
    fresh(folder / "ours")
    times = {name: [each.seconds for each in own] for name, own in runs.items()}
    for case, peer in pairs:
        fastest = min(map(peer.name, setups[peer]), key=lambda name: statistics.median(times[name]))
        ours, theirs = times[case.name], times[fastest]
        middle, share = statistics.median_low(runs[case.name]), shares[case.likelihood]
        spent = json.loads(middle.output)["seconds"]
        stages = spent["score"] * share, spent["score"] * (1 - share), spent["write"]
        stages = [seconds / usable_cores() for seconds in stages]
        ratios = [their / our for their, our in zip(theirs, ours, strict=True)]
        is_compared = asked.against and case is _DEFAULT
        cells = [
            fastest,
            *(f"{statistics.median(each):.1f}" for each in (theirs, ours)),
            with_spread(ratios, 2),
            " + ".join(f"{each:.1f}" for each in (*stages, middle.seconds - sum(stages))),
            f"{middle.peak_mb:.0f}",
            f"{loss_over_earlier(workload, models[None], asked.against):.4f}"
            if is_compared
            else "",
        ]
        yield Result(statistics.median(ratios), cells)


def race(folder: Path, part: str, asked: argparse.Namespace) -> None:
    workloads, pairs = RACES[part]
    ratios: list[list[float]] = [[] for _ in pairs]

    def rows() -> Iterator[list[str]]:
        for each in workloads:
            workload = replace(each, queries=each.queries // asked.shrink)
            place = folder / f"{each.classes}-{each.features}-{each.signal}"
            results = one_draw(place, workload, pairs, asked)
            for (case, _), own, result in zip(pairs, ratios, results, strict=True):
                own.append(result.ratio)
                yield [f"{part} {each.signal + 1}", case.name, *result.cells]

    header = ["Draw", "Case", "Peer", "Peer (s)", "bknn (s)", "Times as fast"]
    header += ["Search + vote + write + rest (s)", "Memory (MB)", "Loss over the earlier one's"]
    print_table(header, rows())
    if len(workloads) > 1:
        print_table(
            ["Times as fast", "Median draw", "Worst draw"],
            (
                [f"{part}: {case.name}", f"{statistics.median(own):.2f}", f"{min(own):.2f}"]
                for (case, _), own in zip(pairs, ratios, strict=True)
            ),
        )


def flights(folder: Path, asked: argparse.Namespace) -> None:
    """A real table, whose rows that are not trained on are scored several times over."""
    table = sets.flights().sample(frac=1, random_state=0).rename(columns={"arr_delay": "y"})
    days = pd.to_datetime(table.pop("time_hour")).dt
    table = table.assign(day_of_year=days.day_of_year, weekday=days.day_of_week)  # for LightGBM
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    train, test = table[:_TRAINING_FLIGHTS], table[_TRAINING_FLIGHTS:]
    labels, queries, boosters = test.pop("y"), fresh(folder / "queries"), folder / "lightgbm"
    queries.mkdir(parents=True)
    for copy in range(_COPIES_OF_FLIGHTS):
        test.to_parquet(queries / f"{copy}.parquet", index=False)
    train.to_parquet(folder / "train.parquet", index=False)
    model = fit(folder / "train.parquet", None, keep=True)
    if not boosters.exists():
        trained = peers.five_lightgbms(train.drop(columns="y"), train["y"].to_numpy(), 0)
        boosters.mkdir()
        for number, booster in enumerate(trained):
            booster.save_model(boosters / f"{number}.txt")

    peer = [sys.executable, "-m", "benchmarks.lightgbm_peer", boosters, queries]
    jobs = {
        "LightGBM": lambda: run([*peer, fresh(folder / "LightGBM")]),
        "bknn": lambda: run(score(queries, model, folder / "bknn")),
    }
    runs = take_turns(jobs, asked.rounds)
    found = {
        "LightGBM": pd.read_parquet(folder / "LightGBM/0.parquet")["prediction"].to_numpy(),
        "bknn": bknn_dask.load(model).predict(test)["prediction"].to_numpy(),
    }
    print_table(
        [f"{len(test) * _COPIES_OF_FLIGHTS:,} flights", "Seconds", "Memory (MB)", "RMSE"],
        (
            [
                name,
                with_spread([each.seconds for each in runs[name]], 1),
                f"{runs[name][0].peak_mb:.0f}",
                f"{np.sqrt(np.mean((found[name] - labels) ** 2)):.2f}",
            ]
            for name in jobs
        ),
    )


def main() -> None:
    asked = timing_arguments(
        __doc__,
        [*RACES, "flights"],
        against="a checkout of an earlier version, to compare the default fits' losses with",
        keep="a folder that keeps the fits for the next run",
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = asked.keep or Path(scratch)
        for part in asked.parts:
            flights(folder / part, asked) if part == "flights" else race(folder, part, asked)


if __name__ == "__main__":
    main()
