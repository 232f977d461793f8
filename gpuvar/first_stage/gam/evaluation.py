"""Splines that are evaluated together, by the kernel of the side that the points are on."""

from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuvar.arrays import Array, move_all, namespace
from gpuvar.engines import device
from gpuvar.execution.once import Once
from gpuvar.execution.protocol import Functional
from gpuvar.first_stage.gam import cpu_kernel, cuda_kernel
from gpuvar.first_stage.gam.spline import Spline
from gpuvar.first_stage.gam.tables import Tables, basis_rows, tabulate

HOST_TILE_CELLS = 1 << 18
FEWEST_IN_A_TILE = 256


class _Resident(NamedTuple):
    tables: Tables
    error_roots: list[Array]


class Splines:
    """Their tables are made on first use, and go to each GPU once. A pickle leaves them out."""

    def __init__(self, splines: Iterable[Spline]) -> None:
        self._splines = tuple(splines)
        self._rows = basis_rows(self._splines)
        self._on_host: Once[_Resident] = Once()
        self._on_devices: dict[tuple[ModuleType, int], Once[_Resident]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Splines, (self._splines,)

    def __iter__(self) -> Iterator[Spline]:
        return iter(self._splines)

    def __len__(self) -> int:
        return len(self._splines)

    def values(self, points: Array) -> Array:
        """(splines, points)."""
        return self._evaluated(points, with_basis=False)

    def with_functions(self, points: Array) -> tuple[Array, Array]:
        """The values, and the (functions, points) that the coefficients multiply."""
        both = self._evaluated(points, with_basis=True)
        return both[: len(self)], both[len(self) :]

    def tiles(self, functional: Functional) -> Iterator[tuple[Array, Iterator[Array]]]:
        """For runs of items: the (splines, items) values, and each spline's E, where E'E is the
        items' covariance. The functional is linear, so each function can stand in for a tree."""
        xp = namespace(functional.rows)
        roots, size = self._resident(xp).error_roots, tile_size(xp, self._rows[-1].stop)

        def functions(at: int, part: slice) -> Array:
            return self._evaluated(functional.points(at, part), with_basis=True)[:, :, None]

        def errors(tile: Array) -> Iterator[Array]:
            return (root.T @ tile[rows] for root, rows in zip(roots, self._rows, strict=True))

        for outputs in functional.tiles(functions, lambda count: runs(count, size)):
            tile = xp.ascontiguousarray(outputs[:, :, 0])
            yield tile[: len(self)].copy(), errors(tile)  # A view would keep the whole tile.

    def _evaluated(self, points: Array, with_basis: bool) -> Array:
        xp = namespace(points)
        tables = self._resident(xp).tables
        n_rows, n_terms = (self._rows[-1].stop, len(tables.terms)) if with_basis else (len(self), 0)
        out = xp.empty((n_rows, len(points)), np.float64)
        (cpu_kernel if xp is np else cuda_kernel).evaluate(tables, points, n_terms, out)
        return out

    def _resident(self, xp: ModuleType) -> _Resident:
        on_host = self._on_host.get(
            lambda: _Resident(tabulate(self._splines), [each.error_root for each in self])
        )

        def upload() -> _Resident:
            uploaded: _Resident = move_all(on_host, xp)
            # A later call may be on another stream.
            xp.cuda.get_current_stream().synchronize()
            return uploaded

        if xp is np:
            return on_host
        return self._on_devices.setdefault((xp, xp.cuda.Device().id), Once()).get(upload)


def tile_size(xp: ModuleType, cells_per_point: int) -> int:
    cells = HOST_TILE_CELLS if xp is np else device.tile_cells()
    return max(FEWEST_IN_A_TILE, cells // cells_per_point)


def runs(count: int, size: int) -> list[slice]:
    return [slice(at, at + size) for at in range(0, count, size)]
