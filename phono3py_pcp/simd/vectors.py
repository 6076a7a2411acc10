"""Short vectors for numba kernels.

The loops of the kernels are too short for LLVM to vectorise on its own, so they are written
on explicit vectors. These map to LLVM's portable vector types: each processor gets its own
instructions. Vectors take `+ - * /`, `< >=` and `&`, with a scalar on either side.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from phono3py_pcp.simd.cache import compile_cached

LANES = 8
CACHE_LINE = 64  # bytes
Vector = Any
_LN2 = math.log(2)

# Kernels allocate nothing, so they go without numba's reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "_nrt": False}
kernel: Callable[..., Any] = partial(compile_cached, nogil=True, **_OPTIONS)
inline: Callable[..., Any] = partial(
    numba.njit, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
)
INLINE_OPTIONS = {"forceinline": True, **_OPTIONS}


def padded(length: int) -> int:
    """Round a length up to whole vectors."""
    return -(-length // LANES) * LANES


class VectorType(types.Type):
    """The numba type of a vector."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, value: Any, lanes: Sequence[int]) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(value, value, indices)


def _as_vectors(
    context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]
) -> list[Any]:
    """Spread the scalars among the operands over all lanes."""
    vector = _vector_among(*kinds)
    results = []
    for kind, value in zip(kinds, values, strict=True):
        if not isinstance(kind, VectorType):
            blank = ir.Constant(context.get_value_type(vector), None)
            scalar = context.cast(builder, value, kind, vector.dtype)
            first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
            value = _shuffle(builder, first, [0] * vector.lanes)
        results.append(value)
    return results


def _vector_among(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _define(function: Any, emit: Callable[..., Any], *, compares: bool = False) -> None:
    """Let a binary function work lane by lane."""

    def typer(left, right):  # type: ignore[no-untyped-def]  # numba rejects annotations here
        vector = _vector_among(left, right)
        return VectorType(types.boolean, vector.lanes) if vector and compares else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature.args, values))

    type_callable(function)(lambda context: typer)
    for kinds in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str, builder: Any, left: Any, right: Any) -> Any:
    if isinstance(left.type.element, ir.IntType):
        return getattr(builder, name)(left, right)
    return getattr(builder, "f" + name)(left, right, flags=("contract", "nsz"))


for _name, _symbol in ("add", "add"), ("sub", "sub"), ("mul", "mul"), ("div", "truediv"):
    _define(getattr(operator, _symbol), partial(_arithmetic, _name))
    _define(getattr(operator, "i" + _symbol), partial(_arithmetic, _name))
_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
_define(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), compares=True)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    """Point at `array[index]`, the first two arguments, as at a vector."""
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
    else:
        parts = zip([values[1]], [index_type], strict=True)
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    array = context.make_array(array_type)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        vector = VectorType(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = _address(context, builder, signature, values, vector)
            return builder.load(pointer, align=4, typ=context.get_value_type(vector))

        return (vector(array, index), emit) if array.layout == "C" else None

    return load


# load(array, index) reads the numbers from `array[index]` on; no bounds are checked.
load = _loader(LANES)
load_double_width = _loader(2 * LANES)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=4)

    matches = array.layout == "C" and array.dtype == vector.dtype
    return (types.none(array, index, vector), emit) if matches else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring the cache line of `array[index]` in. Any index is harmless."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(context, builder, signature, values, types.uint8)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, word(0), word(3), word(1)])  # read, keep, data

    return types.none(array, index), emit


@intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Return a vector of zeros with the dtype of an array."""
    vector = VectorType(array.dtype)
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Choose lane by lane; one of the two choices may be a scalar."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(
            values[0], *_as_vectors(context, builder, (chosen, other), values[1:])
        )

    return _vector_among(chosen, other)(mask, chosen, other), emit


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """Return a comparison as an integer, lane 0 in the lowest bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def count_bits(typing: Any, number: Any) -> Any:
    """Return the number of ones in an integer."""
    return number(number), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, width = values[0], vector.lanes // 2
        while width:
            halves = (_shuffle(builder, value, range(at, at + width)) for at in (0, width))
            value, width = builder.fadd(*halves), width // 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    """Return the root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, name = values[0].type, f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, values)

    return vector(vector), emit


@intrinsic
def _split_exponent(typing: Any, vector: Any) -> Any:
    """Return 2^k and x - k of float32 lanes x in (-126, 0], with k the nearest whole number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats, words = values[0].type, ir.VectorType(ir.IntType(32), vector.lanes)
        whole = builder.fptosi(builder.fsub(values[0], floats([0.5] * vector.lanes)), words)
        biased = builder.add(whole, words([127] * vector.lanes))
        power = builder.bitcast(builder.shl(biased, words([23] * vector.lanes)), floats)
        rest = builder.fsub(values[0], builder.sitofp(whole, floats))
        return context.make_tuple(builder, signature.return_type, [power, rest])

    return (types.UniTuple(vector, 2)(vector), emit) if vector.dtype == types.float32 else None


@intrinsic
def keep_loops_rolled(typing: Any) -> Any:
    """Stop LLVM from unrolling the calling function's loops, which run only a few times."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")

    return types.none(), emit


def shuffler(lanes: Sequence[int]) -> Any:
    """Return a function that makes a vector of the given lanes of another."""

    @intrinsic
    def shuffle(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], [int(lane) for lane in lanes])

        return VectorType(vector.dtype, len(lanes))(vector), emit

    return shuffle


@inline
def minimum(left: Vector, right: Vector) -> Vector:
    """Return the smaller of each pair of lanes."""
    return where(left < right, left, right)


@inline
def maximum(left: Vector, right: Vector) -> Vector:
    """Return the larger of each pair of lanes."""
    return where(right < left, left, right)


@inline
def exp2(x: Vector) -> Vector:
    """Return 2^x of float32 lanes in (-126, 0], to 2e-7."""
    power, rest = _split_exponent(x)
    series = rest * (_LN2**6 / 720) + _LN2**5 / 120
    series = (series * rest + _LN2**4 / 24) * rest + _LN2**3 / 6
    return (((series * rest + _LN2**2 / 2) * rest + _LN2) * rest + 1.0) * power
