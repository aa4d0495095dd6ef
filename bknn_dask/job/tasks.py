"""The tasks that the driver hands to an executor: to inspect, to rewrite and to score."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from bknn_dask.job import streams, worker
from bknn_dask.job.pieces import Piece
from bknn_dask.job.plan import Plan
from bknn_dask.job.publish import Publication
from bknn_dask.job.setup import Setup
from bknn_dask.job.worker import PlannedPart
from bknn_dask.output.folder import part_name
from bknn_dask.output.manifest import Manifest, Part
from bknn_dask.tables import InputFile

_FILES_IN_AN_INSPECTION = 256
_BYTES_IN_AN_INSPECTION = 2**26


@dataclass(frozen=True)
class Task:
    """A function of `worker.py`, which a worker calls with its state and `arguments`."""

    kind: Literal["inspect", "rewrite", "score"]
    subject: str
    """The files that a failure should name."""
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def inspecting(files: Sequence[InputFile], partition_rows: int, threads: int) -> Iterator[Task]:
    """Each gives the layouts of a group of files, by their names."""
    for group in _groups(files, math.ceil(len(files) / max(threads, 1))):
        yield Task("inspect", _naming(group), worker.inspect_files, (group, partition_rows))


def rewriting(publication: Publication) -> Iterator[Task]:
    """Each gives the `TaskResult` of an outdated part."""
    kept = publication.manifest.kept
    for name, part in publication.outdated.items():
        planned = PlannedPart(name, part.model_copy(update={"kept": kept.digest()}), kept)
        yield Task("rewrite", name, worker.rewrite_part, (planned, publication.schema))


def scoring(
    plan: Plan, setup: Setup, manifest: Manifest, on_driver: streams.OnDriver
) -> Iterator[Task]:
    """Each gives the `TaskResult` of a new part. Streams are decoded as their tasks are taken."""
    numbers = {name: number for number, name in enumerate(manifest.files)}
    job, kept = manifest.job.digest(), manifest.kept.digest()

    def part_for(pieces: Sequence[Piece]) -> PlannedPart:
        part = Part(job=job, kept=kept, spans=tuple(piece.span for piece in pieces))
        first = part.spans[0]
        name = part_name(numbers[first.file], first.start, part.digest())
        return PlannedPart(name, part, manifest.kept)

    for pieces in plan.tasks:
        files = list(dict.fromkeys(piece.partition.file for piece in pieces))
        yield Task("score", _naming(files), worker.score_pieces, (part_for(pieces), pieces))
    rows, retries = worker.read_rows(setup.model), setup.settings.execution.retries
    for pieces in plan.streams:
        name = pieces[0].partition.file.name
        for piece, batches in streams.decode(pieces, setup.request, rows, on_driver, retries):
            yield Task("score", name, worker.score_batches, (part_for([piece]), batches))


def _groups(files: Sequence[InputFile], most: int) -> Iterator[list[InputFile]]:
    group: list[InputFile] = []
    size = 0
    for file in files:
        group.append(file)
        size += _BYTES_IN_AN_INSPECTION if file.size is None else file.size
        if len(group) >= min(most, _FILES_IN_AN_INSPECTION) or size >= _BYTES_IN_AN_INSPECTION:
            yield group
            group, size = [], 0
    if group:
        yield group


def _naming(files: Sequence[InputFile]) -> str:
    return files[0].name + (f" and {len(files) - 1} more files" if len(files) > 1 else "")
