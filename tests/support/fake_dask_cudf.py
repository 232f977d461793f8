"""Test doubles for dask-cudf's `read_parquet` and dask-cuda's cluster, on the one for cuDF."""

import sys
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import pytest
from distributed import LocalCluster

from tests.support import fake_cudf


class Collection:
    """A Dask frame or series of pandas, whose partitions turn into cuDF's when they are read."""

    def __init__(self, on_host):
        self._on_host = on_host
        self._meta = fake_cudf.from_pandas(on_host._meta)
        self.ndim = on_host.ndim
        self.divisions, self.known_divisions = on_host.divisions, on_host.known_divisions

    def __dask_graph__(self):
        raise AssertionError("The table is being computed whole.")

    def __getitem__(self, key):
        return Collection(self._on_host[key])

    def to_delayed(self, optimize_graph=True):
        upload = dask.delayed(fake_cudf.from_pandas, pure=True)
        return list(map(upload, self._on_host.to_delayed(optimize_graph)))


def read_parquet(path, *, columns=None, blocksize="default"):
    return Collection(dd.read_parquet(path, columns=columns, blocksize=blocksize))


def LocalCUDACluster(*, host, dashboard_address):
    """Its worker is in this process, so that it sees the test doubles."""
    return LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host=host,
        dashboard_address=dashboard_address,
        memory_limit=0,
    )


@contextmanager
def installed():
    modules = {
        "dask_cuda": SimpleNamespace(LocalCUDACluster=LocalCUDACluster),
        "dask_cudf": SimpleNamespace(read_parquet=read_parquet),
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, module in modules.items():
            patch.setitem(sys.modules, name, module)
        yield
