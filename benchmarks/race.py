"""bknn against plain k-NN, fast and under dask-ml: whole processes, Parquet to Parquet."""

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

import pyarrow.parquet as pq

import bknn_dask
from benchmarks.measure import (
    Run,
    fresh,
    print_table,
    run,
    score,
    take_turns,
    timing_arguments,
    with_spread,
)
from benchmarks.workloads import Workload, fit
from bknn_dask.cores import serial_blas, usable_cores


class Ours(NamedTuple):
    name: str
    likelihood: str | None  # None: whatever `bknn fit` learns with no options
    options: tuple[str, ...] = ()


class Peer(NamedTuple):
    module: str
    k: int


_GIVEN, _DEFAULT = Ours("2 classes, m = 135", "categorical"), Ours("The default fit", None)
_BRIEF = Ours("The same, `--omit k_posterior`", "categorical", ("--omit", "k_posterior"))
_FAST, _DASK_ML = Peer("fast_peer", 20), Peer("dask_ml_peer", 20)
_DASK_ML_SETUPS = [
    ("threads", "kd_tree", "30"),
    ("threads", "kd_tree", "100"),
    ("processes", "kd_tree", "60"),
]

RACES = {
    "classes": (
        Workload(),
        [
            (_DEFAULT, _FAST),
            (_DEFAULT, _DASK_ML),
            (_GIVEN, _FAST),
            (_BRIEF, _FAST),
            (_GIVEN, Peer("fast_peer", 135)),
        ],
    ),
    "wide": (
        Workload(features=32, training_rows=20_000, queries=500_000),
        [(Ours("32 features, m = 135", "categorical"), _FAST)],
    ),
}


def run_peer(peer: Peer, folder: Path, queries: Path, setup: tuple[str, ...]) -> Run:
    paths = folder / "train.parquet", queries, fresh(folder / "peer")
    return run([sys.executable, "-m", f"benchmarks.{peer.module}", *paths, str(peer.k), *setup])


def fastest_setup(peer: Peer, folder: Path, workload: Workload) -> tuple[str, ...]:
    """By two short trials of each, from which the time for the whole is extrapolated."""
    few, more = (
        replace(workload, queries=workload.queries // share).write_queries(folder / f"{share}", 2)
        for share in (1000, 20)
    )

    def seconds(setup: tuple[str, ...]) -> float:
        start, trial = (run_peer(peer, folder, each, setup).seconds for each in (few, more))
        return start + 20 * (trial - start)

    if peer.module == "dask_ml_peer":
        return min(_DASK_ML_SETUPS, key=seconds)
    setups = [("intelex",)] * bool(find_spec("sklearnex"))
    setups += [("scipy",)] * (workload.features < 16 or not setups)  # a tree is hopeless beyond
    return min(setups, key=seconds)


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


def race(
    folder: Path, workload: Workload, pairs: list[tuple[Ours, Peer]], rounds: int
) -> Iterator[list[str]]:
    train, queries = workload.write_training_set(folder), workload.write_queries(folder / "queries")
    cases, peers = (dict.fromkeys(side) for side in zip(*pairs, strict=True))
    models = {name: fit(train, name) for name in {case.likelihood for case in cases}}
    shares = {name: search_share(model, queries) for name, model in models.items()}  # compiles too
    setups = {peer: fastest_setup(peer, folder, workload) for peer in peers}

    def run_ours(case: Ours) -> Run:
        return run(score(queries, models[case.likelihood], folder / "ours", *case.options))

    jobs = {str(peer): partial(run_peer, peer, folder, queries, setups[peer]) for peer in peers}
    runs = take_turns(jobs | {case.name: partial(run_ours, case) for case in cases}, rounds)
    for case, peer in pairs:
        ours, theirs = ([each.seconds for each in runs[name]] for name in (case.name, str(peer)))
        middle, share = statistics.median_low(runs[case.name]), shares[case.likelihood]
        spent = json.loads(middle.output)["seconds"]
        stages = spent["score"] * share, spent["score"] * (1 - share), spent["write"]
        stages = [seconds / usable_cores() for seconds in stages]
        yield [
            case.name,
            f"{'dask-ml' if peer == _DASK_ML else setups[peer][0]}, k = {peer.k}",
            with_spread(theirs, 1),
            with_spread(ours, 1),
            with_spread([their / our for their, our in zip(theirs, ours, strict=True)], 2),
            " + ".join(f"{each:.1f}" for each in (*stages, middle.seconds - sum(stages))),
            f"{middle.peak_mb:.0f}",
        ]


def main() -> None:
    arguments = timing_arguments(__doc__, RACES)

    def rows() -> Iterator[list[str]]:
        for workload, pairs in map(RACES.__getitem__, arguments.parts):
            workload = replace(workload, queries=workload.queries // arguments.shrink)
            with tempfile.TemporaryDirectory() as folder:
                yield from race(Path(folder), workload, pairs, arguments.rounds)

    header = ["Case", "Peer", "Peer (s)", "bknn (s)", "Times as fast"]
    print_table([*header, "Search + vote + write + rest (s)", "Memory (MB)"], list(rows()))


if __name__ == "__main__":
    main()
