"""The model of who gains from a treatment."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit

import sim_efm
from sim_efm import Binomial, Gaussian, Poisson, efm

pytestmark = pytest.mark.filterwarnings("ignore::sim_efm.ExtrapolationWarning")
MAIN = "a + b + c"


def rows(n=600, seed=0, arms=(0.5, 0.5)):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "c", "z", "noise"])
    df["arm"] = rng.choice(list("uvw")[: len(arms)], n, p=arms)
    df["treated"], df["u"] = 1.0 * (df.arm == "v"), rng.random(n)
    df["y"] = 2 * np.tanh(df.a + df.b) + np.sin(2 * df.c) + df.treated + 0.4 * df.noise
    return df


def trial(modifier, family=None, **options):
    df = rows(**options)
    df["gain"] = df.eval(modifier)
    eta = 0.5 * df.a - 0.3 * df.c + df.treated * df.gain
    y = {
        Binomial: 1.0 * (df.u < expit(eta)),
        Poisson: np.random.default_rng(1).poisson(np.exp(eta / 3 + 1)),
    }
    df["y"] = y.get(type(family), eta + df.noise)
    return df, efm(f"y ~ {MAIN}", df, family, by="arm", linear=MAIN)


@pytest.mark.parametrize(
    "family", [Gaussian(), Binomial(), Poisson()], ids=lambda f: type(f).__name__
)
def test_a_straight_modifier_is_the_glm_with_interactions(family):
    df, model = trial("0.5 + 0.8 * (b - c)", family, arms=(0.7, 0.3))
    ours = model.fit(bandwidth=1e6, cov_type="nonrobust")
    theirs = smf.glm(f"y ~ ({MAIN}) * treated", df, family=family).fit()
    slopes = theirs.params.filter(like=":").to_numpy()
    assert abs(ours.params[:3] @ slopes) == pytest.approx(np.linalg.norm(slopes), rel=1e-5)
    assert ours.df_resid == pytest.approx(theirs.df_resid)
    assert_allclose(ours.predict(df), theirs.fittedvalues, atol=3e-3)
    assert_allclose(ours.get_prediction(df).se_mean, theirs.get_prediction(df).se_mean, 1e-2)
    gain = ours.get_prediction(df.assign(arm="v"), against={"arm": "u"}, which="linear")
    design = np.column_stack((np.zeros((600, 4)), np.ones(600), df[["a", "b", "c"]]))
    order = ["Intercept", "a", "b", "c", "treated", "a:treated", "b:treated", "c:treated"]
    expected = theirs.t_test(pd.DataFrame(design, columns=order)[theirs.params.index].to_numpy())
    assert_allclose(gain.predicted, expected.effect, atol=0.02)
    assert_allclose(gain.se, expected.sd, 1e-2)


@pytest.mark.filterwarnings("error::sim_efm.IdentificationWarning")
@pytest.mark.parametrize("arms", [(0.5, 0.5), (0.75, 0.25), (0.3, 0.3, 0.4)])
def test_a_u_shaped_modifier_is_found(arms, tmp_path):
    df, model = trial("0.4 * (b - c) ** 2", arms=arms, n=900)
    model.fit().save(tmp_path / "fit")
    results = sim_efm.load(tmp_path / "fit")
    assert results.converged
    assert results.curve_test().pvalue < 1e-4
    assert abs(results.params[:3] @ [0, 0.5**0.5, -(0.5**0.5)]) > 0.98
    t, shares = np.linspace(-1, 1, 9), df.arm.value_counts(normalize=True)
    assert_allclose(sum(p * results.link(t, level=k) for k, p in shares.items()), 0, atol=1e-8)
    gain = results.get_prediction(df.assign(arm="v"), against={"arm": "u"})
    low, high = gain.conf_int().T
    assert np.mean((low < df.gain) & (df.gain < high)) > 0.85
    assert gain.predicted.mean() == pytest.approx(
        results.get_contrast({"arm": "v"}, {"arm": "u"}).estimate
    )
    ax = Figure().subplots()
    results.plot_link(ax, difference=True)
    x, y = ax.lines[0].get_data()
    assert_allclose(y, results.link(x, level="v") - results.link(x, level="u"), atol=1e-9)
    assert "who gains" in " ".join(str(results.summary()).split())


def test_a_constant_effect_has_no_modifier():
    assert (
        sum(trial("1 + 0 * a", seed=s)[1].fit().curve_test().pvalue < 0.05 for s in range(20)) <= 3
    )


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_joint_effects_by_group_and_their_difference(scale):
    df = trial("0.8 * (b + c)")[0].assign(y=lambda d: d.y + 9)
    results = efm(f"y ~ {MAIN}", df, by="arm", linear=MAIN).fit(bandwidth=1e6, cov_type="nonrobust")
    joint = results.get_joint_effect(["b", "c"], scale=scale, by="arm")
    ols, ends = smf.ols(f"y ~ ({MAIN}) * treated", df).fit(), df[["b", "c"]].quantile([0.75, 0.25])
    high, low = (ols.predict(df.assign(**end)).groupby(df.arm).mean() for _, end in ends.iterrows())
    if scale == "ratio":
        assert_allclose(joint.estimate, [*(high / low), (high / low).v / (high / low).u], 1e-5)
        return
    assert list(joint.summary_frame().index) == ["u", "v", "v - u"]
    assert_allclose(joint.estimate[:2], high - low, atol=1e-4)
    b, c = ends.iloc[0] - ends.iloc[1]
    difference = ols.t_test(f"{b} * b:treated + {c} * c:treated")
    assert_allclose(
        [joint.estimate.iloc[2], joint.se.iloc[2]],
        [difference.effect[0], difference.sd[0, 0]],
        1e-4,
    )
    assert "v - u" in str(joint)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_a_straight_modifier_has_the_tests_of_the_glms_interactions(cov_type):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "b", "noise"])
    df["arm"] = rng.integers(0, 2, 200)
    df["y"] = df.a + df.arm * (0.5 * df.a + 0.2 * df.b) + df.noise
    ours = efm("y ~ a + b", df, by="arm", linear="a + b").fit(bandwidth=1e6, cov_type=cov_type)
    theirs = smf.ols("y ~ (a + b) * arm", df).fit(cov_type=cov_type).tvalues[["a:arm", "b:arm"]]
    assert_allclose(abs(ours.tidy().statistic[:2]), abs(theirs), rtol=1e-3)
