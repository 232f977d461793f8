"""Compiled forms of two array steps that would otherwise cost as much as the trees."""

import numpy as np

from gpuvar.engines.cpu.compile import Pointer, advance, inlined, kernel, pointer
from gpuvar.engines.cpu.lanes import COMPARED, count_below
from gpuvar.sampling.generator import Grid, U, derive, grid_for, round_offset
from gpuvar.trees.binning import MOST_BINS, Bins

STRETCH = 1024


def shuffle(keys: np.ndarray, count: int, size: int) -> np.ndarray:
    """The same integers as `sampling.design.shuffle`."""
    out = np.empty((len(keys), count), np.int32)
    _shuffle(keys, grid_for(size), np.empty(2 * STRETCH, np.uint32), out)
    return out


@kernel
def _shuffle(keys: np.ndarray, grid: Grid, scratch: np.ndarray, out: np.ndarray) -> None:
    highs, lows = pointer(scratch), advance(pointer(scratch), STRETCH)
    for group in range(len(keys)):
        high = low = 0
        for start in range(0, out.shape[1], STRETCH):
            count = min(STRETCH, out.shape[1] - start)
            for i in range(count):
                highs[i], lows[i] = high, low
                low += 1
                if low == grid.width:
                    high, low = high + 1, 0
            _feistel(keys[group], grid, highs, lows, count)
            for i in range(count):
                while highs[i] * grid.width + lows[i] >= grid.size:
                    _feistel(keys[group], grid, advance(highs, i), advance(lows, i), 1)
                out[group, start + i] = highs[i] * grid.width + lows[i]


@inlined
def _feistel(key: int, grid: Grid, highs: Pointer, lows: Pointer, count: int) -> None:
    for step in range(grid.rounds):
        round_key = derive(key, U(step))
        target, source = (lows, highs) if step % 2 else (highs, lows)
        radix = np.uint32(grid.width if step % 2 else grid.height)
        for i in range(count):
            moved = np.uint32(target[i] + round_offset(U(source[i]), round_key, U(radix)))
            target[i] = min(moved, np.uint32(moved - radix))


def encode(features: np.ndarray, bins: Bins, codes: np.ndarray) -> None:
    """Each cell's bin, by counting the runs of bins below it, then those in the next run."""
    _encode(features, bins, bins.upper[:, COMPARED - 1 :: COMPARED].copy(), codes)


@kernel
def _encode(features: np.ndarray, bins: Bins, run_ends: np.ndarray, codes: np.ndarray) -> None:
    for row in range(features.shape[0]):
        for column in range(features.shape[1]):
            x = features[row, column]
            run = count_below(advance(pointer(run_ends), column * COMPARED), x)
            code = min(run, COMPARED - 1) * COMPARED
            code += count_below(advance(pointer(bins.upper), column * MOST_BINS + code), x)
            # Only a row of weight zero can lie beyond the last bin.
            code = min(code, MOST_BINS - 1)
            codes[row, column] = bins.missing_code[column] if np.isnan(x) else code
