"""Parquet files, which split between row groups."""

import io
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from bknn_dask.tables.layout import InputFile, Partition

_BUFFER_BYTES = 2**25
"""Shared among the columns being read, so that a huge row group is never loaded whole."""


def open_parquet(source: BinaryIO, columns: int = 1) -> pq.ParquetFile:
    """Read the footer."""
    in_memory = isinstance(source, io.BytesIO)
    return pq.ParquetFile(
        pa.BufferReader(source.getvalue()) if isinstance(source, io.BytesIO) else source,
        buffer_size=0 if in_memory else min(max(_BUFFER_BYTES // max(columns, 1), 2**14), 2**22),
        pre_buffer=False,
        page_checksum_verification=True,
        # In nanoseconds, Spark's dates after 2262 would wrap around.
        coerce_int96_timestamp_unit="us",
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


def read(
    parquet: pq.ParquetFile, partition: Partition, names: Sequence[str], batch_rows: int
) -> Iterator[pa.Table]:
    """The named columns of a partition, in chunks of at most `batch_rows` rows."""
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
