"""One pass that checks a text file and cuts it between records, and reading the cuts."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import BinaryIO

import pyarrow as pa

from bknn_dask.errors import InputError
from bknn_dask.limits import MAX_LINE_BYTES, MAX_MODEL_BYTES
from bknn_dask.progress import step
from bknn_dask.settings.tables import TableSettings
from bknn_dask.tables.formats import check_is_text, unpacked
from bknn_dask.tables.layout import InputFile, Partition
from bknn_dask.tables.text.decoding import (
    Decoder,
    count_lines,
    is_splittable,
    marked_encoding,
    transcode,
)
from bknn_dask.tables.text.dialect import Dialect
from bknn_dask.tables.text.fields import parse
from bknn_dask.tables.text.header import find_header
from bknn_dask.tables.text.notation import Clues
from bknn_dask.tables.text.records import Block, blocks, too_long
from bknn_dask.values.kinds import Kind

BLOCK_BYTES = 2**20
_HEAD_BYTES = 2**18
_TOTALS_ROW = re.compile(rb'\s*"?((grand )?totals?|sum|summe|gesamt):?"?\s*[,;\t|]', re.IGNORECASE)


class Scan:
    """A text file whose header has been read. `split` or `read_all` goes through the rest."""

    def __init__(self, source: BinaryIO, settings: TableSettings, expected: Sequence[str]) -> None:
        self._settings = settings
        self._chunks, encoding, self._splittable, skipped = _open(source, settings.encoding)
        head, rest = _read_head(self._chunks, settings)
        check_is_text(head)
        self._decode = Decoder(encoding)
        self.dialect, stop, self._notes = find_header(head, settings, expected, self._decode)
        self._chunks = chain([head[stop:] + rest], self._chunks)
        if not self.dialect.names and any(chunk.strip() for chunk in self._chunks):
            raise InputError("The file begins with a long run of blank lines, not with a header.")
        self._start, self._line = skipped + stop, count_lines(head[:stop]) + 1
        self.totals_note: int | None = None
        """If the last row looks like totals, which of `notes` says so."""

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._notes)

    def split(
        self, file: InputFile, kinds: Mapping[str, Kind], partition_rows: int
    ) -> tuple[Partition, ...]:
        """Partitions of `partition_rows` rows, or one of all rows if the file cannot be cut."""
        clues = Clues(kinds, self.dialect, self._settings)
        cuts, offset, rows = [self._start], self._start, 0
        for block in self._blocks():
            commas = block.quoted_commas if self.dialect.delimiter == "," else b"," in block.data
            if len(block.ends) and clues.undecided(commas=commas):
                clues.see(parse(block, self.dialect, self._decode, ()))
            else:
                self._decode(block.data, block.line)
            if self._splittable:
                cuts += (
                    offset + block.ends[(-rows - 1) % partition_rows :: partition_rows]
                ).tolist()
            offset, rows = offset + len(block.data), rows + len(block.ends)
        self.dialect = clues.settle(self._notes)
        self.dialect = replace(self.dialect, encoding=self._decode.encoding or "utf-8")
        size = partition_rows if self._splittable else max(rows, 1)
        return tuple(
            Partition(file, first, min(size, rows - first), start, stop, self.dialect)
            for first, (start, stop) in zip(
                range(0, rows, size), pairwise([*cuts, offset]), strict=False
            )
        )

    def read_all(self, names: Sequence[str]) -> pa.Table:
        """The named columns of every row, as text."""
        tables, size = [pa.schema([(name, pa.string()) for name in names]).empty_table()], 0
        for block in self._blocks():
            if len(block.ends):
                tables.append(parse(block, self.dialect, self._decode, names))
                size += tables[-1].nbytes
                check_training_size(size)
        return pa.concat_tables(tables)

    def _blocks(self) -> Iterator[Block]:
        empty_rows, last_rows = 0, []
        for block in blocks(_widened(self._chunks, self.dialect), self.dialect, self._line):
            yield block
            step()
            empty_rows += block.empty_rows
            edges = [0, *block.ends[-3:].tolist()][-3:]
            last_rows += [block.data[a:b][:80] for a, b in pairwise(edges)]
            del last_rows[:-2]
        if empty_rows:
            self._notes.append("Rows of nothing but delimiters are passed over.")
        if [bool(_TOTALS_ROW.match(row)) for row in last_rows] == [False, True]:
            self.totals_note = len(self._notes)
            self._notes.append("The last row looks like totals, but is read as data like the rest.")
        if self._decode.encoding not in (None, "utf-8", self._settings.encoding):
            self._notes.append(f"The encoding is taken to be {self._decode.encoding} (--encoding).")


def check_training_size(size: int) -> None:
    """Refuse a training table that no model could hold."""
    if size > MAX_MODEL_BYTES:
        raise InputError(
            f"The training set unpacks to more than the limit of {MAX_MODEL_BYTES >> 30} GiB."
        )


def _open(source: BinaryIO, given: str | None) -> tuple[Iterator[bytes], str | None, bool, int]:
    """The text's chunks, its encoding, whether it can be cut, and the bytes before the chunks."""
    stream = unpacked(source)
    head = stream.read(256)
    encoding, mark = marked_encoding(head, given)
    chunks = chain([head[mark:]], iter(lambda: stream.read(BLOCK_BYTES), b""))
    if is_splittable(encoding):
        return chunks, encoding, stream is source, mark
    return transcode(chunks, str(encoding)), encoding, False, 0


def _read_head(chunks: Iterator[bytes], settings: TableSettings) -> tuple[bytes, bytes]:
    """Whole lines with the header and a few rows however wide, and what was read past them."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) < _HEAD_BYTES:
            continue
        if count_lines(head) > (settings.header_line or 0) + 8 or len(head) > MAX_LINE_BYTES:
            if not (cut := max(head.rfind(b"\n"), head.rfind(b"\r")) + 1):
                check_is_text(head)
                raise too_long(1)
            return head[:cut], head[cut:]
    return head, b""


def _widened(chunks: Iterable[bytes], dialect: Dialect) -> Iterator[bytes]:
    """Parsing has a cost for each column of each block, so wide tables get larger blocks."""
    size = min(BLOCK_BYTES * (len(dialect.names) // 256), MAX_LINE_BYTES)
    held = b""
    for chunk in chunks:
        held += chunk
        if len(held) >= size:
            yield held
            held = b""
    yield held


def read(
    source: BinaryIO, partition: Partition, dialect: Dialect, names: Sequence[str]
) -> Iterator[pa.Table]:
    """The named columns of a partition as text, a block at a time."""
    if is_splittable(dialect.encoding) and (stream := unpacked(source)) is source:
        stream.seek(partition.start)
        edges = [*range(partition.start, partition.stop, BLOCK_BYTES), partition.stop]
        chunks: Iterator[bytes] = (stream.read(stop - start) for start, stop in pairwise(edges))
    else:
        chunks, _, _, skipped = _open(source, dialect.encoding)
        chunks = _after(chunks, partition.start - skipped)
    decode = Decoder(dialect.encoding)
    for block in blocks(_widened(chunks, dialect), dialect):
        if len(block.ends):
            yield parse(block, dialect, decode, names)


def _after(chunks: Iterator[bytes], offset: int) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk[offset:]
        offset = max(offset - len(chunk), 0)
