"""Pointers and vector registers for Numba, whose own vectorizer gives up on tanh and on blocked products.

A vector has as many lanes as a register, or a wide one as several. Arithmetic works on vectors as on
numbers, and a number that meets a vector takes its dtype. No operation assumes that values are finite.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Pointer = Any
Vector = Any

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2]  # those that Numba compiles for
_X86, _AVX512, _AVX = (f"+{name}" in _FEATURES.split(",") for name in ("sse2", "avx512f", "avx"))
REGISTER_BYTES = 64 if _AVX512 else 32 if _AVX else 16
REGISTERS = 16 if _X86 and not _AVX512 else 32
WIDE = REGISTERS // 8  # four wide vectors of sums take half of them

_INT32, _CONTRACT = ir.IntType(32), ("contract",)


class _PointerType(types.CPointer):
    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"Pointer({dtype})"


class _VectorType(types.Type):
    def __init__(self, dtype: Any, registers: int) -> None:
        self.dtype, self.registers = dtype, registers
        self.lanes = registers * REGISTER_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype} x {self.lanes})")


register_model(_PointerType)(models.PointerModel)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _call(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    function = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function, name), args, **options)


def _suffix(kind: _VectorType) -> str:
    return f"v{kind.lanes}f{kind.dtype.bitwidth}"


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, lanes), None))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: _VectorType) -> Any:
    if isinstance(given, _VectorType):
        return value
    return _broadcast(builder, context.cast(builder, value, given, kind.dtype), kind.lanes)


def _lanewise(emit: Callable[..., Any], *functions: Any) -> None:
    """Define operators or functions for two vectors, or a vector and a number."""

    def result_type(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, _VectorType)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, signature.return_type) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda typing: result_type)
        for operands in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(function, *operands)(generate)


def at_most(x: Vector, limit: float) -> Vector:
    """Clamp x from above. It keeps a NaN, as `at_least` does."""


def at_least(x: Vector, limit: float) -> Vector: ...


def reciprocal_above(x: Vector, limit: float) -> Vector:
    """Return 1 / x, or 0 where x is not above the limit."""


def where_positive(value: Vector, x: Vector) -> Vector:
    """Return the value where x is above 0, and else 0."""


_lanewise(
    lambda code, value, x: code.select(code.fcmp_ordered(">", x, x.type(0.0)), value, x.type(0.0)), where_positive
)
_lanewise(lambda code, x, y: code.fadd(x, y, flags=_CONTRACT), operator.add, operator.iadd)
_lanewise(lambda code, x, y: code.fsub(x, y, flags=_CONTRACT), operator.sub, operator.isub)
_lanewise(lambda code, x, y: code.fmul(x, y, flags=_CONTRACT), operator.mul, operator.imul)
_lanewise(lambda code, x, y: code.fdiv(x, y), operator.truediv)
_lanewise(lambda code, x, limit: code.select(code.fcmp_ordered("<", limit, x), limit, x), at_most)
_lanewise(lambda code, x, limit: code.select(code.fcmp_ordered(">", limit, x), limit, x), at_least)
_lanewise(
    lambda code, x, limit: code.select(code.fcmp_ordered(">", x, limit), code.fdiv(x.type(1.0), x), x.type(0.0)),
    reciprocal_above,
)


@intrinsic
def pointer(typing: Any, like: Any, address: Any) -> Any:
    """Cast an address to a pointer to numbers like those of an array or another pointer."""
    kind = _PointerType(like.dtype)
    return kind(like, types.intp), lambda context, builder, _, args: builder.inttoptr(
        args[1], context.get_value_type(kind)
    )


@intrinsic
def at(typing: Any, start: Any, offset: Any) -> Any:
    return start(start, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


def _zeros(registers: int) -> Any:
    @intrinsic
    def make(typing: Any, like: Any) -> Any:
        kind = _VectorType(like.dtype, registers)
        return kind(like), lambda context, *_: ir.Constant(context.get_value_type(kind), None)

    return make


zeros, wide_zeros = _zeros(1), _zeros(WIDE)


@intrinsic
def lanes(typing: Any, vector: Any) -> Any:
    return types.intp(vector), lambda context, *_: context.get_constant(types.intp, vector.lanes)


@intrinsic
def is_single(typing: Any, like: Any) -> Any:
    """Tell whether the numbers are float32. The compiler drops the branch that is not taken."""
    return types.boolean(like), lambda context, *_: context.get_constant(types.boolean, like.dtype.bitwidth == 32)


def _whole_or_masked(builder: Any, kind: _VectorType, count: Any, whole: Any, masked: Any) -> None:
    with builder.if_else(builder.icmp_signed(">=", count, count.type(kind.lanes))) as (full, partial):
        with full:
            whole()
        with partial:
            places = ir.Constant(ir.VectorType(_INT32, kind.lanes), list(range(kind.lanes)))
            masked(builder.icmp_signed("<", places, _broadcast(builder, builder.trunc(count, _INT32), kind.lanes)))


@intrinsic
def load(typing: Any, like: Any, start: Any, count: Any) -> Any:
    """Load a vector like the first argument, of at most `count` numbers and then zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, size = context.get_value_type(like), like.dtype.bitwidth // 8
        source, result = builder.bitcast(args[1], kind.as_pointer()), cgutils.alloca_once(builder, kind)
        name = f"llvm.masked.load.{_suffix(like)}.p0"
        _whole_or_masked(
            builder, like, args[2],
            lambda: builder.store(builder.load(source, align=size), result),
            lambda mask: builder.store(_call(builder, name, kind, source, _INT32(size), mask, kind(None)), result),
        )  # fmt: skip
        return builder.load(result)

    return like(like, start, types.intp), generate


@intrinsic
def store(typing: Any, vector: Any, start: Any, count: Any) -> Any:
    """Write at most `count` of a vector's numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, size = builder.bitcast(args[1], args[0].type.as_pointer()), vector.dtype.bitwidth // 8
        name = f"llvm.masked.store.{_suffix(vector)}.p0"
        _whole_or_masked(
            builder, vector, args[2],
            lambda: builder.store(args[0], target, align=size),
            lambda mask: _call(builder, name, ir.VoidType(), args[0], target, _INT32(size), mask),
        )  # fmt: skip
        return context.get_dummy_value()

    return types.none(vector, start, types.intp), generate


@intrinsic
def swap_pairs(typing: Any, vector: Any) -> Any:
    """Swap each lane with its neighbour."""
    places = ir.Constant(ir.VectorType(_INT32, vector.lanes), [lane ^ 1 for lane in range(vector.lanes)])
    return vector(vector), lambda context, builder, _, args: builder.shuffle_vector(args[0], args[0], places)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number, name = args[0].type.element, f"llvm.vector.reduce.fadd.{_suffix(vector)}"
        return _call(builder, name, number, number(-0.0), args[0], fastmath=("reassoc",))

    return vector.dtype(vector), generate


@intrinsic
def store_totals(typing: Any, vectors: Any, start: Any, count: Any) -> Any:
    """Write the totals of the first `count` of four vectors. Summed together, they share their shuffles."""
    kind = vectors.dtype

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pick(one: Any, other: Any, places: list[int]) -> Any:
            return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INT32, len(places)), places))

        def halve(one: Any, other: Any, run: int, length: int) -> Any:
            """Add the two halves of each run of lanes, in the first `length` lanes of both vectors."""
            first = [lane for lane in range(length) if lane % run < run // 2]
            return builder.fadd(pick(one, other, first), pick(one, other, [lane + run // 2 for lane in first]))

        parts, run = cgutils.unpack_tuple(builder, args[0]), kind.lanes
        while run > 1:
            size = parts[0].type.count
            if len(parts) > 1:
                parts = [halve(one, other, run, 2 * size) for one, other in zip(parts[::2], parts[1::2], strict=True)]
            else:
                parts = [halve(parts[0], parts[0], run, size)]
            run //= 2
        sums = parts[0] if len(parts) == 1 else pick(parts[0], parts[1], [0, 1, 2, 3])
        target, size = builder.bitcast(args[1], sums.type.as_pointer()), kind.dtype.bitwidth // 8
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(4))) as (full, partial):
            with full:
                builder.store(sums, target, align=size)
            with partial, cgutils.for_range(builder, args[2]) as loop:
                builder.store(builder.extract_element(sums, loop.index), builder.gep(args[1], [loop.index]))
        return context.get_dummy_value()

    return types.none(vectors, start, types.intp), generate


@intrinsic
def twice_root(typing: Any, vector: Any) -> Any:
    """Return 2 √x for x above 0. In float32 with AVX, a Newton step on an estimate leaves the divider to other work."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        [x], kind = args, args[0].type
        if not (_AVX and vector.registers == 1 and vector.dtype.bitwidth == 32):
            root = _call(builder, f"llvm.sqrt.{_suffix(vector)}", kind, x)
            return builder.fadd(root, root)
        if _AVX512:
            inverse = _call(builder, "llvm.x86.avx512.rsqrt14.ps.512", kind, x, kind(None), ir.IntType(16)(-1))
        else:
            inverse = _call(builder, "llvm.x86.avx.rsqrt.ps.256", kind, x)
        root = builder.fmul(x, inverse)
        correction = builder.fsub(kind(3.0), builder.fmul(root, inverse, flags=_CONTRACT), flags=_CONTRACT)
        return builder.fmul(root, correction, flags=_CONTRACT)

    return vector(vector), generate


@intrinsic
def power_of_two(typing: Any, shifted: Any) -> Any:
    """Return 2 to the power of the whole number that lies in the low bits of a float's mantissa."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = shifted.dtype.bitwidth
        whole = ir.VectorType(ir.IntType(bits), shifted.lanes)
        mantissa, bias = (23, 127) if bits == 32 else (52, 1023)
        exponent = builder.shl(builder.add(builder.bitcast(args[0], whole), whole(bias)), whole(mantissa))
        return builder.bitcast(exponent, args[0].type)

    return shifted(shifted), generate


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's mode of arithmetic, and return the one before. It does nothing but on x86."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _X86:
            return args[0]
        slot = cgutils.alloca_once(builder, _INT32)
        _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))
        before = builder.load(slot)
        builder.store(args[0], slot)
        _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))
        return before

    return types.int32(types.int32), generate


# The default mode, with subnormal numbers as zeros: on those, x86 is up to a hundred times slower.
NO_SUBNORMALS = 0x9FC0
