"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba import extending, types

Pointer: TypeAlias = Any
"""A raw pointer in compiled code: no bounds, no negative indices and no reference count."""

intrinsic: Any = extending.intrinsic
"""Untyped, because callers do not pass the typing context that a definition takes first."""

# Kernels never allocate, so the runtime and its atomic reference counts can go.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_njit: Any = numba.njit
_jitable: Any = extending.register_jitable


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point: releases the GIL, and is cached on disk after its first compilation."""
    try:
        return _njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No cache folder is writable, as in a read-only container.
        return _njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel. Under `njit` it would be compiled anew for each constant passed to it."""
    return _jitable(forceinline=True, **_OPTIONS)(function)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of a contiguous array's first element."""
    if array.layout != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def advance(_: Any, address: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return address(address, types.int64), emit


@intrinsic
def prefetch(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        call = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        # For reading, into every level of the data cache.
        builder.call(call, [builder.bitcast(args[0], byte), flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.none(address), emit


@intrinsic
def recast(_: Any, address: Any, kind: Any) -> Any:
    """The same address, as a pointer to values of another NumPy type."""
    result = types.CPointer(kind.instance_type)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(address, kind), emit


@intrinsic
def at_address(_: Any, address: Any, kind: Any) -> Any:
    """An integer as a pointer to values of a NumPy type."""
    result = types.CPointer(kind.instance_type)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(types.int64, kind), emit


@intrinsic
def float_bits(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.int64))

    return types.int64(types.float64), emit


@intrinsic
def pointers(_: Any, arrays: Any) -> Any:
    """A named tuple of contiguous arrays, as the same named tuple of pointers."""
    if any(array.layout != "C" for array in arrays):
        return None
    members = [types.CPointer(array.dtype) for array in arrays]
    result = types.BaseTuple.from_types(members, arrays.instance_class)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = [
            context.make_array(array)(context, builder, builder.extract_value(args[0], i)).data
            for i, array in enumerate(arrays)
        ]
        return context.make_tuple(builder, result, addresses)

    return result(arrays), emit
