import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sim_efm import Binomial, DataWarning, efm
from tests.data import FORMULA, survey


def assert_same_answers(first, second, terms=("x2", "g")):
    assert first.bandwidth == second.bandwidth
    assert_allclose(first.fittedvalues.sort_index(), second.fittedvalues.sort_index(), atol=1e-4)
    for term in terms:
        assert first.wald(term).statistic == pytest.approx(second.wald(term).statistic, rel=1e-3)
        assert first.qlr_test(term).statistic == pytest.approx(
            second.qlr_test(term).statistic, rel=1e-3
        )


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(-8, 8), st.integers(-8, 8), st.booleans())
def test_units_order_and_reference_level_change_nothing(seed, first, second, binary):
    df = survey(seed=seed)
    response, family = ("b", Binomial()) if binary else ("y", None)
    other = df.assign(x1=df.x1 * 10.0**first, x2=(2000 - df.x2) * 10.0**second)
    formula = f"{response} ~ C(g, Treatment('c')) + x2 + x1"
    changed = efm(formula, other.sample(frac=1, random_state=seed), family).fit()
    assert_same_answers(efm(f"{response} ~ x1 + x2 + g", df, family).fit(), changed)


def test_timestamps_and_the_units_of_the_response(df, fit):
    changed = efm(FORMULA, df.assign(x1=1.7e9 + 60 * df.x1, y=1e-7 * (df.y + 1000))).fit()
    assert_allclose(changed.fittedvalues * 1e7 - 1000, fit.fittedvalues, atol=1e-4)
    assert_allclose(changed.tvalues, fit.tvalues, rtol=1e-3)


def test_row_order_and_coding_change_nothing_on_adult(adult, adult_fit):
    shuffled = adult.sample(frac=1, random_state=0).assign(age=lambda d: 12 * d.age)
    formula = "income ~ age + C(occupation, Treatment('Sales')) + sex"
    assert_same_answers(adult_fit, efm(formula, shuffled, Binomial()).fit(), ["sex", "occupation"])


@pytest.mark.parametrize("value", [999, -1e9])
@pytest.mark.parametrize("name", ["x1", "x2"])
def test_a_wild_outlier_does_not_flatten_the_curve(df, fit, value, name):
    df.loc[0, name] = value
    with pytest.warns(DataWarning, match=f"{name} has wild values in 1 row"):
        results = efm(FORMULA, df).fit()
    assert results.converged
    assert (results.fittedvalues - fit.fittedvalues)[1:].std() < 0.05
    assert np.abs((results.params - fit.params) / fit.bse).max() < 1
