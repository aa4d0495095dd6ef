"""These functions move values between `Lanes` and scattered places in an array."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from bknn_dask.compiled.lanes import (
    FLOATS,
    LANES,
    VECTORS,
    WIDTH,
    WORDS,
    data_of,
    intrinsic,
    is_array_of,
    repeated,
)

SHORT_TABLE = 4 * WIDTH


def _picked_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the address of `matrix[row, column]` for each of `rows[first : first + WIDTH]`."""
    matrix = context.make_array(signature.args[0])(context, builder, values[0])
    chosen = builder.gep(data_of(context, builder, signature, values, 1), [values[2]])
    width = builder.extract_value(matrix.shape, 1)
    rows = (builder.load(builder.gep(chosen, [width.type(lane)])) for lane in range(WIDTH))
    starts = (builder.mul(builder.zext(row, width.type), width) for row in rows)
    return [builder.gep(builder.gep(matrix.data, [start]), [values[3]]) for start in starts]


def _widened(builder: Any, vector: Any) -> Any:
    return vector if vector.type == FLOATS else builder.fpext(vector, FLOATS)


def _gathered(builder: Any, addresses: list[Any]) -> Any:
    numbers = [builder.load(address) for address in addresses]
    vector = ir.VectorType(numbers[0].type, WIDTH)(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return _widened(builder, vector)


@intrinsic
def pick(_: Any, matrix: Any, rows: Any, first: Any, column: Any) -> Any:
    """Return `matrix[rows[first : first + WIDTH], column]` as lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _gathered(builder, _picked_addresses(context, builder, signature, values))

    fits = is_array_of(matrix, *VECTORS) and is_array_of(rows, types.uint32)
    return (LANES(matrix, rows, types.intp, types.intp), lower) if fits else None


@intrinsic
def pick_four(_: Any, matrix: Any, rows: Any, first: Any, column: Any) -> Any:
    """Return what `pick` does for four columns from `column` on, with one load for each row."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def mixed(a: Any, b: Any, *lanes: int) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), WIDTH)(lanes))

        four = ir.VectorType(context.get_data_type(matrix.dtype), 4).as_pointer()
        addresses = _picked_addresses(context, builder, signature, values)
        lines = [builder.load(builder.bitcast(each, four), align=4) for each in addresses]
        pairs = [_widened(builder, mixed(lines[i], lines[i + 2], *range(8))) for i in (0, 1, 4, 5)]
        even = [mixed(*pairs[i : i + 2], 0, 8, 2, 10, 4, 12, 6, 14) for i in (0, 2)]
        odd = [mixed(*pairs[i : i + 2], 1, 9, 3, 11, 5, 13, 7, 15) for i in (0, 2)]
        halves = (0, 1, 4, 5, 8, 9, 12, 13), (2, 3, 6, 7, 10, 11, 14, 15)
        columns = [mixed(a, b, *half) for half in halves for a, b in (even, odd)]
        return context.make_tuple(builder, signature.return_type, columns)

    fits = is_array_of(matrix, *VECTORS) and is_array_of(rows, types.uint32)
    signature = types.UniTuple(LANES, 4)(matrix, rows, types.intp, types.intp)
    return (signature, lower) if fits else None


def _looked_up(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table, word = data_of(context, builder, signature, values), values[2].type
    start = builder.mul(values[2], word(WIDTH))
    group = builder.gep(data_of(context, builder, signature, values, 1), [start])
    indices = (builder.load(builder.gep(group, [word(lane)])) for lane in range(WIDTH))
    return _gathered(builder, [builder.gep(table, [builder.zext(i, word)]) for i in indices])


def _permuted(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Look up with the table in four registers. Only AVX-512 can, and LLVM has no general form."""
    if "+avx512f" not in context.codegen().magic_tuple()[2].split(","):
        return _looked_up(context, builder, signature, values)
    table, indices = (data_of(context, builder, signature, values, i) for i in (0, 1))
    table = builder.bitcast(table, FLOATS.as_pointer())
    parts = [builder.load(builder.gep(table, [ir.IntType(64)(i)]), align=8) for i in range(4)]
    groups = builder.bitcast(indices, ir.VectorType(ir.IntType(8), WIDTH).as_pointer())
    chosen = builder.zext(builder.load(builder.gep(groups, [values[2]]), align=1), WORDS)
    permute = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(FLOATS, [FLOATS, WORDS, FLOATS]),
        "llvm.x86.avx512.vpermi2var.pd.512",
    )
    low, high = (builder.call(permute, [parts[i], chosen, parts[i + 1]]) for i in (0, 2))
    is_low = builder.icmp_unsigned("<", chosen, WORDS([2 * WIDTH] * WIDTH))
    return builder.select(is_low, low, high)


def _look_up(lower: Callable[..., Any]) -> Any:
    def typed(_: Any, table: Any, indices: Any, group: Any) -> Any:
        fits = is_array_of(table, types.float64) and is_array_of(indices, types.uint8)
        return (LANES(table, indices, types.intp), lower) if fits else None

    return intrinsic(typed)


look_up = _look_up(_looked_up)
"""This gives the entries of `table` that one group of WIDTH bytes in `indices` names."""
look_up_short = _look_up(_permuted)
"""This does the same for indices under SHORT_TABLE. It reads that many entries."""


def _lanes_by_mask() -> bytes:
    """Return for each mask of WIDTH bits the lanes whose bit is set, and then the others."""
    is_clear = ~np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1
    return np.argsort(is_clear, kind="stable").astype(np.uint8).tobytes()


@intrinsic
def append_lanes(_: Any, out: Any, count: Any, first: Any, mask: Any) -> Any:
    """Append `first` + i to `out[:count]` for each bit i set in `mask`; return the new count.

    It has no branch to mispredict, as it writes WIDTH entries however few it keeps.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, count, first, mask = values
        mask = builder.and_(mask, mask.type(2**WIDTH - 1))
        bytes_, words = (ir.VectorType(ir.IntType(bits), WIDTH) for bits in (8, 32))
        table = context.insert_const_bytes(builder.module, _lanes_by_mask(), "lanes_by_mask")
        entry = builder.gep(builder.bitcast(table, bytes_.as_pointer()), [mask])
        firsts = repeated(builder, builder.trunc(first, words.element), words)
        chosen = builder.add(builder.zext(builder.load(entry, align=1), words), firsts)
        end = builder.gep(data_of(context, builder, signature, values), [count])
        builder.store(chosen, builder.bitcast(end, words.as_pointer()), align=4)
        return builder.add(count, builder.ctpop(mask))

    signature = types.int64(out, types.int64, types.int64, types.int64)
    return (signature, lower) if is_array_of(out, types.uint32) else None
