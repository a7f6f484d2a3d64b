import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sim_efm import Binomial, efm
from sim_efm.sklearn import SingleIndexClassifier, SingleIndexRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def expected_failures(estimator):
    if isinstance(estimator, SingleIndexClassifier) and sklearn.__version__.startswith("1.6."):
        reason = "scikit-learn 1.6 makes its two samples binary separately, which swaps the classes"
        return {"check_sample_weight_equivalence_on_dense_data": reason}
    return {}


@parametrize_with_checks(
    [SingleIndexRegressor(), SingleIndexClassifier()],
    expected_failed_checks=expected_failures,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_is_the_same_fit_as_the_formula(df):
    x, labels = df[["x1", "x2"]], np.where(df.b, "yes", "no")
    classifier = SingleIndexClassifier().fit(x, labels, sample_weight=df.w)
    expected = efm("b ~ x1 + x2", df, Binomial(), freq_weights="w").fit()
    assert_allclose(classifier.predict_proba(x)[:, 1], expected.fittedvalues)
    assert_allclose(classifier.transform(x)[:, 0], expected.index)
    assert_allclose(classifier.coef_, expected.params)
    assert list(classifier.predict(x) == "yes") == list(expected.fittedvalues > 0.5)


def test_pipelines_and_searches(df):
    x, pipeline = df[["x1", "x2", "z"]], make_pipeline(StandardScaler(), SingleIndexRegressor())
    assert cross_val_score(pipeline, x, df.y, cv=3).min() > 0.85
    search = GridSearchCV(pipeline, {"singleindexregressor__bandwidth": [0.7, 100.0]}, cv=3).fit(
        x, df.y
    )
    assert search.best_params_ == {"singleindexregressor__bandwidth": 0.7}
    assert SingleIndexRegressor(penalty="scad").fit(x, df.y).coef_[2] == 0


def test_scikit_learns_conventions_for_awkward_calls(df):
    X, model = df[["x1", "x2"]], SingleIndexRegressor(bandwidth=1.0)
    expected = model.fit(X, df.y).predict(X)
    assert model.fit(X, df.y, sample_weight=0.5).predict(X) == pytest.approx(expected)
    with pytest.raises(ValueError, match="input_features is not equal"):
        model.get_feature_names_out(["a", "b"])
    with pytest.raises(ValueError, match="constant"):
        model.fit(X, 0 * df.y)
    with pytest.raises(NotFittedError):
        model.predict(X)
