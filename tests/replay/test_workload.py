"""A new estimator or method must join the replay's workload. Checking that needs no RAPIDS."""

import inspect

import gpuvar
from tests.replay import workload


def test_the_workload_calls_every_public_method():
    public = [getattr(gpuvar, name) for name in gpuvar.__all__]
    estimators = [each for each in public if inspect.isclass(each) and hasattr(each, "fit")]
    assert set(estimators) == {type(workload.unfitted(name, "cpu")) for name in workload.MODELS}
    for kind in estimators:
        parameters = {"debias", "store_trees"}
        names = {name for name in dir(kind) if not name.startswith(("_", "get_", "set_"))}
        assert names - parameters <= {*workload.CALLS, *workload.CALLED_APART}
