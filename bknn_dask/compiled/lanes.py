"""`Lanes`: eight float64 values that a kernel treats as one number.

It is an LLVM vector, which LLVM fits to whatever registers the machine has. A loop written with
it is vectorised by construction, with no reliance on the optimiser's guesses. `+ - * /` and `abs`
work lane by lane, and a plain number beside a `Lanes` stands for eight copies of itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8

Lanes = Any
"""For annotations: the type exists only in compiled code."""

intrinsic: Any = extending.intrinsic  # its annotations count the typing context as an argument

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return lower


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: (_lanes(a), _lowering(emit)))


def _binary(emit: Callable[..., Any], result: Any = _lanes) -> Any:
    return intrinsic(lambda _, a, b: (result(a, b), _lowering(emit)))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _within(builder: Any, a: Any, b: Any) -> Any:
    holds = builder.fcmp_ordered("<=", _llvm("fabs")(builder, a), b)
    return builder.select(holds, _FLOATS([1.0] * WIDTH), _FLOATS(None))


def _where_same(builder: Any, a: Any, b: Any, value: Any) -> Any:
    """Compared as integers, which leaves the processor's multipliers free."""
    holds = builder.icmp_unsigned("==", builder.bitcast(a, _WORDS), builder.bitcast(b, _WORDS))
    return builder.select(holds, value, _FLOATS(None))


def _on_bits(instruction: str) -> Callable[..., Any]:
    """An integer instruction applied to each lane's bits, with one integer as its operand."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operand = builder.bitcast(values[1], ir.DoubleType())
        vectors = values[0], _as_vector(context, builder, operand, types.float64)
        words = getattr(builder, instruction)(*(builder.bitcast(v, _WORDS) for v in vectors))
        return builder.bitcast(words, _FLOATS)

    return intrinsic(lambda _, a, operand: (_lanes(a, types.int64), lower))


def _define_operators() -> None:
    for name, instruction in {
        "add": "fadd",
        "sub": "fsub",
        "mul": "fmul",
        "truediv": "fdiv",
    }.items():
        lower = _lowering(getattr(ir.IRBuilder, instruction))
        for function in getattr(operator, name), getattr(operator, f"i{name}"):
            type_callable(function)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)
            lower_builtin(function, _LanesType, _LanesType)(lower)
            lower_builtin(function, _LanesType, types.Number)(lower)
            lower_builtin(function, types.Number, _LanesType)(lower)
    type_callable(abs)(lambda _: lambda a: _lanes if a == _lanes else None)
    lower_builtin(abs, _LanesType)(_lowering(_llvm("fabs")))


_define_operators()

splat = _unary(lambda builder, a: a)
power = _binary(_llvm("pow"))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
"""The larger value in each lane; `b` where either is NaN."""
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
"""The smaller value in each lane; `b` where either is NaN."""
where_same = intrinsic(lambda _, a, b, value: (_lanes(a, b, value), _lowering(_where_same)))
"""`value` in the lanes where `a` and `b` have the same bits, else 0."""
within = _binary(_within)
"""1 in the lanes where `|a| <= b`, else 0."""
at_most = _binary(
    lambda builder, a, b: builder.zext(
        builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(WIDTH)), ir.IntType(64)
    ),
    types.int64,
)
"""An integer with bit `i` set where `a <= b` in lane `i`."""

bits_add, bits_and, bits_or = _on_bits("add"), _on_bits("and_"), _on_bits("or_")
bits_left, bits_right = _on_bits("shl"), _on_bits("lshr")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [values[1]])


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The `index`th group of WIDTH values in a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_lanes(array, types.intp), lower) if _holds_lanes(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the `index`th group of WIDTH values in a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _as_vector(context, builder, values[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, values), align=8)

    return (types.void(array, types.intp, value), lower) if _holds_lanes(array) else None


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest bit set in a mask that is not 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), lower
