import inspect
import itertools
import re
import sys
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from distributed import LocalCluster

from gpuvar import MatchedCausalForest, MatchedSurvivalForest, doctor
from gpuvar.arrays import namespace
from gpuvar.cli import main
from gpuvar.doctor import bench, checks, compare, jobs, leaks, paths, stages
from gpuvar.doctor.report import WrongResultError
from gpuvar.engines.cuda import check
from gpuvar.engines.recycler import Recycler
from gpuvar.intervals import Intervals
from gpuvar.trees.leaves import Leaves
from tests.support import fake_cudf, fake_cupy, fake_rmm, host_cuda
from tests.support.fake_cupy_engines import CpuEngineOnTheTestDouble, setting
from tests.support.patches import limit_rows


class Exact(CpuEngineOnTheTestDouble):
    name = "cuda"


class Biased(Exact):
    def scorer(self, block, layout):
        score = super().scorer(block, layout)
        return lambda points: score(points) + 2.0


def workers_in_this_process(**options):
    return LocalCluster(n_workers=2, processes=False, protocol="tcp", memory_limit=0, **options)


@pytest.fixture
def small_jobs(monkeypatch):
    """With the CPU engine in place of the kernels, and test doubles for cuDF and dask-cuda."""
    for name, value in {"N_ROWS": 200, "N_TREES": 8, "N_POINTS": 20}.items():
        monkeypatch.setattr(jobs, name, value)
    monkeypatch.setattr(paths, "CLUSTER_TREES", 60)
    monkeypatch.setattr("gpuvar.ensemble.pilot.CHEAP_ROWS", 0)
    monkeypatch.setattr(check, "problem_in", lambda trial: None)
    monkeypatch.setattr(check, "self_check", lambda: None)
    monkeypatch.setattr("gpuvar.engines.cuda.engine.CudaEngine", Exact)
    monkeypatch.setitem(
        sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=workers_in_this_process)
    )


@pytest.fixture
def double(small_jobs):
    with setting("cpu-engine-on-the-test-double") as gpu:
        yield gpu


def report(capsys):
    """The exit status, each check's verdict, and the text."""
    status, text = doctor.run_doctor(), capsys.readouterr().out
    results = [line for line in text.split("\n\n")[1].splitlines() if not line.startswith(" ")]
    names = (line[14:].split(":")[0].split(" (")[0] for line in results)
    return (
        status,
        {name: line[:14].strip() for name, line in zip(names, results, strict=True)},
        text,
    )


def report_on(capsys, *beginnings):
    """Of the checks whose names begin so."""
    chosen = [each for each in checks.all_checks() if each.name.startswith(beginnings)]
    with mock.patch.object(doctor, "all_checks", return_value=chosen):
        return report(capsys)


def test_without_a_gpu(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    status, _, text = report(capsys)
    assert status == 0
    assert f"numpy         {np.__version__}\n" in text
    assert "GPU           none: cupy is not installed\n" in text


@pytest.mark.emulated
def test_every_path_that_is_installed_is_tried(small_jobs, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cuml", None)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    with (
        setting("cpu-engine-on-the-test-double") as gpu,
        fake_cudf.installed(),
        fake_rmm.installed(),
    ):
        gpu.device_count = 2
        status, verdicts, text = report(capsys)
    assert status == 0, text
    assert len(verdicts) == len(list(checks.all_checks()))
    others = {name: verdict for name, verdict in verdicts.items() if verdict != "ok"}
    assert others == {"cuml engine": "skipped", "cuml engine, 300 outputs": "skipped"}
    assert "GPU 1         Test double, compute capability 8.0, 16.0 GiB\n" in text
    assert "CUDA_VISIBLE_DEVICES=0,1" in text
    assert ": 2 workers\n" in text


@pytest.mark.rapids
def test_the_cuml_engine_is_tried(small_jobs, monkeypatch, capsys):
    monkeypatch.setattr(jobs, "N_TREES", 60)
    with setting("cuml-without-a-gpu"):
        status, verdicts, text = report_on(capsys, "cuml", "LocalCUDACluster")
    assert status == 0, text
    assert verdicts["cuml engine"] == verdicts["cuml engine, 300 outputs"] == "ok"
    assert verdicts["LocalCUDACluster"] == "skipped"


@pytest.mark.rapids
def test_dask_cuda_takes_the_options_of_a_local_cluster():
    from dask_cuda import LocalCUDACluster

    assert issubclass(LocalCUDACluster, LocalCluster)
    assert "kwargs" in inspect.signature(LocalCUDACluster).parameters


@pytest.mark.emulated
def test_wrong_numbers_and_errors_are_reported(double, monkeypatch, capsys):
    monkeypatch.setattr("gpuvar.engines.cuda.engine.CudaEngine", Biased)
    monkeypatch.setitem(sys.modules, "cudf", fake_cudf.cudf)
    monkeypatch.delattr(fake_cudf.cudf, "from_pandas")
    wrong = "cuda", "honest", "a second stream", "row", "prediction", "debias", "class", "causal"
    status, verdicts, text = report_on(capsys, *wrong, "cuDF")
    assert status == 1
    assert verdicts.pop("cuDF input") == "FAILED"
    assert list(verdicts.values()) == ["WRONG"] * len(wrong), text
    assert "AttributeError" in text
    assert " in doctor/paths.py:" in text
    assert "9 failed" in text


def test_float32_extremes_in_leaves_are_caught(double, monkeypatch, capsys):
    def extremes(self, values):
        xp = namespace(values)
        return self._fold(xp.minimum, values, np.inf), self._fold(xp.maximum, values, -np.inf)

    def saturating(self, values):  # As a GPU converts floats, where the test double refuses.
        return total(self, namespace(values).clip(values, -(2.0**62), 2.0**62))

    total = Leaves._total
    monkeypatch.setattr(Leaves, "_extremes", extremes)
    monkeypatch.setattr(Leaves, "_total", saturating)
    _, verdicts, text = report_on(capsys, "y ")
    assert list(verdicts.values()) == ["WRONG"] * 4, text


@pytest.mark.parametrize(("centre", "unit"), [(0.0, 1.0), (1.7e9, 1.0), (0.0, 1e-40)])
@pytest.mark.parametrize("factor", [0.0, 1.001, np.nan])
def test_wrong_widths_around_right_estimates_are_caught(centre, unit, factor):
    def intervals(half):
        estimate = centre + unit * np.arange(5.0)
        return Intervals(estimate, np.full(5, half), estimate - half, estimate + half, 0.95)

    with pytest.raises(WrongResultError, match=r"^widths are off"):
        compare.require_same_intervals(intervals(factor * unit), intervals(unit))


@pytest.mark.parametrize("field", ["estimate", "upper"])
def test_a_curve_that_rises_by_one_bit_is_caught(double, monkeypatch, capsys, field):
    predict = MatchedSurvivalForest.predict_survival

    def rising(self, X, **options):
        curves = predict(self, X, **options)
        values = fake_cupy.buffer(getattr(curves, field))
        values[0, -1] = np.nextafter(values[0, -2], 2)
        return curves

    monkeypatch.setattr(MatchedSurvivalForest, "predict_survival", rising)
    _, verdicts, text = report_on(capsys, "survival")
    assert list(verdicts.values()) == ["WRONG"]
    assert "1 of 20 curves rise" in text


def test_a_wrong_average_effect_is_caught(double, monkeypatch, capsys):
    average = MatchedCausalForest.average_effect

    def shifted(self):
        found = average(self)
        return replace(found, estimate=found.estimate + 1e-3 * (self.engine_ == "cuda"))

    monkeypatch.setattr(MatchedCausalForest, "average_effect", shifted)
    assert list(report_on(capsys, "causal")[1].values()) == ["WRONG"]


def test_arrays_left_in_cupys_pool_are_caught(double, monkeypatch, capsys):
    kept, prepare = [], Exact.prepare

    def hoarding(self, training, *others):
        kept.append(training.features)
        return prepare(self, training, *others)

    monkeypatch.setattr(Exact, "prepare", hoarding)
    _, verdicts, text = report_on(capsys, "leaks in CuPy")
    assert list(verdicts.values()) == ["WRONG"]
    assert "bytes are held after 3 models were dropped" in text


def test_blocks_that_never_return_to_rmm_are_caught(double, monkeypatch, capsys):
    kept = []
    monkeypatch.setattr(Recycler, "close", lambda self: kept.append(self))
    with fake_cudf.installed(), fake_rmm.installed():
        _, verdicts, _ = report_on(capsys, "leaks in RMM")
    assert verdicts == {"leaks in RMM": "WRONG"}


@pytest.mark.filterwarnings("ignore:.*too few")
def test_rmm_does_not_pass_unused(double, monkeypatch):
    monkeypatch.setattr(leaks, "OPTIONS", ({},))
    with fake_rmm.installed():
        fake_cupy.cupy.cuda.set_allocator(double.default_pool.malloc)
        with pytest.raises(RuntimeError, match="nothing was measured"):
            leaks.in_rmm()


@pytest.fixture
def small_bench(small_jobs, monkeypatch):
    """Each reading of its clock is a second later. Gives the readings and waits, in order."""
    events, ticks = [], itertools.count()
    sizes = {"N_ROWS": 200, "N_FEATURES": 5, "TREE_ROWS": 50, "N_POINTS": 20, "TREE_COUNTS": (4, 8)}
    for name, value in sizes.items():
        monkeypatch.setattr(bench, name, value)
    monkeypatch.setattr(bench, "perf_counter", lambda: events.append("clock") or next(ticks))
    monkeypatch.setattr(bench, "GPU_ENGINES", {"cuda": (), "cuml": ()})
    monkeypatch.setattr(doctor, "all_checks", list)
    monkeypatch.setattr(bench, "by_stage", lambda *_: {"tuning": 1.5, "forest": 1.0})
    monkeypatch.setattr(
        fake_cupy.Device, "synchronize", lambda self: events.append("wait"), raising=False
    )
    return events


def test_bench_without_a_gpu(small_bench, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert doctor.run_doctor(bench=True) == 0
    text = capsys.readouterr().out
    assert "cpu               8 trees: fit   1.00 s, intervals  1.000 s\n" in text
    assert "only the CPU was timed" in text


def test_a_small_bench_times_the_recommended_line_by_stage(small_bench, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(bench, "by_stage", stages.by_stage)
    monkeypatch.setattr(bench, "N_ROWS", 6000)
    limit_rows(monkeypatch, GAM_SEARCH=100)
    assert main(["doctor", "--small"]) == 0
    text = capsys.readouterr().out
    assert "600 rows" in text
    seconds = dict(re.findall(r"^ +([a-zA-Z ]+?) +(\d+\.\d\d) s$", text, re.MULTILINE))
    assert {"GAM search", "refit", "tuning", "stacking", "pilot", "forest"} <= seconds.keys()
    assert f"2 intervals: {sum(map(float, seconds.values())):.2f} s" in text
    assert not stages.STAGES.handlers


def test_bench_rehearses_waits_and_keeps_to_its_time(small_bench, double, monkeypatch, capsys):
    monkeypatch.setattr(bench, "SECONDS_PER_ENGINE", 10)  # For two sizes, or one that is rehearsed.
    assert doctor.run_doctor(bench=True) == 0
    text = capsys.readouterr().out
    assert small_bench == 3 * 3 * ["clock"] + 4 * 3 * ["wait", "clock"]
    assert text.count("1.00 and 1.00 times cpu's speed") == 2
    for engine in ("cuda", "cuml"):
        assert f"ok            {engine}, 4 trees: 0.00 Monte Carlo errors" in text


@pytest.mark.parametrize(
    ("error", "verdict", "status"), [(MemoryError, "out of memory", 0), (OSError, "FAILED", 1)]
)
def test_bench_outlives_an_engine(small_bench, double, monkeypatch, capsys, error, verdict, status):
    run = bench._run

    def failing(engine, table, n_trees):
        if (engine, n_trees) == ("cuda", 8):
            raise error("no luck")
        return run(engine, table, n_trees)

    monkeypatch.setattr(bench, "_run", failing)
    assert doctor.run_doctor(bench=True) == status
    text = capsys.readouterr().out
    assert f"{verdict:<14}cuda, 8 trees: " in text
    assert "ok            cuda, 4 trees" in text
    assert "ok            cuml, 8 trees" in text


def test_bench_reports_wrong_numbers(small_bench, double, monkeypatch, capsys):
    monkeypatch.setattr("gpuvar.engines.cuda.engine.CudaEngine", Biased)
    monkeypatch.setattr(bench, "GPU_ENGINES", {"cuda": (), "cuml": ("cuml",)})
    monkeypatch.setitem(sys.modules, "cuml", None)
    assert doctor.run_doctor(bench=True) == 1
    text = capsys.readouterr().out
    assert "WRONG         cuda, 8 trees" in text
    assert "skipped       cuml: cuml is not installed" in text


@host_cuda.needs_compiler
def test_a_tier_of_kernels_that_does_not_run_is_named(capsys):
    class NoSharedNodes(host_cuda.RawModule):
        def get_function(self, name):
            if name == "open_trunks":
                raise RuntimeError("too many resources requested for launch")
            return super().get_function(name)

    with host_cuda.small_geometry(), host_cuda.installed(NoSharedNodes):
        status, verdicts, text = report_on(capsys, "kernels, nodes of over")
    assert verdicts == {
        "kernels, nodes of over 48 rows": "ok",
        "kernels, nodes of over 70 rows": "WRONG",
    }
    assert status == 1
    assert "too many resources" in text


@pytest.mark.gpu
def test_on_hardware(capsys):
    status, verdicts, text = report(capsys)
    assert (status, verdicts["cuda engine"]) == (0, "ok"), text
