"""Evaluating splines on a GPU. It needs CuPy alone, whichever engine grew the trees."""

import numpy as np

from gpuvar.arrays import Array, namespace, to_device
from gpuvar.engines.cuda.kernels import Program, launch_over
from gpuvar.first_stage.gam.tables import Tables

PROGRAM = Program("gpuvar.first_stage.gam", ("splines.cu",))


def evaluate(tables: Tables, points: Array, n_terms: int, out: Array) -> None:
    """Fills `out` with the splines' values, and the functions of the first `n_terms` terms."""
    points = to_device(points, namespace(out), np.float64, "C")
    (n_points, n_columns), n_splines = points.shape, len(tables.constants)
    counts = map(np.int32, (len(tables.grids), n_splines, len(tables.interactions), n_terms))
    arguments = tables, *counts, points, np.int64(n_points), np.int32(n_columns), out
    launch_over("evaluate_splines", (n_splines + n_terms) * n_points, *arguments, program=PROGRAM)
