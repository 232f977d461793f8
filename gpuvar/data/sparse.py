"""Sparse matrices, which are read as the dense tables that they stand for."""

from math import prod
from typing import Any

import numpy as np
from scipy.sparse import issparse

from gpuvar.arrays import Array
from gpuvar.data.series import is_from
from gpuvar.data.values import complex_error
from gpuvar.memory import require_memory


def is_sparse(data: Any) -> bool:
    return issparse(data) or is_from(data, "cupyx.scipy.sparse", "spmatrix", "sparray")


def densified(X: Any) -> Array:
    """A new float64 array, on the device if `X` is. An entry that is not stored is zero."""
    if X.dtype.kind == "c":
        raise complex_error("X")
    if issparse(X):
        require_memory(
            8 * prod(X.shape),
            f"A sparse X of {X.shape[0]:,} rows and {X.shape[-1]:,} columns, made dense,",
            "Use fewer columns. Categories need no one-hot encoding: pass them as they are.",
        )
    return X.astype(np.float64, copy=False).toarray(order="C")
