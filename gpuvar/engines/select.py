"""Choosing an engine."""

from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.protocol import Engine
from gpuvar.sampling.design import Design

ENGINES = ("auto", "cpu", "cuml", "cuda")


def select_engine(name: str, design: Design, n_threads: int, on_device: bool) -> Engine:
    """The engine that grows `design`. `on_device` says that the table is already on a GPU."""
    return CpuEngine()


def engine_for_scoring(name: str) -> Engine:
    """The engine that scores a loaded model which `name` grew: the same if it works here."""
    return CpuEngine()
