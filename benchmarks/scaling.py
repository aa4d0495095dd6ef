"""How time and memory change with the size and the form of a job, on two classes."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import psutil
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.measure import (
    BKNN,
    Run,
    alternate,
    peak_mb,
    print_table,
    run,
    score,
    timing_arguments,
)
from benchmarks.servers import DASK, LOOPBACK, servers
from benchmarks.workloads import Workload, fit
from bknn_dask import load

Rows = Iterator[list[str]]


def job(inputs: Path, model: Path, *options: str, cpus: set[int] | None = None) -> Run:
    with tempfile.TemporaryDirectory(dir=model.parent) as output:
        return run(score(inputs, model, Path(output, "scores"), *options), cpus)


def compare(name: str, base: Run, other: Run) -> list[str]:
    times = f"{base.seconds:.1f} → {other.seconds:.1f}", f"{other.seconds / base.seconds:.2f}"
    return [name, *times, f"{base.peak_mb:.0f} → {other.peak_mb:.0f}"]


def queries(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    """Through a separate scheduler and worker, so that the driver's memory shows by itself."""
    worker_options = "--no-nanny", "--nthreads", "2", *LOOPBACK
    drivers, workers = [], []
    for factor in 1, 10:
        inputs = replace(base, queries=base.queries * factor).write_queries(
            folder / "many", 20 * factor
        )
        with servers() as cluster:
            worker = cluster.start([*DASK, "worker", cluster.address, *worker_options])
            drivers.append(job(inputs, model, "--scheduler", cluster.address))
            workers.append(drivers[-1]._replace(peak_mb=peak_mb(worker.pid)))
    shutil.rmtree(folder / "many")
    yield compare("Ten times the queries: the driver", *drivers)
    yield compare("Ten times the queries: the worker", *workers)


def training_rows(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    large = fit(
        replace(base, training_rows=10**6).write_training_set(folder / "large"), "categorical"
    )
    jobs = {
        name: partial(job, folder / "queries", each)
        for name, each in (("small", model), ("large", large))
    }
    yield compare("Ten times the training rows", *alternate(jobs, rounds).values())


def cores(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    half = replace(base, queries=base.queries // 2).write_queries(folder / "half", 10)
    cpus = psutil.Process().cpu_affinity()[:2]

    def apart() -> Run:
        with ThreadPoolExecutor() as pool:
            return max(pool.map(lambda cpu: job(half, model, "--cores", "1", cpus={cpu}), cpus))

    together = partial(job, folder / "queries", model, "--cores", "2", cpus=set(cpus))
    runs = alternate({"apart": apart, "together": together}, rounds)
    yield compare("Two one-core jobs at once → one job on two cores", *runs.values())


def small_files(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    for kind in "csv", "parquet":
        forms = {f"{n:,}": base.write_queries(folder / f"{n}{kind}", n, kind) for n in (20, 10_000)}
        runs = alternate({name: partial(job, each, model) for name, each in forms.items()}, rounds)
        yield compare(f"20 {kind} files → 10,000", *runs.values())


def single_files(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    parts = replace(base, queries=base.queries * 5).write_queries(folder / "parts")
    with ProcessPoolExecutor(1) as pool:  # so that its memory is given back
        pool.submit(_join, parts).result()
    forms = parts, parts.with_suffix(".csv"), parts.with_suffix(".parquet")
    runs = alternate({form.name: partial(job, form, model) for form in forms}, 1)
    yield compare(
        "Five times the queries: 20 files → one CSV file", runs["parts"], runs["parts.csv"]
    )
    yield compare(
        "Five times the queries: 20 files → one row group", runs["parts"], runs["parts.parquet"]
    )


def _join(parts: Path) -> None:
    table = pq.read_table(parts)
    pyarrow.csv.write_csv(table, parts.with_suffix(".csv"))
    pq.write_table(table, parts.with_suffix(".parquet"), row_group_size=len(table))


def overheads(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    """What a task costs beyond its rows, and what a worker spends on taking the model in."""
    inputs = replace(base, queries=10_000).write_queries(folder / "few", 1)
    whole, split = (job(inputs, model, "--partition-rows", rows) for rows in ("10000", "10"))
    yield ["One more task", f"{(split.seconds - whole.seconds) / 1000:.4f}", "", ""]
    start = time.perf_counter()
    load(model).prepare()
    name = f"Opening the {model.stat().st_size / 1e6:.1f} MB model and building its index"
    yield [name, f"{time.perf_counter() - start:.2f}", "", ""]


def fitting(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    large = Workload(classes=0, features=8, training_rows=10**6).write_training_set(folder / "fit")
    fitted = run([*BKNN, "fit", large, "--target", "y", "--model", large.with_suffix(".bknn")])
    yield [
        "`bknn fit`, 1,000,000 rows of 8 features",
        f"{fitted.seconds:.0f}",
        "",
        f"{fitted.peak_mb:.0f}",
    ]


def start_up(folder: Path, model: Path, base: Workload, rounds: int) -> Rows:
    small = replace(base, features=4, training_rows=250, queries=1000)
    inputs = small.write_queries(folder / "tiny", 1)
    tiny = fit(small.write_training_set(folder / "tiny-model"), "categorical")
    jobs = {
        "`bknn --help`": partial(run, [*BKNN, "--help"]),
        "250 training rows, 1,000 queries": partial(job, inputs, tiny),
    }
    for name, each in alternate(jobs, 5).items():
        yield [name, f"{each.seconds:.2f}", "", ""]


PARTS = {
    part.__name__: part
    for part in (
        queries,
        training_rows,
        cores,
        small_files,
        single_files,
        overheads,
        fitting,
        start_up,
    )
}


def main() -> None:
    arguments = timing_arguments(__doc__, PARTS)
    base = Workload(queries=Workload.queries // arguments.shrink)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model = fit(base.write_training_set(folder), "categorical")
        job(min(base.write_queries(folder / "queries").iterdir()), model)  # compiles the kernels
        rows = (
            row
            for part in arguments.parts
            for row in PARTS[part](folder, model, base, arguments.rounds)
        )
        print_table(["Change", "Seconds", "Ratio", "Peak memory (MB)"], rows)


if __name__ == "__main__":
    main()
