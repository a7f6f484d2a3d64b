"""Awkward Dask frames give what the same rows give in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sim_efm import SIM, efm


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(240, 2)), columns=["x", "z"])
    df["g"], df["w"] = np.repeat(["b", "c", "a"], [100, 70, 70]), rng.uniform(1, 2, 240)
    return df.assign(y=df.x + df.z + (df.g == "a") + rng.normal(size=240))


def split(df):
    return dd.from_pandas(df, npartitions=3)


def test_a_model_keeps_its_frame(rows):
    frame = split(rows)
    model = efm("y ~ x + z", frame, var_weights="w")
    before = model.fit(bandwidth=2)
    frame["y"], frame["w"] = frame.z, 1.0
    assert_allclose(model.fit(bandwidth=2).params, before.params)


@pytest.mark.parametrize(
    "convert",
    [lambda f: f.astype({"g": "category"}), lambda f: f.categorize("g"), lambda f: f.categorize()],
)
def test_marginal_effects_of_categories(rows, convert):
    frame = convert(split(rows))
    found = efm("y ~ x + z + g", frame, var_weights="w").fit(bandwidth=2)
    same = rows.assign(g=pd.Categorical(rows.g, found.model._spec.layout.factors["g"].levels))
    expected = efm("y ~ x + z + g", same, var_weights="w").fit(bandwidth=2)
    assert_allclose(found.get_margeff().margeff, expected.get_margeff().margeff, atol=5e-3)
    assert_allclose(found.predict(frame).compute(), found.predict(rows))


@pytest.mark.parametrize("by_name", [True, False])
def test_a_subset_may_be_missing_in_a_whole_partition(rows, by_name):
    frame = split(rows.assign(s=pd.array([None] * 90 + [True] * 150, dtype="boolean")))
    assert efm("y ~ x + z", frame, subset="s" if by_name else frame.s).fit().nobs == 150


@pytest.mark.parametrize("labels", [[0, 1], [7, 3], [2019, "z"]])
def test_predictions_for_integer_labels(rows, labels):
    exog = rows[["x", "z"]].set_axis(labels, axis=1)
    results = SIM(rows.y, exog, offset=rows.w).fit(bandwidth=2)
    new = exog if "z" in labels else exog[labels[::-1]]
    found = results.predict(split(new), offset=split(rows).w)
    assert_allclose(found.compute(), results.fittedvalues)


def test_integer_labels_beside_the_columns_of_a_formula(rows):
    frame = split(rows.rename(columns={"w": 2019}))
    results = efm("y ~ x + z", frame).fit(bandwidth=2)
    assert_allclose(results.predict(frame).compute(), results.predict(rows))


@pytest.mark.parametrize("columns", [["y", "x", "z", "g"], ["y", "x", "z", "g", "w"]])
@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z + g"])
def test_a_categorized_column_may_be_unused_or_name_clusters(rows, columns, formula):
    results = efm(formula, split(rows[columns]).categorize("g")).fit(bandwidth=2)
    assert_allclose(results.predict().compute(), results.predict(rows))
    assert np.isfinite(results.get_margeff().margeff).all()
    if "g" not in formula:
        options = {"bandwidth": 2, "cov_type": "cluster", "cov_kwds": {"groups": "g"}}
        expected = efm(formula, split(rows)).fit(**options)
        assert_allclose(results.model.fit(**options).bse, expected.bse)
