"""Names for the arrays that pass between modules."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = Any  # of booleans; numpy types a reduction along an axis as a scalar or an array

_VALUES_IN_A_BLOCK = 2**18


def row_blocks(matrix: np.ndarray) -> Iterator[slice]:
    """For work on a large matrix with no large temporary arrays."""
    size = max(_VALUES_IN_A_BLOCK // max(matrix.shape[1], 1), 1)
    return (slice(start, start + size) for start in range(0, len(matrix), size))


def in_blocks(values: Floats, size: int) -> Floats:
    """(n, ...) as (ceil(n / size), size, ...), filled up with NaN."""
    filler = np.full((-len(values) % size, *values.shape[1:]), np.nan, values.dtype)
    return np.concatenate([values, filler]).reshape(-1, size, *values.shape[1:])


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """An array that starts on a cache line, so that no vector in it straddles two."""
    room = np.empty(math.prod(shape) + 16, dtype)
    return room[-room.ctypes.data % 64 // room.itemsize :][: math.prod(shape)].reshape(shape)


def aligned(values: Floats) -> Floats:
    copy = aligned_empty(values.shape, values.dtype)
    copy[...] = values
    return copy


def has_form(array: np.ndarray, dtype: type, *shape: int) -> bool:
    """Whether an array from a file is of this type and shape, and holds only finite numbers."""
    return array.dtype == dtype and array.shape == shape and bool(np.isfinite(array).all())
