"""A counter-based generator and a keyed permutation, written once for NumPy, CuPy and Numba.

Everything is uint64 arithmetic, so any implementation gives the same integers.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from gpuvar.arrays import Array, namespace

U = np.uint64


@register_jitable
def derive(key: Array, counter: Array) -> Array:
    """Output number `counter` of the SplitMix64 stream that starts at `key`."""
    z = key + (counter + U(1)) * U(0x9E3779B97F4A7C15)
    z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return z ^ (z >> U(31))


@register_jitable
def below(bits: Array, bound: Array) -> Array:
    """Map 64 random bits to an integer in [0, bound), for bound < 2**32."""
    return ((bits >> U(32)) * bound) >> U(32)


@register_jitable
def round_offset(half: Array, round_key: Array, radix: Array) -> Array:
    """The Feistel round function. It multiplies in 32 bits, which every vector unit can do."""
    low = U(0xFFFFFFFF)
    z = (((half ^ round_key) & low) * U(0x7FEB352D)) & low
    z = ((z ^ (z >> U(15))) * U(0x846CA68B)) & low
    return (z * radix) >> U(32)


def substream(seed: int, counter: int) -> int:
    return int(derive(np.array([seed], U), np.array([counter], U))[0])


class Grid(NamedTuple):
    """The Feistel domain for permuting `size` items: the smallest near-square grid that fits."""

    size: int
    height: int
    width: int
    rounds: int


def grid_for(size: int) -> Grid:
    # An even height makes odd permutations reachable; small grids mix slowly, so get more rounds.
    height = 2 * math.ceil(math.sqrt(size) / 2)
    width = max(2, -(-size // height))
    return Grid(size, height, width, 32 if size <= 64 else 10 if size <= 4096 else 6)


def permute(keys: Array, positions: Array, size: int, inverse: bool = False) -> Array:
    """Where the permutation of range(size) named by each key sends each position.

    Returns int32 of shape (keys, positions). The cost does not depend on `size`.
    """
    xp = namespace(keys)
    grid = grid_for(size)
    result = _feistel(keys[:, None], positions.astype(U)[None, :], grid, inverse)
    flat = result.reshape(-1)
    # Cycle walking: the few values that land on the grid's spare cells go round again.
    outside = xp.flatnonzero(flat >= U(size))
    while outside.size:
        again = _feistel(keys[outside // positions.size], flat[outside], grid, inverse)
        flat[outside] = again
        outside = outside[again >= U(size)]
    return flat.reshape(result.shape).astype(np.int32)


def _feistel(keys: Array, values: Array, grid: Grid, inverse: bool) -> Array:
    xp = namespace(keys)
    radices = U(grid.height), U(grid.width)
    halves = [values // radices[1], values % radices[1]]
    round_keys = derive(keys[..., None], xp.arange(grid.rounds, dtype=U))
    for step in reversed(range(grid.rounds)) if inverse else range(grid.rounds):
        side = step % 2
        offset = round_offset(halves[1 - side], round_keys[..., step], radices[side])
        moved = halves[side] + (radices[side] - offset if inverse else offset)
        # Unsigned wrap-around makes this a remainder, without a division.
        halves[side] = xp.minimum(moved, moved - radices[side])
    return halves[0] * radices[1] + halves[1]
