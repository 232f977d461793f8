"""GPU engines on the CuPy test double.

`cuml_without_a_gpu` keeps cuML's estimator objects and input checks, Treelite and nvForest. It
replaces the device fit by a scikit-learn tree on cuML's candidate thresholds, and runs nvForest on
its CPU device. `cpu_engine_on_the_test_double` needs no RAPIDS at all. In both, the kernel
of debias=True runs on host threads.
"""

import inspect
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from sklearn import ensemble as host_forests

from gpuvar.engines import device, select
from gpuvar.engines.cpu.engine import CpuEngine
from gpuvar.engines.cuml.engine import CumlEngine
from tests.support.fake_cupy import buffer, cupy, ndarray, wrap, written
from tests.support.host_cuda import installed_for_splines

NVFOREST_SHARED_BYTES = 48 * 1024
NVFOREST_CELLS = 2**32
CUML_SETTINGS = [
    pytest.param("cuml-without-a-gpu", marks=pytest.mark.rapids),
    pytest.param("cuml-on-a-gpu", marks=[pytest.mark.rapids, pytest.mark.gpu]),
]


def setting(name):
    """A context in which engine="cuml" works. It yields the test double's device, or None."""
    return {
        "cpu-engine-on-the-test-double": cpu_engine_on_the_test_double,
        "cuml-without-a-gpu": cuml_without_a_gpu,
        "cuml-on-a-gpu": contextmanager(lambda: (yield None)),
    }[name]()


@contextmanager
def cuml_without_a_gpu():
    import nvforest
    from cuml import ensemble

    with ExitStack() as stack:
        gpu = stack.enter_context(installed_for_splines())
        for kind in (ensemble.RandomForestRegressor, ensemble.RandomForestClassifier):
            assert list(inspect.signature(kind.fit).parameters) == [
                "self",
                "X",
                "y",
                "sample_weight",
            ]
            stack.enter_context(mock.patch.object(kind, "fit", _fit_on_the_host))
        load = nvforest.load_from_treelite_model

        def load_on_the_host(model, *, device, **options):
            assert device == "gpu"
            return _HostForest(load(model, device="cpu", **options))

        stack.enter_context(
            mock.patch.object(nvforest, "load_from_treelite_model", load_on_the_host)
        )
        yield gpu


class _HostForest:
    def __init__(self, forest):
        self._forest = forest
        with cupy.cuda.Stream.ptds:  # Loading queues an upload there, and does not wait for it.
            self._nodes = wrap(np.zeros(1))

    def predict_per_tree(self, X):
        assert X.size <= NVFOREST_CELLS, "the offset of a row would wrap around"
        values = wrap(self._forest.predict_per_tree(buffer(X)))
        with cupy.cuda.Stream.ptds as stream:  # The stream of a RAFT handle.
            buffer(X), buffer(self._nodes)
            if values.nbytes > NVFOREST_SHARED_BYTES * len(X):
                values += 1  # It falls back on a workspace that it adds to and never clears.
            written(values)
            stream.synchronize()
        return values


def _fit_on_the_host(self, X, y, sample_weight=None):
    import treelite
    from cuml import ensemble
    from cuml.internals.validation import check_inputs, check_random_seed

    y = y.copy()  # cuML converts it with CuPy, and then reads it on the stream of a RAFT handle.
    with cupy.cuda.Stream.ptds:
        inputs = [None if each is None else buffer(each) for each in (X, y, sample_weight)]
    X, y, weights = check_inputs(
        self,
        *inputs,
        dtype=("float32", "float64"),
        sample_weight_dtype="float64",
        mem_type="host",
        reset=True,
    )
    counts = (self.min_samples_leaf, self.min_samples_split, self.n_bins, self.max_batch_size)
    assert all(type(count) is int and count > 0 for count in (*counts, self.max_depth or 1))
    assert self.n_bins <= min(1024, len(X))
    assert 0 < self.max_features <= 1

    # The candidates are quantiles of each column, and a threshold is the candidate itself.
    ranks = np.rint(np.arange(1, self.n_bins + 1) * len(X) / self.n_bins).astype(int) - 1
    quantiles = np.sort(X, axis=0)[ranks].T
    bins = np.column_stack(list(map(np.searchsorted, quantiles, X.T)))
    kind = "Classifier" if isinstance(self, ensemble.RandomForestClassifier) else "Regressor"
    forest = getattr(host_forests, f"RandomForest{kind}")(
        self.n_estimators,
        bootstrap=self.bootstrap,
        max_features=max(1, int(np.float32(self.max_features) * X.shape[1])),
        min_samples_split=self.min_samples_split,
        min_samples_leaf=self.min_samples_leaf,
        max_depth=self.max_depth,
        random_state=check_random_seed(self.random_state),
    )
    model = treelite.sklearn.import_model(forest.fit(bins, y, weights))
    for tree in map(model.get_tree_accessor, range(model.num_tree)):
        columns, thresholds = tree.get_field("split_index"), tree.get_field("threshold")
        tree.set_field("threshold", quantiles[columns, thresholds.astype(int)])
    self._treelite_model_bytes = model.serialize_bytes()
    self._nvforest_model = self.as_nvforest()  # The last step of the real fit.
    return self


def _on_host(arrays):
    found = [buffer(each) if isinstance(each, ndarray) else each for each in arrays]
    return getattr(arrays, "_make", tuple)(found)


class CpuEngineOnTheTestDouble(CpuEngine):
    """The CPU engine's trees, with points and predictions in the test double's memory."""

    name = CumlEngine.name
    can = CumlEngine.can
    xp = cupy

    def tile_cells(self):
        return device.tile_cells()

    def prepare(self, training, rules, mapper=map):
        features, response = _on_host((training.features, training.response))
        return super().prepare(
            replace(training, features=features, response=response), rules, mapper
        )

    def with_target(self, prepared, rows, target):
        return super().with_target(prepared, buffer(rows), _on_host(target))

    def subsamples(self, prepared, units, design, groups):
        runs = super().subsamples(prepared, units, design, groups)
        return [run._replace(rows=wrap(run.rows)) for run in runs]

    def grow(self, prepared, subsamples, control, paths=None):
        return super().grow(prepared, _on_host(subsamples), control)

    def locate(self, prepared, trees, subsamples):
        return wrap(super().locate(prepared, _on_host(trees), _on_host(subsamples)))

    def scorer(self, block, layout):
        score = super().scorer(block, layout)
        return lambda points: wrap(score(buffer(points)))


@contextmanager
def cpu_engine_on_the_test_double():
    with (
        installed_for_splines() as gpu,
        mock.patch.object(select, "CUML_LIBRARIES", ()),
        mock.patch("gpuvar.engines.cuml.engine.CumlEngine", CpuEngineOnTheTestDouble),
    ):
        yield gpu
