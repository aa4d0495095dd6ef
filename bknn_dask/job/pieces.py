"""The pieces of input that tasks get: reading just their rows, from files that may change."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby

from bknn_dask import tables
from bknn_dask.errors import InputError, RunError
from bknn_dask.job.retry import classify
from bknn_dask.output.manifest import Span
from bknn_dask.storage import is_url
from bknn_dask.tables import Batch, InputFile, Partition, Request

_TINY_BYTES, _MANY_FILES, _WAIT_SECONDS = 2**16, 32, 1
_turn = threading.Lock()


@dataclass(frozen=True)
class Piece:
    """Rows `start` to `stop` of a file, all within one of its partitions."""

    partition: Partition
    start: int
    stop: int

    @property
    def rows(self) -> int:
        return self.stop - self.start

    @property
    def span(self) -> Span:
        file = self.partition.file
        return Span(file=file.name, stamp=file.stamp, start=self.start, stop=self.stop)


def changed_error(name: str) -> RunError:
    return RunError(f"{name} changed during the run. Run again to score it as it is now.")


@contextmanager
def unchanged(file: InputFile) -> Iterator[None]:
    """Around reading `file`: name it in any failure, and fail if it is no longer the same."""
    try:
        yield
    except Exception as error:
        failure = classify(error, f"read {file.name}")
        # Half-written or vanished, it would otherwise be blamed on the input for good.
        raise changed_error(file.name) if _has_changed(file) else failure from None
    if _has_changed(file):
        raise changed_error(file.name)


def _has_changed(file: InputFile) -> bool:
    try:
        return file.is_marked and tables.stamp(file) != file.stamp
    except InputError:  # it was there, and could be reached, when the run began
        return True


@contextmanager
def in_turn(files: Sequence[InputFile]) -> Iterator[None]:
    """Around reading `files`. Many tiny ones on disk are read by one thread at a time.

    That work needs the GIL, and threads that vie for it are slower than one alone. The wait is
    short, as a slow disk is better asked by all at once.
    """
    is_crowd = len(files) >= _MANY_FILES and all(
        not is_url(file.url) and (file.size or 0) <= _TINY_BYTES for file in files
    )
    has_turn = is_crowd and _turn.acquire(timeout=_WAIT_SECONDS)
    try:
        yield
    finally:
        if has_turn:
            _turn.release()


def read_pieces(pieces: Sequence[Piece], request: Request, batch_rows: int) -> Iterator[Batch]:
    """The rows of `pieces`, which are in order, reading each partition once."""
    for partition, group in groupby(pieces, lambda piece: piece.partition):
        with unchanged(partition.file):
            batches = tables.read_partition(partition, request, batch_rows)
            batch, end = None, partition.first_row
            for piece in group:
                row = piece.start
                while row < piece.stop:
                    while batch is None or end <= row:
                        batch = next(batches)
                        end = batch.first_row + batch.table.num_rows
                    rows = min(end, piece.stop) - row
                    yield _slice(batch, row, rows)
                    row += rows


def _slice(batch: Batch, first_row: int, rows: int) -> Batch:
    if rows == batch.table.num_rows:
        return batch
    offset = first_row - batch.first_row
    table, kept = batch.table.slice(offset, rows), batch.kept.slice(offset, rows)
    return Batch(batch.source_file, first_row, table, kept)
