"""Running a job on a Dask cluster. Importing this package imports `distributed`."""

from importlib.util import find_spec

if find_spec("distributed") is None:
    raise ImportError("client= needs Dask. Install it with: pip install 'gpuvar[dask]'")

from gpuvar.execution.cluster.runner import ClusterRunner
from gpuvar.execution.cluster.table import read_on_workers
from gpuvar.execution.cluster.workers import select_cluster_engine

__all__ = ["ClusterRunner", "read_on_workers", "select_cluster_engine"]
