"""Parquet files, which split between row groups."""

import io
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bknn_dask.tables.layout import InputFile, Partition
from bknn_dask.values.names import shown

_BUFFER_BYTES = 2**25
"""Shared among the columns being read, so that a huge row group is never loaded whole."""


def open_parquet(source: BinaryIO, columns: int = 1, int96_unit: str = "us") -> pq.ParquetFile:
    """Read the footer. In nanoseconds, INT96 times after 2262 would wrap around."""
    in_memory = isinstance(source, io.BytesIO)
    return pq.ParquetFile(
        pa.BufferReader(source.getvalue()) if isinstance(source, io.BytesIO) else source,
        buffer_size=0 if in_memory else min(max(_BUFFER_BYTES // max(columns, 1), 2**14), 2**22),
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit=int96_unit,
    )


def split(parquet: pq.ParquetFile, file: InputFile, partition_rows: int) -> Iterator[Partition]:
    """Runs of row groups with at most `partition_rows` rows, or single larger groups."""
    metadata = parquet.metadata
    first_row = rows = start = 0
    for group in range(metadata.num_row_groups):
        size = metadata.row_group(group).num_rows
        if rows and size and rows + size > partition_rows:
            yield Partition(file, first_row, rows, start, group)
            first_row, rows, start = first_row + rows, 0, group
        rows += size
    if rows:
        yield Partition(file, first_row, rows, start, metadata.num_row_groups)


def find_nanoseconds(
    source: BinaryIO, parquet: pq.ParquetFile, names: Sequence[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Which of the named columns are INT96 times that need nanoseconds, and notes on any loss."""
    stored = (parquet.schema.column(i) for i in range(len(parquet.schema))) if names else ()
    int96 = [c.path for c in stored if c.physical_type == "INT96" and c.path in names]
    fine, notes = [], []
    for name in int96:
        needs = wraps = False
        nanoseconds = _ticks(open_parquet(source, int96_unit="ns"), name)
        for ticks, coarse in zip(nanoseconds, _ticks(parquet, name), strict=True):
            is_finer, turn = ticks != coarse * 1000, coarse - ticks // 1000  # both wrap alike
            # Older Arrow gave times before 1970 a negative time of day, which only nanoseconds
            # read rightly. Microseconds take it as unsigned, and land one turn of 584 years on.
            is_misread = is_finer & (ticks < 0) & (np.abs(turn - 2**64 // 1000) <= 1)
            needs |= bool(is_finer.any())
            wraps |= bool(turn[~is_misread].any())
        if needs and wraps:
            notes.append(
                f"{shown(name)} is kept to the microsecond only: with nanoseconds, a timestamp "
                "cannot hold its years before 1678 or after 2261."
            )
        elif needs:
            fine.append(name)
    return tuple(fine), tuple(notes)


def _ticks(parquet: pq.ParquetFile, name: str) -> Iterator[np.ndarray]:
    for batch in parquet.iter_batches(columns=[name], use_threads=False):
        yield batch[name].view(pa.int64()).fill_null(0).to_numpy()


def read(
    source: BinaryIO,
    parquet: pq.ParquetFile,
    partition: Partition,
    names: Sequence[str],
    batch_rows: int,
) -> Iterator[pa.Table]:
    """The named columns of a partition, in chunks of at most `batch_rows` rows."""
    chunks = _chunks(parquet, partition, names, batch_rows)
    if not (fine := partition.nanoseconds):
        yield from chunks
        return
    # A reader has one unit for all its columns, and the others may not fit in nanoseconds.
    finer = _chunks(open_parquet(source, len(fine), "ns"), partition, fine, batch_rows)
    for chunk, times in zip(chunks, finer, strict=True):
        yield pa.table({name: (times if name in fine else chunk)[name] for name in names})


def _chunks(
    parquet: pq.ParquetFile, partition: Partition, names: Sequence[str], batch_rows: int
) -> Iterator[pa.Table]:
    groups = range(partition.start, min(partition.stop, parquet.num_row_groups))
    if partition.rows <= batch_rows:
        yield _checked(parquet.read_row_groups(groups, names, use_threads=False), names)
        return
    # Arrow cannot carry a nested dictionary across row groups within one batch.
    for group in groups:
        for batch in parquet.iter_batches(batch_rows, [group], names, use_threads=False):
            yield _checked(pa.Table.from_batches([batch]), names)


def read_all(parquet: pq.ParquetFile, names: Sequence[str]) -> pa.Table:
    """The named columns of every row."""
    return _checked(parquet.read(names, use_threads=False), names)


def _checked(table: pa.Table, names: Sequence[str]) -> pa.Table:
    table.validate(full=True)  # the reader takes text on trust
    return table.select(names)  # asking for `a.b` also brings a struct `a`
