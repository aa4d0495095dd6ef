"""Cutting the rows that are still to be scored into tasks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from bknn_dask.job.pieces import Piece
from bknn_dask.model.model import Model
from bknn_dask.output.ledger import Ledger
from bknn_dask.tables import Layout, Partition

_USUAL_TASK_ROWS = 100_000
_FEWEST_TASK_ROWS = 2_000
_TASKS_FOR_A_THREAD = 8
"""Enough that the others do not wait long for the thread with the last one."""
_FILES_IN_A_TASK = 256
_POSTERIOR_VALUES_IN_A_PART = 2**26
"""Far below the 2**31 at which a list column overflows, and small enough to upload from memory."""
_OPERATIONS_IN_A_TASK = 10**12
_MOST_READS = 16
_MOST_TEXT_READS = 2
_THREADS_ONE_DECODER_FEEDS = 8


@dataclass(frozen=True)
class Plan:
    tasks: list[list[Piece]]
    """Each is read, scored and written by one worker."""
    streams: list[list[Piece]]
    """Each is one partition that is too long to read again for every piece of it."""

    @property
    def rows(self) -> int:
        return sum(piece.rows for pieces in (*self.tasks, *self.streams) for piece in pieces)


def most_task_rows(model: Model, given: int | None) -> int:
    """The rows in a task. By default a minute's work at worst, so that little is lost."""
    operations = len(model.labels) * model.encoding.width + 10 * model.m**2
    usual = min(_USUAL_TASK_ROWS, max(1, _OPERATIONS_IN_A_TASK // operations))
    return min(given or usual, _POSTERIOR_VALUES_IN_A_PART // (model.m + 1))


def plan_tasks(layouts: Iterable[Layout], ledger: Ledger, most_rows: int, threads: int) -> Plan:
    """Tasks of at most `most_rows` rows for all that `ledger` lacks, enough to fill `threads`."""
    gaps = [
        (each, ledger.missing(each.file.name, each.first_row, each.first_row + each.rows))
        for layout in layouts
        for each in layout.partitions
    ]
    rows = sum(stop - start for _, ranges in gaps for start, stop in ranges)
    share = math.ceil(rows / (_TASKS_FOR_A_THREAD * max(threads, 1)))
    task_rows = min(most_rows, max(_FEWEST_TASK_ROWS, share))
    direct, streams = [], []
    for partition, ranges in gaps:
        pieces = [piece for gap in ranges for piece in cut(Piece(partition, *gap), task_rows)]
        is_long = partition.rows > most_rows or partition.file.in_one_pass
        if is_long and len(pieces) > _affordable_reads(partition, threads):
            streams.append(pieces)
        else:
            direct += pieces
    return Plan(list(_pack(direct, task_rows)), streams)


def cut(piece: Piece, most_rows: int) -> list[Piece]:
    """`piece` in equal pieces of at most `most_rows` rows."""
    count = math.ceil(piece.rows / most_rows)
    edges = [piece.start + piece.rows * i // count for i in range(count + 1)]
    return [Piece(piece.partition, *edges[i : i + 2]) for i in range(count)]


def _affordable_reads(partition: Partition, threads: int) -> int:
    if partition.file.in_one_pass:
        return 1
    # A task can read up to its own rows and drop the earlier ones. In Parquet that costs next to
    # nothing beside scoring. In text it pays only where the driver could not feed the cluster.
    cheap = partition.dialect is None or threads > _THREADS_ONE_DECODER_FEEDS
    return _MOST_READS if cheap else _MOST_TEXT_READS


def _pack(pieces: Sequence[Piece], most_rows: int) -> Iterator[list[Piece]]:
    task: list[Piece] = []
    rows = 0
    for piece in pieces:
        if rows + piece.rows > most_rows or len(task) == _FILES_IN_A_TASK:
            yield task
            task, rows = [], 0
        task.append(piece)
        rows += piece.rows
    if task:
        yield task
