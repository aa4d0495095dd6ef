"""The model file: a checksummed JSON header and raw arrays. Reading one runs no code.

    8 bytes    MAGIC
    4 bytes    format version
    32 bytes   SHA-256 of all that follows
    8 bytes    length of the header
    header     JSON, padded with spaces to a multiple of 8 bytes
    arrays     features, labels, rows, then a Density's support, log densities and weights

Numbers are little-endian, and every array has 8-byte items in row-major order.
"""

import hashlib
import math
import struct
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bknn_dask.arrays import Integers
from bknn_dask.errors import InputError
from bknn_dask.features.encoding import Encoding
from bknn_dask.features.target import Target
from bknn_dask.limits import MAX_MODEL_BYTES
from bknn_dask.model.problem import Problem
from bknn_dask.posterior.likelihoods.tabulated import Table
from bknn_dask.settings.model import ModelSettings

MAGIC = b"\x89BKNN\r\n\x1a"
FORMAT_VERSION = 1
_PREAMBLE = struct.Struct("<8sI32s")
_LENGTH = struct.Struct("<Q")
_MOST_HEADER_BYTES = 64 * 2**20

_Count = Annotated[int, Field(ge=1, lt=2**32)]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class LeaveOneOut(_Record):
    """Scores on held-out training rows, with the starting settings and with the learned ones."""

    rows: int
    before: dict[str, float]
    after: dict[str, float]


class FitRecord(_Record):
    """How a model came by its settings."""

    learned: tuple[str, ...] = ()
    leave_one_out: LeaveOneOut | None = None
    notes: tuple[str, ...] = ()


class _TableSize(_Record):
    labels: Annotated[int, Field(ge=2, lt=2**32)]
    grid: _Count
    discrete: bool


class _Header(_Record):
    settings: ModelSettings
    encoding: Encoding
    target: Target
    rows: _Count
    density: _TableSize | None
    fit: FitRecord


Contents = tuple[Problem, Integers, ModelSettings, FitRecord]


def _pieces(contents: Contents) -> Iterator[bytes | memoryview]:
    problem, rows, settings, record = contents
    arrays, size = [problem.features, problem.labels, rows], None
    if table := problem.table:
        arrays += table[:3]
        size = _TableSize(
            labels=len(table.support), grid=len(table.weights), discrete=table.discrete
        )
    header = _Header(
        settings=settings,
        encoding=problem.encoding,
        target=problem.target,
        rows=len(rows),
        density=size,
        fit=record,
    )
    # Leaving defaults out lets a later release add a setting without changing any checksum.
    text = header.model_dump_json(exclude_defaults=True).encode()
    text += b" " * (-len(text) % 8)
    yield _LENGTH.pack(len(text)) + text
    for array in arrays:
        yield np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data.cast("B")


def checksum_of(contents: Contents) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(contents):
        digest.update(piece)
    return digest.hexdigest()


def encode(contents: Contents) -> bytes:
    data = b"".join(
        [
            _PREAMBLE.pack(MAGIC, FORMAT_VERSION, bytes.fromhex(checksum_of(contents))),
            *_pieces(contents),
        ]
    )
    if len(data) > MAX_MODEL_BYTES:
        raise InputError(f"The model is over the limit of {MAX_MODEL_BYTES:,} bytes.")
    return data


def decode(data: bytes) -> tuple[Contents, str]:
    """A file's contents and checksum. An `InputError` completes a sentence about the file."""
    if not data.startswith(MAGIC):
        raise InputError("is not a model file: `bknn fit` did not write it")
    if len(data) < _PREAMBLE.size + _LENGTH.size:
        raise InputError("is damaged: it is cut short")
    _, version, digest = _PREAMBLE.unpack_from(data)
    if version != FORMAT_VERSION:
        raise InputError(
            f"has format version {version}, and this release reads version {FORMAT_VERSION}: "
            "upgrade bknn-dask, unless the file is damaged"
        )
    body = memoryview(data)[_PREAMBLE.size :]
    if hashlib.sha256(body).digest() != digest:
        raise InputError("is damaged: its checksum does not match, so it was cut short or changed")
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    if end > _MOST_HEADER_BYTES:
        raise InputError(f"has a header over the limit of {_MOST_HEADER_BYTES:,} bytes")
    try:
        header = _Header.model_validate_json(bytes(body[_LENGTH.size : end]))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"is damaged: in its header, {where!r}: {first['msg']}") from None
    features, labels, rows, *tabulated = _read_arrays(header, body[end:])
    table = Table(*tabulated, header.density.discrete) if header.density else None  # type: ignore
    problem = Problem(header.encoding, header.target, features, labels, table)
    return (problem, rows, header.settings, header.fit), digest.hex()


def _read_arrays(header: _Header, data: memoryview) -> list[np.ndarray]:
    shapes = [(header.rows, header.encoding.width), (header.rows,), (header.rows,)]
    if size := header.density:
        shapes += [(size.labels,), (size.labels, size.grid), (size.grid,)]
    if 8 * sum(map(math.prod, shapes)) != len(data):
        raise InputError("is damaged: its arrays are not the size that its header gives")
    arrays, offset = [], 0
    for position, shape in enumerate(shapes):
        kind = "i8" if position == 2 else "f8"
        stored = np.frombuffer(data, f"<{kind}", math.prod(shape), offset)
        if not np.isfinite(stored).all():
            raise InputError("is damaged: it holds a number that is not finite")
        arrays.append(stored.astype(kind).reshape(shape))
        offset += stored.nbytes
    return arrays
