"""Every file of an output folder is Parquet, with a JSON record and two checksums in its footer.

A SHA-256 covers the footer, so that the record can be trusted without reading the rows. A CRC-32,
which costs a third as much, covers the bytes before it. Files from before release 0.3 have neither.
"""

import io
import re
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from itertools import count, takewhile
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

FOOTER_KEY = b"bknn"
MOST_RECORD_BYTES = 2_000_000_000  # Parquet counts a footer's bytes in 31 bits
_MOST_VALUE_BYTES = 100_000_000  # Arrow's default limit, and so that of Dask's `read_parquet`
_CHECKSUM_KEY = b"bknn.checksums"
_CHECKSUMS = re.compile(rb"body=([0-9a-f]{8}),footer=([0-9a-f]{32})\0")
_POSTERIOR = "k_posterior.list.element"
_ROWS_IN_A_SLICE = 2048


class DamagedFileError(ValueError):
    """The bytes are not those of a file that bknn wrote."""


class ParquetWriter:
    """This writes tables to `sink`, and then a footer with a record and the checksums."""

    def __init__(self, sink: pa.NativeFile, schema: pa.Schema) -> None:
        self._sink, self._hashing = sink, _HashingFile(sink)
        # The posterior is nearly all of a part. Its floats never repeat, so a dictionary and
        # statistics only cost time, but their exponent bytes compress well once they are together.
        flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
        repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
        self._writer = pq.ParquetWriter(
            self._hashing,
            schema,
            compression="zstd",
            compression_level=-5,  # nearly as small as level 1, in little over half the time
            use_dictionary=[name for name in repetitive if name != "source_row"],
            use_byte_stream_split=[_POSTERIOR],
            write_statistics=flat,
            write_batch_size=16_384,
            write_page_checksum=True,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._hashing.held = bytearray()  # a file that failed gets no footer
        with suppress(OSError):
            self._writer.close()

    def write(self, table: pa.Table) -> None:
        """Write a row group, from slices short enough for Arrow to encode within the cache."""
        slices = table.to_batches(_ROWS_IN_A_SLICE)
        self._writer.write_table(pa.Table.from_batches(slices, table.schema))

    def finish(self, record: bytes) -> None:
        """Write the footer. A placeholder keeps room in it until the checksums are known."""
        placeholder = _value(0, uuid.uuid4().hex.encode())
        self._writer.add_key_value_metadata(as_entries(record) | {_CHECKSUM_KEY: placeholder})
        self._hashing.held = tail = bytearray()
        self._writer.close()
        start = len(tail) - footer_length(tail)
        self._hashing.held = None
        self._hashing.write(tail[:start])
        crc, footer = self._hashing.crc, tail[start:]
        digest = _digest(footer.replace(placeholder, _value(crc, b"")))
        self._sink.write(footer.replace(placeholder, _value(crc, digest)))


class _HashingFile(io.RawIOBase):
    """This hashes what it passes on to `sink`. While `held` is set, it collects there instead."""

    def __init__(self, sink: pa.NativeFile) -> None:
        self._sink, self.crc = sink, 0
        self.held: bytearray | None = None

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if self.held is None:
            self.crc = zlib.crc32(data, self.crc)
            self._sink.write(data)
        else:
            self.held += data
        return len(data)


def footer_length(tail: bytes | bytearray) -> int:
    """Return how many bytes at the end of a Parquet file are its footer."""
    return int.from_bytes(tail[-8:-4], "little") + 8


def read_footer(data: bytes, *, is_whole: bool) -> pq.ParquetFile:
    """Check and parse the end of a file. If `data` is the whole file, check its rows too."""
    start = max(len(data) - footer_length(data), 0)
    footer = data[start:]
    # Looked for in the raw bytes, so that damage cannot make a file seem to have no checksums.
    of_body, of_footer = (_CHECKSUMS.findall(footer) or [(b"", b"")])[-1]
    if of_footer:
        if _digest(footer.replace(of_footer, b"")) != of_footer:
            raise DamagedFileError
        if is_whole and zlib.crc32(memoryview(data)[:start]) != int(of_body, 16):
            raise DamagedFileError
    elif bytes([len(_CHECKSUM_KEY)]) + _CHECKSUM_KEY in footer:
        raise DamagedFileError
    try:
        file = pq.ParquetFile(pa.BufferReader(data), thrift_string_size_limit=MOST_RECORD_BYTES)
        if is_whole and not of_body:  # all that can be told is whether the rows decode
            rows = sum(map(len, file.iter_batches(use_threads=False)))
            if rows != file.metadata.num_rows:
                raise DamagedFileError
    except (OSError, ValueError, pa.ArrowException):
        raise DamagedFileError from None
    return file


def as_entries(record: bytes) -> dict[bytes, bytes]:
    """Split `record`, which is UTF-8, into footer entries without splitting a character."""
    entries: dict[bytes, bytes] = {}
    start = 0
    while start < len(record):
        stop = start + _MOST_VALUE_BYTES
        while stop < len(record) and record[stop] & 0xC0 == 0x80:
            stop -= 1
        entries[_key(len(entries))], start = record[start:stop], stop
    return entries


def record_in(entries: Mapping[bytes, bytes] | None) -> bytes:
    found = entries or {}
    return b"".join(found[key] for key in takewhile(found.__contains__, map(_key, count())))


def _key(number: int) -> bytes:
    return FOOTER_KEY + b".%d" % number if number else FOOTER_KEY


def _value(crc: int, digest: bytes) -> bytes:
    return b"body=%08x,footer=%s" % (crc, digest)


def _digest(footer: bytes | bytearray) -> bytes:
    return sha256(footer).hexdigest()[:32].encode()
