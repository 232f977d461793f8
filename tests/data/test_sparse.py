import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from gpuvar.data import learn_schema
from tests.support.tables import fields, forest

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
DENSE = np.random.default_rng(0).poisson(0.7, (60, 3))
Y = DENSE @ [3.0, 1, 0]


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.dok_array])
@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
def test_an_entry_that_is_not_stored_is_zero(kind, dtype):
    schema, matrix = learn_schema(kind(DENSE.astype(dtype)))
    assert_array_equal(matrix, DENSE.astype(dtype))
    assert_array_equal(schema.encode(kind(DENSE[:2].astype(dtype))), matrix[:2])


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, X: model.predict_interval(X),
        lambda model, X: model.contrast(X, X[:1]),
        lambda model, X: model.partial_dependence(X, 0),
        lambda model, X: model.fit_predict_interval(X, Y, X[:3]),
    ],
)
def test_results_are_those_of_the_dense_table(ask):
    found, expected = (ask(forest(20).fit(X, Y), X) for X in (sparse.csr_array(DENSE), DENSE))
    assert_array_equal(fields(found), fields(expected))


def test_one_hot_encoding_in_a_pipeline():
    X = pd.DataFrame(DENSE).astype(str)
    found, expected = (
        make_pipeline(OneHotEncoder(sparse_output=choice), forest(20)).fit(X, Y).predict(X)
        for choice in (True, False)
    )
    assert_array_equal(found, expected)


def test_what_cannot_be_made_dense_is_refused():
    with pytest.raises(MemoryError, match="sparse X of 10,000,000 rows and 500,000 columns"):
        forest().fit(sparse.coo_array((10**7, 500_000)), Y)
    with pytest.raises(ValueError, match="Complex"):
        forest().fit(sparse.csr_array(DENSE * 1j), Y)
    with pytest.raises(ValueError, match="2-D"):
        forest().fit(sparse.coo_array(Y), Y)
    with pytest.raises(TypeError, match=r"y\.toarray"):
        forest().fit(DENSE, sparse.csr_array(DENSE))
