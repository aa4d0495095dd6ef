"""`Lanes` is a SIMD vector of eight float64 or sixteen float32, which kernels use as a number.

It is an LLVM vector, which LLVM fits to whatever registers the machine has. A loop written with
it is vectorised by construction, with no reliance on the optimiser's guesses. `+ - * /` and `abs`
work lane by lane, and a plain number beside a `Lanes` stands for a copy of itself in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8
SINGLES = 2 * WIDTH  # the lanes of float32, which serve only to screen

Lanes = Any
"""This name serves annotations, since the type itself exists only in compiled code."""

intrinsic: Any = extending.intrinsic  # its annotations count the typing context as an argument

FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
WORDS = ir.VectorType(ir.IntType(64), WIDTH)
VECTORS = {types.float64: FLOATS, types.float32: ir.VectorType(ir.FloatType(), SINGLES)}


class _LanesType(types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(f"Lanes({number})")
        self.number = number


LANES = _LanesType(types.float64)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTORS[numba_type.number])


def _kind(*kinds: Any) -> Any:
    """Return the first of `kinds` that is a type of lanes, or None."""
    return next((each for each in kinds if isinstance(each, _LanesType)), None)


def repeated(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted:
        return value
    number = context.cast(builder, value, kind, wanted.number)
    return repeated(builder, number, VECTORS[wanted.number])


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = _kind(*signature.args, signature.return_type)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, wanted) for pair in pairs))

    return lower


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda _, a, b: ((result or _kind(a, b))(a, b), _lowering(emit)))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        vector = vectors[0].type
        kind = ir.FunctionType(vector, [vector] * len(vectors))
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), vectors
        )

    return emit


def _within(builder: Any, a: Any, b: Any) -> Any:
    holds = builder.fcmp_ordered("<=", _llvm("fabs")(builder, a), b)
    return builder.select(holds, FLOATS([1.0] * WIDTH), FLOATS(None))


def _at_most(builder: Any, a: Any, b: Any) -> Any:
    holds = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(a.type.count))
    return builder.zext(holds, ir.IntType(64))


def _any_bit(builder: Any, a: Any) -> Any:
    whole = ir.IntType(64 * WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(a, whole), whole(0))


def _where_same(builder: Any, a: Any, b: Any, value: Any) -> Any:
    """Compare the lanes as integers, which leaves the processor's multipliers free."""
    holds = builder.icmp_unsigned("==", builder.bitcast(a, WORDS), builder.bitcast(b, WORDS))
    return builder.select(holds, value, FLOATS(None))


def _on_bits(instruction: str) -> Callable[..., Any]:
    """Return an intrinsic that applies an integer instruction to the bits of each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = values
        words = builder.bitcast(b, WORDS) if b.type == FLOATS else repeated(builder, b, WORDS)
        result = getattr(builder, instruction)(builder.bitcast(a, WORDS), words)
        return builder.bitcast(result, FLOATS)

    return intrinsic(lambda _, a, b: (LANES(LANES, _kind(b) or types.int64), lower))


def _define_operators() -> None:
    for name, instruction in {
        "add": "fadd",
        "sub": "fsub",
        "mul": "fmul",
        "truediv": "fdiv",
    }.items():
        lower = _lowering(getattr(ir.IRBuilder, instruction))
        for function in getattr(operator, name), getattr(operator, f"i{name}"):
            type_callable(function)(lambda _: lambda a, b: _kind(a, b))
            lower_builtin(function, _LanesType, _LanesType)(lower)
            lower_builtin(function, _LanesType, types.Number)(lower)
            lower_builtin(function, types.Number, _LanesType)(lower)
    type_callable(abs)(lambda _: lambda a: _kind(a))
    lower_builtin(abs, _LanesType)(_lowering(_llvm("fabs")))


_define_operators()

splat = intrinsic(
    lambda _, a: ((_LanesType(a) if a == types.float32 else LANES)(a), _lowering(lambda _, a: a))
)
"""This puts one number in every lane."""
root = intrinsic(lambda _, a: (a(a), _lowering(_llvm("sqrt"))))
power = _binary(_llvm("pow"))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
"""This gives the larger value in each lane, and `b` where either is NaN."""
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
"""This gives the smaller value in each lane, and `b` where either is NaN."""
where_same = intrinsic(lambda _, a, b, value: (LANES(a, b, value), _lowering(_where_same)))
"""This gives `value` in the lanes where `a` and `b` have the same bits, else 0."""
within = _binary(_within)
"""This gives 1 in the lanes where `|a| <= b`, else 0."""
at_most = _binary(_at_most, types.int64)
"""This gives an integer with bit `i` set where `a <= b` in lane `i`."""
any_bit = intrinsic(lambda _, a: (types.boolean(LANES), _lowering(_any_bit)))
"""This gives whether any bit of any lane is set."""

bits_add, bits_and, bits_or, bits_xor = map(_on_bits, ("add", "and_", "or_", "xor"))
bits_left, bits_right = _on_bits("shl"), _on_bits("lshr")


def data_of(context: Any, builder: Any, signature: Any, values: Any, argument: int = 0) -> Any:
    return context.make_array(signature.args[argument])(context, builder, values[argument]).data


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = VECTORS[signature.args[0].dtype].as_pointer()
    data = builder.bitcast(data_of(context, builder, signature, values), pointer)
    return builder.gep(data, [values[1]])


def is_array_of(array: Any, *numbers: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in numbers and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the `index`th group of lanes in a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    fits = is_array_of(array, *VECTORS)
    return (_LanesType(array.dtype)(array, types.intp), lower) if fits else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the `index`th group of lanes in a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _as_vector(context, builder, values[2], value, _LanesType(array.dtype))
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return (types.void(array, types.intp, value), lower) if is_array_of(array, *VECTORS) else None
