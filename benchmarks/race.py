"""bknn against scikit-learn's k-NN under dask-ml: whole processes, Parquet to Parquet."""

import json
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq

import bknn_dask
from benchmarks.measure import Run, alternate, fresh, print_table, run, score, timing_arguments
from benchmarks.workloads import Workload, fit
from bknn_dask.cores import serial_blas, usable_cores


class Case(NamedTuple):
    name: str
    likelihood: str | None  # None: whatever `bknn fit` learns with no options
    k: int = 135


# Cases on one workload share the peer's runs.
RACES = {
    "classes": (
        Workload(),
        [
            Case("2 classes", "categorical", 20),
            Case("2 classes", "categorical"),
            Case("Learned, 2 classes", None),
        ],
    ),
    "ten": (Workload(classes=10), [Case("10 classes", "categorical")]),
    "regression": (
        Workload(classes=0),
        [
            Case("`normal-known-variance`", "normal-known-variance"),
            Case("`normal`", "normal"),
            Case("Learned, regression", None),
        ],
    ),
    "wide": (
        Workload(features=32, training_rows=20_000, queries=500_000),
        [Case("32 features", "categorical")],
    ),
    "duplicates": (Workload(duplicates=True), [Case("90% duplicates", "categorical")]),
}


def peer(folder: Path, queries: Path, k: int, setup: tuple[str, str, int]) -> Run:
    paths = folder / "train.parquet", queries, fresh(folder / "peer")
    return run([sys.executable, "-m", "benchmarks.peer", *paths, k, *setup])


def fastest_peer(folder: Path, workload: Workload, k: int) -> tuple[str, str, int]:
    """Its scheduler, algorithm and leaf size, from trials on a twentieth of the queries."""
    trial = replace(workload, queries=workload.queries // 20).write_queries(folder / "trial", 4)
    if workload.features > 15:
        setups = [(name, "brute", 30) for name in ("threads", "processes", "synchronous")]
    else:
        setups = [
            ("threads", "kd_tree", 30),
            ("threads", "kd_tree", 100),
            ("processes", "kd_tree", 60),
        ]
    return min(setups, key=lambda setup: peer(folder, trial, k, setup).seconds)


def search_share(model_file: Path, queries: Path) -> float:
    """The part of scoring that is search, timed on one file and one core."""
    model, table = bknn_dask.load(model_file), pq.read_table(min(queries.iterdir()))

    def seconds(work: partial) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    with serial_blas():
        model.score_table(table[:100])
        whole = seconds(partial(model.score_table, table))
        features, _ = model.encoding.encode(table)
        rows = np.arange(len(table))
        search = seconds(partial(model._scorer.each_chunk, features, rows, lambda *_: None, 1))
    return search / whole


def race(folder: Path, workload: Workload, cases: list[Case], rounds: int) -> tuple[list, list]:
    train, queries = workload.write_training_set(folder), workload.write_queries(folder / "queries")
    models = {name: fit(train, name) for name in dict.fromkeys(case.likelihood for case in cases)}
    shares = {name: search_share(model, queries) for name, model in models.items()}  # compiles too
    setups = {k: fastest_peer(folder, workload, k) for k in dict.fromkeys(case.k for case in cases)}
    jobs = {f"k = {k}": partial(peer, folder, queries, k, setup) for k, setup in setups.items()}
    for name, model in models.items():
        jobs[str(name)] = lambda model=model: run(score(queries, model, folder / model.stem))
    runs = alternate(jobs, rounds)

    results, stages = [], []
    for case in cases:
        ours, theirs, model = (
            runs[str(case.likelihood)],
            runs[f"k = {case.k}"],
            models[case.likelihood],
        )
        facts = bknn_dask.load(model).describe()
        name = (
            case.name
            if case.likelihood
            else f"{case.name} (`{facts['likelihood']}`, m = {facts['max_neighbors']})"
        )
        times = (
            f"{theirs.seconds:.1f}",
            f"{ours.seconds:.1f}",
            f"{theirs.seconds / ours.seconds:.1f}",
        )
        results.append([name, f"k = {case.k}, {setups[case.k][0]}", *times, f"{ours.peak_mb:.0f}"])
        if case.k == 135:
            floor = run(
                [
                    sys.executable,
                    "-m",
                    "benchmarks.floor",
                    queries,
                    folder / model.stem,
                    fresh(folder / "floor"),
                ]
            )
            spent, share = json.loads(ours.output)["seconds"], shares[case.likelihood]
            parts = (
                spent["read"],
                spent["score"] * share,
                spent["score"] * (1 - share),
                spent["write"],
            )
            parts = [part / usable_cores() for part in parts]
            stages.append(
                [name, *(f"{s:.1f}" for s in (ours.seconds - sum(parts), *parts, floor.seconds))]
            )
    return results, stages


def main() -> None:
    arguments = timing_arguments(__doc__, RACES)
    results, stages = [], []
    for name in arguments.parts:
        workload, cases = RACES[name]
        workload = replace(workload, queries=workload.queries // arguments.shrink)
        with tempfile.TemporaryDirectory() as folder:
            rows = race(Path(folder), workload, cases, arguments.rounds)
        results += rows[0]
        stages += rows[1]
    print_table(["Case", "Peer", "Peer (s)", "bknn (s)", "Times as fast", "Peak (MB)"], results)
    print_table(
        ["Case", "Start-up and idle", "Read", "Search", "Recursion", "Write", "Floor"], stages
    )


if __name__ == "__main__":
    main()
