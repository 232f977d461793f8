"""scikit-learn's own checks, on the smallest estimators that rely on this package for input."""

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

from gpuvar.data import check_labels, check_response, check_weights, learn_schema


class Constant(BaseEstimator):
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def read(self, X, sample_weight):
        self.schema_, matrix = learn_schema(X)
        self.n_features_in_ = matrix.shape[1]
        return len(matrix), check_weights(sample_weight, len(matrix))

    def count_rows(self, X):
        check_is_fitted(self)
        return len(self.schema_.encode(X, type(self).__name__))


class Mean(RegressorMixin, Constant):
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = tags.target_tags.multi_output = True
        return tags

    def fit(self, X, y, sample_weight=None):
        n_rows, weights = self.read(X, sample_weight)
        response = check_response(y, n_rows)
        mean = np.average(response.values, axis=0, weights=weights)
        self.mean_ = mean[0] if len(mean) == 1 else mean
        return self

    def predict(self, X):
        return np.array([self.mean_ for _ in range(self.count_rows(X))])


class Mode(ClassifierMixin, Constant):
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True
        return tags

    def fit(self, X, y, sample_weight=None):
        n_rows, weights = self.read(X, sample_weight)
        self.classes_, codes = check_labels(y, n_rows)
        self.mode_ = np.bincount(codes, weights).argmax()
        return self

    def predict(self, X):
        n_rows = self.count_rows(X)
        return self.classes_[np.full(n_rows, self.mode_)]


@parametrize_with_checks([Mean(), Mode()])
def test_scikit_learn_accepts_the_validation(estimator, check):
    check(estimator)
