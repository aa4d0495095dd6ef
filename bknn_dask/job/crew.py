"""The part of a run that happens on a cluster: inspecting, rewriting and scoring."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import pyarrow as pa
from distributed import Client

from bknn_dask.job import streams, tasks
from bknn_dask.job.broadcast import broadcast
from bknn_dask.job.cluster import Cluster, open_cluster
from bknn_dask.job.dispatch import Call, Dispatcher
from bknn_dask.job.planning import Piece, Plan, most_task_rows, plan_tasks
from bknn_dask.job.setup import Setup
from bknn_dask.job.tasks import Assignment, Order, Receipt
from bknn_dask.output.folder import part_name
from bknn_dask.output.ledger import Ledger
from bknn_dask.output.manifest import Manifest, Part
from bknn_dask.output.permit import Permit
from bknn_dask.tables import InputFile, Layout

log = logging.getLogger(__name__)

_FILES_IN_AN_INSPECTION = 256
_BYTES_IN_AN_INSPECTION = 2**26


@contextmanager
def hire(setup: Setup, permit: Permit, client: Client | None) -> Iterator["Crew"]:
    """A cluster whose workers hold the model and are known to be able to do the job."""
    settings = setup.settings
    assignment = Assignment(setup.request, settings.columns, permit, setup.inputs[0])
    with (
        open_cluster(settings.run, client) as cluster,
        broadcast(cluster, setup.model, assignment, settings.run.retries) as name,
    ):
        yield Crew(setup, cluster, Dispatcher(cluster, name, settings.run))


class Crew:
    def __init__(self, setup: Setup, cluster: Cluster, dispatcher: Dispatcher) -> None:
        self._setup, self._cluster, self._dispatcher = setup, cluster, dispatcher
        self._most_rows = most_task_rows(setup.model, setup.settings.run.partition_rows)

    def inspect(self, files: Sequence[InputFile]) -> Iterator[dict[str, Layout]]:
        """Check the columns of `files` and find their partitions, a group of files at a time."""
        threads = self._dispatcher.threads
        if not threads:
            log.info("Waiting for workers.")
        return self._dispatcher.run(
            Call.of(f"inspect {_naming(group)}", tasks.inspect_files, group, self._most_rows)
            for group in _groups(files, math.ceil(len(files) / max(threads, 1)))
        )

    def plan(self, layouts: Sequence[Layout], ledger: Ledger) -> Plan:
        partitions = (partition for layout in layouts for partition in layout.partitions)
        return plan_tasks(partitions, ledger, self._most_rows, self.threads)

    @property
    def threads(self) -> int:
        return self._dispatcher.threads

    def rewrite(
        self, parts: Mapping[str, Part], manifest: Manifest, schema: pa.Schema
    ) -> Iterator[Receipt]:
        kept = {"kept": manifest.kept.digest()}
        orders = (
            Order(n, part.model_copy(update=kept), manifest.kept) for n, part in parts.items()
        )
        return self._dispatcher.run(
            Call.of(f"rewrite {order.name}", tasks.rewrite_part, order, schema) for order in orders
        )

    def score(self, plan: Plan, manifest: Manifest) -> Iterator[Receipt]:
        return self._dispatcher.run(self._scoring_calls(plan, manifest))

    def _scoring_calls(self, plan: Plan, manifest: Manifest) -> Iterator[Call]:
        setup = self._setup
        numbers = {name: number for number, name in enumerate(manifest.files)}
        job, kept = manifest.job.digest(), manifest.kept.digest()

        def order(pieces: Sequence[Piece]) -> Order:
            part = Part(job=job, kept=kept, spans=tuple(piece.span for piece in pieces))
            first = part.spans[0]
            name = part_name(numbers[first.file], first.start, part.digest())
            return Order(name, part, manifest.kept)

        for pieces in plan.tasks:
            files = list(
                {piece.partition.file.name: piece.partition.file for piece in pieces}.values()
            )
            yield Call.of(f"score {_naming(files)}", tasks.score_pieces, order(pieces), pieces)
        rows, retries = tasks.read_rows(setup.model), setup.settings.run.retries
        for pieces in plan.streams:
            doing = f"score {pieces[0].partition.file.name}"
            for piece, batches in streams.decode(
                pieces, setup.request, rows, self._cluster, retries
            ):
                yield Call.of(doing, tasks.score_batches, order([piece]), batches)


def _groups(files: Sequence[InputFile], most: int) -> Iterator[list[InputFile]]:
    group: list[InputFile] = []
    size = 0
    for file in files:
        group.append(file)
        size += file.size
        if len(group) >= min(most, _FILES_IN_AN_INSPECTION) or size >= _BYTES_IN_AN_INSPECTION:
            yield group
            group, size = [], 0
    if group:
        yield group


def _naming(files: Sequence[InputFile]) -> str:
    return files[0].name + (f" and {len(files) - 1} more files" if len(files) > 1 else "")
