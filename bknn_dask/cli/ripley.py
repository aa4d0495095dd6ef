"""The demo's job, on Ripley's mixture of four Gaussians, where the best possible error is known."""

import logging
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bknn_dask import storage
from bknn_dask.api import fit, score
from bknn_dask.arrays import Floats, Integers
from bknn_dask.cli.deliveries import write_deliveries
from bknn_dask.job.summary import Summary
from bknn_dask.output.folder import OutputFolder
from bknn_dask.progress import Progress

log = logging.getLogger(__name__)

TRAINING_ROWS = 5_000
_QUERY_FILES = 4
_CENTRES = np.array([[[-0.7, 0.3], [0.3, 0.3]], [[-0.3, 0.7], [0.4, 0.7]]])
"""By class, then by component."""
_VARIANCE = 0.03


@dataclass(frozen=True)
class Demo:
    summary: Summary
    error: float
    best_error: float
    example: dict[str, Any]
    files: dict[str, str]


def run_demo(folder: str, rows: int, cores: int | None, progress: Progress | None) -> Demo:
    """Draw the tables into `folder`, fit, score, and judge the results as they were written."""
    names = ("ripley-train.parquet", "ripley-targets", "ripley.bknn", "scores")
    train, queries, model, output = (os.path.join(folder, name) for name in names)
    random = np.random.default_rng(1994)
    log.info("Drawing %s training rows and %s queries.", f"{TRAINING_ROWS:,}", f"{rows:,}")
    _write(train, *_draw(random, TRAINING_ROWS))
    best_mistakes = 0
    for number in range(_QUERY_FILES):
        ids = np.arange(rows * number // _QUERY_FILES, rows * (number + 1) // _QUERY_FILES)
        points, labels = _draw(random, len(ids))
        _write(os.path.join(queries, f"part-{number}.parquet"), points, labels, id=ids)
        best_mistakes += int((_likelier_class(points) != labels).sum())

    write_deliveries(os.path.join(folder, "deliveries"))

    log.info("Fitting. The first run also compiles the kernels.")
    fitted = fit(train, "yc", model=model, max_neighbors=135, cores=cores, progress=progress)
    summary = score(
        queries,
        fitted,
        output,
        keep=["id", "yc"],
        overwrite=True,
        prune=True,
        cores=cores,
        progress=progress,
    )

    results = OutputFolder(output)
    parts = sorted(results.manifest().parts)
    mistakes = sum(
        int((batch["prediction"].to_numpy() != batch["yc"].to_numpy()).sum())
        for batch in results.batches(parts, ["prediction", "yc"])
    )
    sample = next(results.batches(parts, rows=5_000))
    example = sample.slice(_most_telling(sample), 1).to_pylist()[0]
    files = {"Training set": train, "Queries": queries, "Model": model, "Results": output}
    return Demo(summary, mistakes / rows, best_mistakes / rows, example, files)


def _draw(random: np.random.Generator, rows: int) -> tuple[Floats, Integers]:
    labels, components = random.integers(2, size=(2, rows))
    return random.normal(_CENTRES[labels, components], np.sqrt(_VARIANCE)), labels


def _likelier_class(points: Floats) -> Integers:
    squares = ((points[:, None, None, :] - _CENTRES) ** 2).sum(axis=-1)
    return np.exp(-squares / (2 * _VARIANCE)).sum(axis=-1).argmax(axis=-1)


def _most_telling(sample: pa.RecordBatch) -> int:
    """A row whose run visibly ends within its neighbours, some way from the query."""
    posterior = sample["k_posterior"].flatten().to_numpy().reshape(sample.num_rows, -1)
    return int(posterior[:, 20:80].sum(axis=1).argmax())


def _write(path: str, points: Floats, labels: Integers, **first: Integers) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({**first, "xs": points[:, 0], "ys": points[:, 1], "yc": labels}), sink)
    storage.write_bytes(path, sink.getvalue().to_pybytes())
