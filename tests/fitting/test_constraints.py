"""Constraints on the shape of a curve and on the signs of its coefficients."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import sim_efm
from benchmarks.designs import respond
from sim_efm import datasets, efm
from tests.data import PAIRS, family_data

FIRST, SECOND = "y ~ x1 + x2 + x3", {"second": "x4 + x5"}


def two_indices(name="gaussian", n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.4, 1.4, (n, 6)) + rng.uniform(-0.5, 0.5, (n, 1))
    df = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5", "age"])
    eta = 1.3 * np.tanh(x[:, :3] @ [0.8, 0.6, 0]) + 0.4 * (x[:, 3:5] @ [0.6, -0.8] + 0.7) ** 2
    return df.assign(
        y=respond(rng, PAIRS[name], eta - 0.3)[0],
        arm=rng.choice(["a", "b"], n),
        z=rng.normal(size=n),
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.sampled_from(["monotone", "convex", "concave"]),
    st.sampled_from(list(PAIRS)),
    st.booleans(),
)
def test_a_shape_holds_everywhere(seed, shape, name, several):
    model = efm(
        FIRST, family_data(name, 150, seed), PAIRS[name], indices={"z": "z"} if several else None
    )
    results = model.fit(shape=shape, bandwidth=0.6)
    values = results.link(np.linspace(-9, 9, 721))
    change = np.diff(values, 1 + (shape != "monotone")) / np.ptp(values)
    assert change.min() > -1e-9 or shape != "convex"
    assert change.max() < 1e-9 or shape != "concave"
    assert change.min() > -1e-9 or change.max() < 1e-9


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25)
@given(st.integers(0, 999))
def test_signs_on_a_line_are_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, 5)) + rng.normal(size=(80, 1))
    y = x @ [1, 0.5, 0, 0, -0.1] + rng.normal(size=80)
    results = sim_efm.SIM(y, x).fit(bandwidth=1e6, signs="positive", shape="monotone")
    expected = optimize.nnls(x - x.mean(axis=0), y - y.mean())[0]
    assert_allclose(results.rescale("link").params, expected, atol=2e-4)
    assert list(results.params == 0) == list(expected == 0)
    limits = results.conf_int()
    assert ((limits[0] >= 0) & (limits[0] <= results.params) & (results.params <= limits[1])).all()
    assert (limits[1] > 0.01 * results.bse).all()
    assert list(results.conf_int()[0] > 0) == list((results.pvalues < 0.05) & (results.params > 0))


def test_a_negative_first_sign_is_kept():
    df = two_indices()
    results = efm(FIRST, df.assign(y=-df.y)).fit(signs={"x1": -1, "x3": 1}, shape="monotone")
    assert results.params["x1"] < -0.5
    assert results.link(1.0) > results.link(-1.0)


def test_the_nhanes_mixture():
    df = datasets.load_nhanes()
    logs = np.log(df.iloc[:, 1:11])
    df[logs.columns] = (logs - logs.mean()) / logs.std()
    results = efm("np.log(triglyceride) ~ " + " + ".join(logs), df, linear="age + sex + race").fit()
    found = results.rescale(sign="increasing").params[
        ["alpha_tocopherol", "gamma_tocopherol", "retinol"]
    ]
    assert len(df) == 800
    assert_allclose(found, [0.755, 0.464, 0.264], atol=0.06)  # Those of the R package EPLSIM.
