"""The checks, in the order in which they run."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from gpuvar.doctor import forests, leaks, paths
from gpuvar.engines.cuda import check
from gpuvar.engines.device import cupy
from gpuvar.engines.select import CUML_LIBRARIES


class Check(NamedTuple):
    name: str
    run: Callable[[], str | None]
    """Returns what it has to say beyond having passed."""
    libraries: tuple[str, ...] = ()
    n_gpus: int = 1


def all_checks() -> Iterator[Check]:
    """Those that import RAPIDS come last, because that replaces CuPy's allocator."""
    for trial in check.trials():
        yield Check(f"kernels, {trial.name}", partial(paths.kernels, trial))
    yield Check("cuda engine", partial(paths.agreement, "cuda"))
    yield Check("honest weighted trees, in one pass", paths.one_pass)
    for name, scale in forests.SCALES.items():
        yield Check(f"y {name}, honest", partial(forests.regression, *scale, honest=True))
        yield Check(f"y {name}, weighted", partial(forests.regression, *scale, weighted=True))
    yield Check("row weights", partial(forests.regression, weighted=True))
    yield Check("prediction intervals", partial(forests.regression, interval="prediction"))
    yield Check("debias", forests.debias)
    yield Check("tune and debias on a large table", forests.recommended_line)
    yield Check("quantiles", forests.quantiles)
    yield Check("classifier with class weights", forests.classifier)
    yield Check("survival with simultaneous bands", forests.survival)
    yield Check("causal with its average effect", forests.causal)
    yield Check("leaks in CuPy's pool", leaks.in_cupy_pool)
    yield Check("a second stream", lambda: paths.within(cupy().cuda.Stream(non_blocking=True)))
    yield Check("a second GPU", lambda: paths.within(cupy().cuda.Device(1)), n_gpus=2)
    yield Check("cuDF input", paths.cudf_input, ("cudf",))
    yield Check("leaks in RMM", leaks.in_rmm, ("cudf", "rmm"))
    yield Check("cuml engine", partial(paths.agreement, "cuml"), CUML_LIBRARIES)
    yield Check(f"cuml engine, {paths.MANY_OUTPUTS} outputs", paths.many_outputs, CUML_LIBRARIES)
    yield Check("LocalCUDACluster", paths.cluster, ("dask_cuda",), n_gpus=2)
