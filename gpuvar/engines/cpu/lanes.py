"""Vectors of eight int64 or float64 for Numba.

They are LLVM's portable vectors, so they become AVX-512, AVX2 or NEON as the processor allows.
The split search needs them because its loops are too short for the auto-vectoriser.
"""

import operator
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from gpuvar.engines.cpu.compile import intrinsic

Vector: TypeAlias = Any

WIDTH = 8
COMPARED = 16
"""Floats that `count_below` reads. Its square is the most bins that a column has."""
_INDEX = ir.IntType(32)
_EVEN = list(range(0, 2 * WIDTH, 2))
_PAIR = ir.VectorType(ir.IntType(64), 2)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


INTS, FLOATS = Lanes(types.int64), Lanes(types.float64)
_BYTES = ir.VectorType(ir.IntType(8), WIDTH)
_INTS, _FLOATS = ir.VectorType(ir.IntType(64), WIDTH), ir.VectorType(ir.DoubleType(), WIDTH)


def _emitting(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, args: build(builder, *args)


def _pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, WIDTH), lanes))


def _at(builder: Any, address: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(address, [index]), _INTS.as_pointer())


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed(">", a, b), a, b)


@intrinsic
def load(_: Any, address: Any, index: Any) -> Any:
    return INTS(address, types.int64), _emitting(lambda b, a, i: b.load(_at(b, a, i), align=8))


@intrinsic
def store(_: Any, address: Any, index: Any, value: Any) -> Any:
    def build(builder: Any, address: Any, index: Any, value: Any) -> Any:
        builder.store(value, _at(builder, address, index), align=8)
        return value

    return INTS(address, types.int64, INTS), _emitting(build)


@intrinsic
def gather_bytes(_: Any, address: Any, step: Any) -> Any:
    """Eight bytes that lie `step` apart."""

    def build(builder: Any, address: Any, step: Any) -> Any:
        vector = ir.Constant(_BYTES, None)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
            address = builder.gep(address, [step])
        return builder.zext(vector, _INTS)

    return INTS(address, types.int64), _emitting(build)


@intrinsic
def lanes_at_least(_: Any, a: Any, b: Any) -> Any:
    """Bit i is set where lane i of `a` is at least that of `b`."""

    def build(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.icmp_signed(">=", a, b), ir.IntType(WIDTH))
        return builder.zext(bits, _INTS.element)

    return types.int64(INTS, INTS), _emitting(build)


@intrinsic
def count_below(_: Any, address: Any, limit: Any) -> Any:
    """How many of the next COMPARED floats are below `limit`."""
    floats = ir.VectorType(ir.DoubleType(), COMPARED)

    def build(builder: Any, address: Any, limit: Any) -> Any:
        limits = ir.Constant(floats, None)
        for lane in range(COMPARED):
            limits = builder.insert_element(limits, limit, _INDEX(lane))
        values = builder.load(builder.bitcast(address, floats.as_pointer()), align=8)
        bits = builder.bitcast(builder.fcmp_ordered("<", values, limits), ir.IntType(COMPARED))
        return builder.zext(builder.ctpop(bits), _INTS.element)

    return types.int64(address, types.float64), _emitting(build)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit. There must be one."""
    return types.int64(types.int64), _emitting(lambda b, bits: b.cttz(bits, ir.IntType(1)(1)))


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), _emitting(lambda builder, bits: builder.ctpop(bits))


@intrinsic
def add_to_pairs(
    _: Any, pairs: Any, step: Any, indices: Any, count: Any, one: Any, other: Any
) -> Any:
    """Add (one, other) to a pair in each of `count` tables that lie `step` words apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs, step, picks, count, one, other = args
        addend = builder.insert_element(ir.Constant(_PAIR, None), one, _INDEX(0))
        addend = builder.insert_element(addend, other, _INDEX(1))
        with ExitStack() as nested:
            for table in range(len(indices)):
                wanted = builder.icmp_signed(">", count, count.type(table))
                nested.enter_context(builder.if_then(wanted, likely=True))
                index = builder.zext(builder.extract_value(picks, table), count.type)
                address = builder.gep(builder.bitcast(pairs, _PAIR.as_pointer()), [index])
                builder.store(
                    builder.add(builder.load(address, align=16), addend), address, align=16
                )
                pairs = builder.gep(pairs, [step])
        return context.get_dummy_value()

    return types.none(pairs, types.int64, indices, *[types.int64] * 3), emit


@intrinsic
def swap_pairs(_: Any, one: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = [builder.bitcast(address, _PAIR.as_pointer()) for address in args]
        pairs = [builder.load(address, align=16) for address in addresses]
        for pair, address in zip(pairs, reversed(addresses), strict=True):
            builder.store(pair, address, align=16)
        return context.get_dummy_value()

    return types.none(one, other), emit


@intrinsic
def even_lanes(_: Any, a: Any, b: Any) -> Any:
    return INTS(INTS, INTS), _emitting(lambda builder, a, b: _pick(builder, a, b, _EVEN))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    lanes, vector = (FLOATS, _FLOATS) if isinstance(value, types.Float) else (INTS, _INTS)

    def build(builder: Any, value: Any) -> Any:
        first = builder.insert_element(ir.Constant(vector, None), value, _INDEX(0))
        return _pick(builder, first, first, [0] * WIDTH)

    return lanes(lanes.dtype), _emitting(build)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return INTS(), _emitting(lambda builder: ir.Constant(_INTS, list(range(WIDTH))))


@intrinsic
def where_at_least(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.icmp_signed(">=", a, b), then, otherwise)

    return INTS(INTS, INTS, INTS, INTS), _emitting(build)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return INTS(INTS, INTS), _emitting(_larger)


def _folding(combine: Callable[..., Any]) -> Callable[..., Any]:
    def build(builder: Any, value: Any) -> Any:
        for step in (4, 2, 1):
            swapped = _pick(builder, value, value, [lane ^ step for lane in range(WIDTH)])
            value = combine(builder, value, swapped)
        return builder.extract_element(value, _INDEX(0))

    return _emitting(build)


@intrinsic
def largest_lane(_: Any, value: Any) -> Any:
    return types.int64(INTS), _folding(_larger)


@intrinsic
def to_floats(_: Any, value: Any) -> Any:
    """Of integers that are not negative, which LLVM converts on AVX2 without leaving the vector."""
    return FLOATS(INTS), _emitting(lambda builder, value: builder.uitofp(value, _FLOATS))


@intrinsic
def counts_to_floats(_: Any, value: Any) -> Any:
    """Of integers below 2**31, which every vector unit converts in one step."""
    narrow = ir.VectorType(_INDEX, WIDTH)
    return FLOATS(INTS), _emitting(lambda b, value: b.sitofp(b.trunc(value, narrow), _FLOATS))


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    return INTS(FLOATS), _emitting(lambda builder, value: builder.bitcast(value, _INTS))


def _define(operation: Callable[..., Any], instructions: dict[Lanes, str]) -> None:
    @type_callable(operation)
    def _type(context: Any) -> Any:
        return lambda a, b: a if a == b and a in instructions else None

    for lanes, name in instructions.items():
        lower_builtin(operation, lanes, lanes)(_emitting(getattr(ir.IRBuilder, name)))


_define(operator.add, {INTS: "add", FLOATS: "fadd"})
_define(operator.sub, {INTS: "sub", FLOATS: "fsub"})
_define(operator.mul, {FLOATS: "fmul"})
_define(operator.truediv, {FLOATS: "fdiv"})
_define(operator.and_, {INTS: "and_"})
_define(operator.or_, {INTS: "or_"})
_define(operator.rshift, {INTS: "ashr"})
_define(operator.lshift, {INTS: "shl"})
