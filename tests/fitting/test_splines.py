"""indices="auto", and the check that sends users to it."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import sim_efm
from sim_efm import SIM, Binomial, Ordinal, Poisson, Quantile, efm
from sim_efm.prediction.misfit import misfit_of
from tests.data import assert_same_fit

FORMULA = "y ~ male + age + x"
CALL = 'results.update(indices="auto")'


def wages(n=2000, seed=0):
    """The response rises with age and then falls. Being male adds 0.6 at every age."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"age": rng.uniform(18, 75, n).round(), "x": rng.normal(size=n)})
    df = df.assign(male=rng.integers(0, 2, n), firm=rng.integers(0, 80, n), z=rng.normal(size=n))
    df["eta"] = 0.6 * df.male + 0.1 * df.x - ((df.age - 52) / 22) ** 2
    df["arm"], df["w"] = rng.choice(["u", "v"], n), rng.integers(1, 4, n)
    latent, time = 2 * df.eta + rng.logistic(size=n), rng.exponential(np.exp(-df.eta))
    return df.assign(
        y=df.eta + 0.5 * rng.normal(size=n),
        b=1 * (latent > 0),
        grade=np.digitize(latent, [-2, 0, 1]),
        k=rng.poisson(np.exp(1 + df.eta)),
        time=np.minimum(time, 3),
        event=time < 3,
    )


def gap(results):
    return results.get_contrast({"male": 1}, {"male": 0})


def is_noted(results):
    return any("age does not act linearly" in note for note in results.notes)


@pytest.fixture(scope="module")
def default():
    return efm(FORMULA, wages()).fit()


def test_the_default_says_that_its_effects_are_biased(default):
    assert gap(default).conf_int()[1] < 0.55
    assert is_noted(default)
    assert CALL in str(default.summary())
    assert not any("overlap" in note for note in default.notes)
    for table in (default.get_margeff(), default.get_margins({"male": [0, 1]}), gap(default)):
        (note,) = table.notes
        assert note == f"Biased, as age is not linear. Use {CALL}."


def test_one_step_is_least_squares_with_the_splines():
    df = wages().assign(male=lambda d: 1 * (d.male + (d.age / 30 - 1.5) ** 2 + d.z / 2 > 0.9))
    df["y"] = 0.6 * df.male - ((df.age - 46) / 22) ** 2 + 0.5 * np.sin(1e4 * df.x)
    results = efm("y ~ male + age", df).fit(bandwidth="straight")
    found = misfit_of(results._fitted)
    knots = df.age.quantile([0.05, 0.275, 0.5, 0.725, 0.95]).to_numpy()
    spline = f"cr(age, knots={knots[1:4].tolist()}, lower_bound={knots[0]}, upper_bound={knots[4]})"
    assert found.effect.startswith("male")
    assert found.value == pytest.approx(smf.ols("y ~ male + age", df).fit().params["male"])
    curved = smf.ols(f"y ~ male + {spline}", df).fit()
    assert found.moved == pytest.approx(curved.params["male"], rel=1e-3)


def test_the_note_survives_saving_and_is_found_on_a_dask_frame(default, tmp_path):
    for remove_data in (False, True):
        default.save(tmp_path / "fit", remove_data)
        assert sim_efm.load(tmp_path / "fit").notes == default.notes
    results = efm(FORMULA, dd.from_pandas(wages(), 2)).fit()
    assert is_noted(results)
    mended = eval(re.search(r"results\.update\(.*\)", results.get_margeff().notes[0])[0])
    assert not is_noted(mended)
    assert mended.get_margeff().margeff[0] == pytest.approx(0.6, abs=0.06)
    with pytest.raises(ValueError, match='Dask frame cannot go with indices="auto"'):
        results.update(indices="auto")


@pytest.mark.parametrize("seed", range(4))
def test_one_true_index_gets_no_note_and_no_spline(seed):
    df = wages(800, seed)
    df["y"] += 2 * np.tanh(df.x + (df.age - 45) / 20 + df.male) - df.eta
    results = efm(FORMULA, df).fit()
    assert not is_noted(results)
    assert_same_fit(results.update(indices="auto"), results)


@pytest.mark.parametrize("linear", [None, "C(firm) + z"])
def test_auto_mends_the_effect_and_is_the_fit_of_its_formula(linear, tmp_path):
    df = wages()
    results = efm(FORMULA, df, indices="auto", linear=linear).fit()
    assert gap(results).estimate == pytest.approx(0.6, abs=0.05)
    assert not is_noted(results)
    assert "cr(age" in results.model.formula
    assert_same_fit(results, efm(results.model.formula, df, linear=linear).fit())
    assert_same_fit(results.update(indices=None), efm(FORMULA, df, linear=linear).fit())
    results.save(tmp_path / "fit")
    assert_allclose(sim_efm.load(tmp_path / "fit").predict(df), results.fittedvalues)


def test_a_spline_has_one_row_and_is_known_by_its_variable(default):
    results = default.update(indices="auto")
    test, summary = results.wald("age"), str(results.summary())
    assert re.search(rf"\nage +{test.df} +{test.statistic:.2f} ", summary)
    assert "cr(" not in summary
    assert results.get_margeff().names == ["male", "age", "x"]
    ages, means = results.plot_effect("age").axes[0].lines[0].get_data()
    assert ages[np.argmax(means)] == pytest.approx(52, abs=4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("response", "model", "options"),
    [
        ("b", {"family": Binomial()}, {}),
        ("k", {"family": Poisson(), "absorb": "firm"}, {}),
        ("grade", {"family": Ordinal()}, {}),
        ("Surv(time, event)", {}, {}),
        ("y", {"family": Quantile(0.5)}, {}),
        ("y", {"random": "firm"}, {}),
        ("y", {"by": "arm"}, {}),
        ("y", {"sampling_weights": "w"}, {"cov_kwds": {"groups": "firm"}}),
        ("y", {}, {"signs": {"male": 1}}),
        ("y", {"indices": {"other": "z"}}, {}),
    ],
)
def test_the_advice_runs_and_helps(response, model, options):
    results = efm(f"{response} ~ male + age + x", wages(), **model).fit(**options)
    (note,) = (note for note in results.notes if "act linearly" in note)
    mended = eval(re.search(r"results\.update\(.*\)", note)[0])
    assert "cr(age" in mended.model.formula
    assert mended.aic < results.aic - 10
    assert not is_noted(mended)


def test_a_modifier_stays_a_modifier():
    df = wages().assign(y=lambda d: d.y + (d.arm == "v") * d.x)
    results = efm(FORMULA, df, linear="male + age + x", by="arm", indices="auto").fit()
    assert "cr(age" in results.model.formula
    assert "average treatment effect" in str(results.summary())


def test_a_model_from_arrays_can_take_the_advice():
    df = wages()
    x = df[["male", "age", "x"]].to_numpy()
    results = SIM(df.y.to_numpy(), x).fit().update(indices="auto")
    assert_allclose(results.predict(x), efm(FORMULA, df, indices="auto").fit().fittedvalues, 1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_outlying_row_does_no_harm():
    df = wages()
    results = efm("k ~ male + age + x", df, Poisson(), indices="auto").fit()
    far = pd.DataFrame({"male": 1, "age": [50, 500, -400], "x": [300, -300, 300]})
    assert results.predict(far).max() <= np.e * 1.01 * results.fittedvalues.max()
    df.loc[0, "age"] = 9999
    assert gap(efm(FORMULA, df, indices="auto").fit()).estimate == pytest.approx(0.6, abs=0.05)


def test_few_events_leave_no_room_for_splines():
    df = wages(600)
    df["b"] = np.random.default_rng(0).binomial(1, expit(2 * df.eta - 3))
    assert df.b.sum() < 50
    results = efm("b ~ male + age + x", df, Binomial(), indices="auto").fit()
    assert results.model.formula == "b ~ male + age + x"
    assert "too few rows" in results.notes[0]
