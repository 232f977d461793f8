import inspect

import pandas as pd
import pytest

from tests.support import fake_cudf

pytestmark = pytest.mark.rapids


def parameters(function):
    return {name: each.kind for name, each in inspect.signature(function).parameters.items()}


def is_offered(ours, theirs):
    """By the same names, and those passed by position in the same places."""
    ours, theirs = parameters(ours), parameters(theirs)
    by_position = [name for name in ours if ours[name] is not inspect.Parameter.KEYWORD_ONLY]
    return set(ours) <= set(theirs) and list(theirs)[: len(by_position)] == by_position


@pytest.mark.parametrize("name", vars(fake_cudf.cudf))
def test_offers_only_what_the_real_wheel_has(name):
    import cudf

    ours, theirs = getattr(fake_cudf.cudf, name), getattr(cudf, name)
    if inspect.isfunction(ours):
        assert is_offered(ours, theirs)
    for member in (each for each in dir(ours) if not each.startswith("_")):
        found, real = getattr(ours, member), getattr(theirs, member)
        assert inspect.isfunction(found) == inspect.isfunction(real), member
        assert not inspect.isfunction(found) or is_offered(found, real), member


def test_its_accessors_and_types_are_the_real_ones():
    import cudf
    from cudf.core.accessors.categorical import CategoricalAccessor
    from cudf.core.series import DatetimeProperties

    times = fake_cudf.Series(pd.to_datetime(["2020-01-01"]))
    assert (
        list(parameters(times.dt.tz_convert)) == list(parameters(DatetimeProperties.tz_convert))[1:]
    )
    assert isinstance(CategoricalAccessor.codes, property)
    assert cudf.CategoricalDtype().kind == fake_cudf.CategoricalDtype.kind
    for text in ("str", object):
        assert cudf.dtype(text).kind == fake_cudf.Series(pd.Series(["a"], dtype=text)).dtype.kind
