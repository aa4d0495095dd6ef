"""Embeddings under cosine distance: memory, start-up, and approximate search beside exact."""

import argparse
import os
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bknn_dask
from benchmarks.measure import BKNN, print_machine, print_table, run, score
from bknn_dask.cores import serial_blas

M, ROUNDS = 100, 3
GIVEN = ["--metric", "cosine", "--scaling", "none", "--max-neighbors", str(M), "--guide", "none"]


def clustered(rows: int, seed: int) -> pa.Table:
    """Unit vectors of 384 numbers: 300 clusters in 24 dimensions, through a tanh layer."""
    fixed, random = np.random.default_rng(0), np.random.default_rng(seed)
    centres, layer = fixed.normal(size=(300, 24)), fixed.normal(size=(24, 384)) / 24**0.5
    clusters = random.integers(len(centres), size=rows)
    x = np.tanh((centres[clusters] + 0.7 * random.normal(size=(rows, 24))) @ layer)
    x += 0.05 * random.normal(size=x.shape)
    x = (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)
    lists = pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])
    return pa.table({"embedding": lists, "target": (clusters % 10).astype(str)})


def microseconds(models: list[bknn_dask.Model], queries: pa.Table) -> list[float]:
    """To score a row on one core: each model's median, in alternating rounds."""

    def timed(model: bknn_dask.Model) -> float:
        start = time.perf_counter()
        model.predict(queries, cores=1)
        return 1e6 * (time.perf_counter() - start) / len(queries)

    with serial_blas():
        return list(np.median([list(map(timed, models)) for _ in range(ROUNDS)], axis=0))


def compare(name: str, data: Path, work: Path) -> Iterator[list[str]]:
    train, test, one = data / "train.parquet", data / "test.parquet", work / "one.parquet"
    queries, files = pq.read_table(test), [work / "exact", work / "approximate"]
    pq.write_table(queries[:1], one)
    fit = [*BKNN, "fit", train, "--target", "target", *GIVEN]
    fits = [run([*fit, "--search", file.name, "--model", file]) for file in files]
    models = list(map(bknn_dask.load, files))
    found = [model.predict(queries, labels="target", neighbor_rows=M) for model in models]
    distances = [np.array(each["neighbor_distances"].to_pylist()) for each in found]
    for place, speed in enumerate(microseconds(models, queries[:2000])):
        first, whole = (run(score(each, files[place], work / "out")) for each in (one, test))
        yield [
            f"{name}, {len(models[place].features):,}",
            models[place].describe()["search"],
            f"{speed:,.0f}",
            f"{(distances[place] <= distances[0][:, -1:]).mean():.3f}",
            f"{-np.mean(found[place]['log_predictive']):.4f}",
            f"{files[place].stat().st_size / 1e6:.0f}",
            f"{whole.peak_mb:.0f}",
            f"{first.seconds:.1f}",
            f"{fits[place].seconds:.0f}",
        ]


def rows(arguments: argparse.Namespace) -> Iterator[list[str]]:
    with TemporaryDirectory() as name:
        work = Path(name)
        if arguments.rows:
            pq.write_table(clustered(arguments.rows, 1), work / "train.parquet")
            pq.write_table(clustered(10_000, 2), work / "test.parquet")
            yield from compare("Synthetic", work, work)
        yield from compare(
            "Real", arguments.real or Path(os.environ["BKNN_DATA"], "embeddings"), work
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000, help="Of the synthetic set.")
    parser.add_argument("--real", type=Path, help="A folder with train.parquet and test.parquet.")
    arguments = parser.parse_args()
    print_machine()
    header = ["Training rows", "Search", "A row (µs)", "Recall", "Log loss", "Model (MB)"]
    print_table([*header, "Job (MB)", "A job of one row (s)", "Fit (s)"], rows(arguments))


if __name__ == "__main__":
    main()
