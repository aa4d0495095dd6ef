"""An input that cannot be split: the driver decodes it once, and the cluster scores its batches."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from bknn_dask.job.pieces import Piece, read_pieces
from bknn_dask.job.retry import with_retries
from bknn_dask.tables import Batch, Request

OnDriver = Callable[[Callable[[], Any]], Any]
"""Calls a function on a thread that the driver may keep busy, and gives its result."""

_BYTES_IN_A_TASK = 6 * 2**20


def decode(
    pieces: Sequence[Piece], request: Request, batch_rows: int, on_driver: OnDriver, retries: int
) -> Iterator[tuple[Piece, list[Batch]]]:
    """`pieces` of one partition with their rows, cut smaller where the rows are wide."""
    left = list(pieces)
    batches: Iterator[Batch] | None = None

    def next_piece() -> tuple[Piece, list[Batch]]:
        nonlocal batches
        # After a failure the file is opened again, and read up to the first piece that is left.
        reader, batches = batches or read_pieces(tuple(left), request, batch_rows), None
        piece, held, size = left[0], [], 0
        row = piece.start
        while row < piece.stop and size < _BYTES_IN_A_TASK:
            batch = next(reader)
            table, kept = _compact(batch.table), _compact(batch.kept)
            held.append(Batch(batch.source_file, batch.first_row, table, kept))
            row += table.num_rows
            size += table.nbytes + kept.nbytes
        rest = [Piece(piece.partition, row, piece.stop)] if row < piece.stop else []
        if len(left) == 1 and not rest:
            next(reader, None)  # lets it check that the file has not changed
        left[:1], batches = rest, reader
        return Piece(piece.partition, piece.start, row), held

    doing = f"read {pieces[0].partition.file.name}"
    while left:
        yield with_retries(doing, retries, lambda: on_driver(next_piece))


def _compact(table: pa.Table) -> pa.Table:
    """A copy that holds only its own rows: a slice would pickle all that it was cut from."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return pa.ipc.open_stream(sink.getvalue()).read_all()
