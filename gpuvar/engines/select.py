"""Choosing an engine. GPU libraries are imported only once a GPU is worth asking for."""

from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.device import GpuUnavailableError, gpu_problem, require_gpu
from gpuvar.engines.protocol import Engine
from gpuvar.sampling.design import Design
from gpuvar.warn import warn

ENGINES = ("auto", "cpu", "cuml", "cuda")
CUML_LIBRARIES = ("cuml", "nvforest", "treelite")

# Both limits are per CPU thread, and are estimates: no GPU has been timed.
ROWS_WORTH_A_GPU = 1 << 22
"""Rows over all trees. The CPU grows fewer in about the time that CUDA takes to start."""
ROWS_WORTH_A_CUML_FIT = 1 << 15
"""Rows in one tree. On fewer, the fixed cost of a cuML fit is expected to outweigh its speed."""


def select_engine(name: str, design: Design, n_threads: int, on_device: bool) -> Engine:
    """The engine that grows `design`. `on_device` says that the table is already on a GPU."""
    if name == "auto":
        name = _fastest(design, n_threads, on_device)
    elif name == "cuml":
        require_gpu(name, *CUML_LIBRARIES)
    elif name == "cuda":
        require_gpu(name)
        if problem := _cuda_problem():
            raise GpuUnavailableError(
                f"engine='cuda' failed its check against the CPU engine on this GPU: {problem}\n"
                "Use engine='cuml' or engine='cpu', and run `gpuvar doctor` for details."
            )
    return _engine(name)


def engine_for_scoring(name: str) -> Engine:
    """The engine that scores a loaded model which `name` grew: the same if it works here."""
    if name == "cuml" and not gpu_problem(*CUML_LIBRARIES):
        return _engine(name)
    if name == "cuda" and not gpu_problem() and not _cuda_problem():
        return _engine(name)
    return CpuEngine()


def _fastest(design: Design, n_threads: int, on_device: bool) -> str:
    large = design.n_trees * design.k >= ROWS_WORTH_A_GPU * n_threads
    if not (large or on_device) or gpu_problem():
        return "cpu"
    problem = _cuda_problem()
    if problem is None:
        return "cuda"
    large_trees = design.k >= ROWS_WORTH_A_CUML_FIT * n_threads
    fallback = "cuml" if large_trees and not gpu_problem(*CUML_LIBRARIES) else "cpu"
    warn(
        f"Using engine={fallback!r}, because the CUDA engine failed its check against the CPU "
        f"engine on this GPU: {problem}"
    )
    return fallback


def _cuda_problem() -> str | None:
    from gpuvar.engines.cuda.check import self_check

    return self_check()


def _engine(name: str) -> Engine:
    if name == "cuml":
        from gpuvar.engines.cuml.engine import CumlEngine

        return CumlEngine()
    if name == "cuda":
        from gpuvar.engines.cuda.engine import CudaEngine

        return CudaEngine()
    return CpuEngine()
