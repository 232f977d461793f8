"""What CuPy computes, on NumPy arrays, where that is not what NumPy computes.

Each imitation takes NumPy's own function first. fake_cupy_operations.py says who uses which.
"""

import math
from contextlib import suppress

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from tests.support.fake_cupy_runtime import DeviceFault

BLOCK = 512
"""Threads in a block of CuPy's scans and reductions."""
ATOMIC_TYPES = ("int32", "uint32", "uint64", "float32", "float64")
MOST_HISTOGRAM_BINS = 2**21 - 1


def same(function, *args, **kwargs):
    return function(*args, **kwargs)


def in_c_order(function, *args, **kwargs):
    return np.asarray(function(*args, **kwargs), order="C")


def _flushed(value):
    if not isinstance(value, np.ndarray | np.generic) or value.dtype != np.float32:
        return value
    subnormal = (value != 0) & (np.abs(value) < np.finfo(np.float32).tiny)
    return value * ~subnormal if subnormal.any() else value


def _is_float(*operands):
    return np.result_type(*operands).kind == "f"


def _any_order(count):
    return np.random.default_rng(count).permutation(count)


def elementwise(function, *operands, out=None):
    operands = map(_flushed, operands)
    if out is None:
        return np.asarray(_flushed(function(*operands)), order="C")
    return function(*operands, out=out)


def floor_divide(function, x, y, out=None):
    if _is_float(x, y):
        return elementwise(np.floor, np.divide(x, y), out=out)
    return elementwise(function, x, y, out=out)


def remainder(function, x, y, out=None):
    if _is_float(x, y):
        return elementwise(np.subtract, x, np.floor(x / y) * y, out=out)
    return elementwise(function, x, y, out=out)


def astype(function, a, dtype, **options):
    dtype = np.dtype(dtype)
    if a.dtype.kind == "f" and dtype.kind in "iu" and a.size:
        limits = np.iinfo(dtype)
        if not limits.min <= np.trunc(a.min()).item() <= np.trunc(a.max()).item() <= limits.max:
            raise DeviceFault(f"A GPU and a CPU differ on floats that {dtype} cannot hold")
    if dtype == a.dtype:
        return function(a, dtype, **options)
    return _flushed(function(_flushed(a), dtype, **options))


def _lanes(a, axes):
    """How many threads share the terms of one sum."""
    kept = [axis for axis in range(a.ndim) if axis not in axes]
    order = [*kept, *axes] if a.flags.c_contiguous else [*axes, *kept]
    if a.flags.forc and order == sorted(order):
        return BLOCK // 2  # CUB's own tree is not imitated, only that it is one.
    adjacent = 1
    for axis in reversed(kept):
        if a.strides[axis] != adjacent * a.itemsize:
            break
        adjacent *= a.shape[axis]
    side_by_side = max(min(adjacent, 32), BLOCK // math.prod(a.shape[axis] for axis in axes))
    return BLOCK >> (side_by_side.bit_length() - 1)


def total(function, a, axis=None, keepdims=False):
    if a.dtype.kind != "f" or not a.size:
        return in_c_order(np.sum, a, axis, keepdims=keepdims)
    axes = sorted(range(a.ndim) if axis is None else normalize_axis_tuple(axis, a.ndim))
    lanes, terms = _lanes(a, axes), np.moveaxis(a, axes, range(len(axes)))
    terms = terms.reshape(-1, *terms.shape[len(axes) :])
    sums = terms[:lanes].copy()
    for start in range(lanes, len(terms), lanes):
        sums[: len(terms) - start] += terms[start : start + lanes]
    while len(sums) > 1:
        half = 1 << ((len(sums) - 1).bit_length() - 1)
        sums[: len(sums) - half] += sums[half:]
        sums = sums[:half]
    return np.array(np.expand_dims(sums[0], axes) if keepdims else sums[0])


def mean(function, a, axis=None, keepdims=False):
    sums = total(np.sum, a if _is_float(a) else a.astype(float), axis, keepdims)
    return sums / (a.size // max(1, sums.size))


def variance(function, a, axis=None, ddof=0):
    squares = total(np.sum, np.square(a - mean(np.mean, a, axis, True), order="C"), axis)
    return squares * np.divide(1.0, max(0, a.size // max(1, squares.size) - ddof)).item()


def _scan_rows(combine, rows):
    """In place. Pairs, then pairs of pairs, are combined, and then the gaps are filled in."""
    if rows.shape[1] > BLOCK:
        starts = range(0, rows.shape[1], BLOCK)
        for start in starts:
            _scan_rows(combine, rows[:, start : start + BLOCK])
        _scan_rows(combine, rows[:, BLOCK - 1 :: BLOCK])
        for start in starts[1:]:
            rest = rows[:, start : start + BLOCK - 1]
            combine(rest, rows[:, start - 1, None], out=rest)
    elif rows.shape[1] > 1:
        odd, even = rows[:, 1::2], rows[:, 2::2]
        combine(odd, rows[:, :-1:2], out=odd)
        _scan_rows(combine, odd)
        combine(even, rows[:, 1:-1:2], out=even)


def scan(function, a, axis=None, dtype=None):
    if axis is None:
        a, axis = a.ravel(), 0
    if not a.size:
        return function(a, axis, dtype)
    dtype = function(a.flat[:1], 0, dtype).dtype
    lines = np.moveaxis(np.array(a, dtype, order="C"), axis, -1)
    rows = lines.reshape(-1, lines.shape[-1])  # As in CuPy, this copies only if it must.
    if _is_float(dtype):
        _scan_rows(np.add if function is np.cumsum else np.multiply, rows)
    else:
        rows[...] = function(rows, 1, dtype)
    return np.moveaxis(rows.reshape(lines.shape), -1, axis)


def _within_bounds(function, key, *args, **kwargs):
    try:
        return function(*args, **kwargs)
    except IndexError as error:
        if "out of bounds" in str(error) and _picks(key):
            raise DeviceFault(f"CuPy would wrap this index around, silently: {error}") from None
        raise


def _parts(key):
    return key if isinstance(key, tuple) else (key,)


def _picks(key):
    return any(isinstance(part, np.ndarray | list) for part in _parts(key))


def take(function, a, indices, axis=None):
    return np.asarray(_within_bounds(function, indices, a, indices, axis), order="C")


def get_item(function, a, key):
    if _picks(key):
        return np.asarray(_within_bounds(function, key, a, key), order="C")
    found = a[key]
    return found if isinstance(found, np.ndarray) else a[(*_parts(key), ...)]


def set_item(function, a, key, value):
    many = isinstance(value, np.ndarray) and value.size > 1
    if not _picks(key):
        target = get_item(function, a, key)
        one_copy = many and target.flags.c_contiguous and target.strides == value.strides
        if one_copy and np.may_share_memory(target, value) and _start(target) != _start(value):
            raise DeviceFault("CuPy would copy between overlapping stretches of memory")
        return function(a, key, value)
    if many and np.shares_memory(a, value):
        raise DeviceFault("CuPy would read these values while it overwrites them")
    _within_bounds(function, key, a, key, value)
    if many and not np.array_equal(found := a[key], _spread(value, found), equal_nan=True):
        # Some cell was given several values.
        cells, order = np.arange(a.size).reshape(a.shape)[key].ravel(), _any_order(found.size)
        a.flat[cells[order]] = _spread(value, found).ravel()[order]


def _start(a):
    return a.__array_interface__["data"][0]


def _spread(value, like):
    spread = np.empty_like(like)
    spread[...] = value
    return spread


def scatter(function, a, indices, b):
    ufunc = function.__self__
    if a.dtype.name not in ATOMIC_TYPES:
        raise TypeError(f"cupy.{ufunc.__name__}.at takes only {', '.join(ATOMIC_TYPES)}")
    if not (isinstance(indices, np.ndarray) and indices.ndim == 1 and indices.dtype.kind in "iu"):
        raise TypeError("The test double's `at` takes one vector of integers")
    b = np.broadcast_to(np.asarray(b).astype(a.dtype, copy=False), (len(indices), *a.shape[1:]))
    if not _is_float(a):
        _within_bounds(function, indices, a, indices, b)
    elif ufunc is np.add:
        order = _any_order(len(indices))
        _within_bounds(function, indices, a, indices[order], b[order])
    else:
        single = _flushed(a.astype(np.float32))
        extreme = np.fmax if ufunc is np.maximum else np.fmin
        _within_bounds(extreme.at, indices, single, indices, _flushed(b.astype(np.float32)))
        a[indices] = single[indices]


def bincount(function, x, minlength=0):
    counts = function(x, minlength=minlength)
    if len(counts) > MOST_HISTOGRAM_BINS:
        raise DeviceFault(f"Before CuPy 14.2, {len(counts):,} bins overflow CUB's offsets")
    return counts


def _check_comparable(a, b):
    if a.dtype.kind != b.dtype.kind and np.float64 not in (a.dtype, b.dtype):
        raise DeviceFault(f"CuPy would compare {a.dtype} with {b.dtype} by the rules of C")


def searchsorted(function, a, v, side="left"):
    _check_comparable(a, v)
    return function(a, v, side)


def isin(function, element, test_elements):
    _check_comparable(element, test_elements)
    return in_c_order(function, element, test_elements)


def interp(function, x, xp, fp):
    if not x.flags.c_contiguous:
        raise NotImplementedError("cupy.interp needs x in C order")
    return function(x, xp, fp)


def repeat(function, a, repeats, axis=None):
    if not isinstance(repeats, int):
        raise TypeError("The test double repeats by a Python int only")
    return in_c_order(function, a, repeats, axis)


def argsort(function, a, axis=-1):
    return np.moveaxis(in_c_order(function, np.moveaxis(a, axis, -1), kind="stable"), -1, axis)


def partition(function, a, kth, axis=-1):
    if not isinstance(kth, int):
        raise TypeError("cupy.partition takes a Python int, not a NumPy one")
    if np.isnan(a).any():
        raise DeviceFault("CuPy's partition kernel has no order for NaN")
    lines = np.moveaxis(np.sort(a, axis), axis, 0)
    kth = range(len(lines))[kth]
    mixed = np.concatenate([lines[:kth][::-1], lines[kth, None], lines[kth + 1 :][::-1]])
    return np.ascontiguousarray(np.moveaxis(mixed, 0, axis))


def matmul(function, a, b):
    inner = max(0, b.ndim - 2)
    if a.shape[-1] != b.shape[inner]:
        raise ValueError(f"Shapes {a.shape} and {b.shape} are not aligned")
    order = np.random.default_rng(a.shape + b.shape).permutation(a.shape[-1])
    return in_c_order(function, a.take(order, -1), b.take(order, inner))


def eigh(function, a):
    valid = np.isfinite(np.tril(a)).all(axis=(-2, -1))[..., None, None]
    values, vectors = function(np.where(valid, a, 0))
    vectors[..., ::2] *= -1
    return values, np.ascontiguousarray(vectors.swapaxes(-2, -1)).swapaxes(-2, -1)


def cholesky(function, a):
    factors = np.ascontiguousarray(np.tril(a), np.result_type(a, np.float32))
    for at in np.ndindex(a.shape[:-2]):
        with suppress(np.linalg.LinAlgError):
            factors[at] = function(a[at])
    return factors
