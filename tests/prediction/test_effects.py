"""Effects and contrasts, against statsmodels and `predict`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from sim_efm import Binomial, ExtrapolationWarning, Gaussian, Poisson, efm
from tests.data import FORMULA, survey

LINE = {"bandwidth": 1e6, "cov_type": "nonrobust"}
FAMILIES = {"y": Gaussian(), "b": Binomial(), "k": Poisson()}


def both(df, response, terms="g + x1 + x2", **options):
    formula, family = f"{response} ~ {terms}", FAMILIES[response]
    ours = efm(formula, df, family).fit(**{**LINE, **options})
    return ours.rescale("link"), smf.glm(formula, df, family=family).fit(**options)


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
def test_elasticities_are_statsmodels(df, method, at):
    df[["x1", "x2"]] += 5
    ours = efm("b ~ x1 + x2", df, Binomial()).fit(**LINE).get_margeff(at, method=method)
    theirs = smf.logit("b ~ x1 + x2", df).fit(disp=0).get_margeff(at, method)
    assert_allclose(ours.summary_frame().iloc[:, :2], theirs.summary_frame().iloc[:, :2], rtol=3e-3)
    assert_allclose(ours.cov_params(), theirs.margeff_cov, rtol=0.01)
    assert list(ours.summary_frame()) == list(theirs.summary_frame())
    assert r"\toprule" in ours.summary().as_latex()


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from(
        ["x1 + x2 + g", "x1 * g + x2", "np.log(e) + x1 + x2 + g", "e + bs(x2, df=4) + x1 + g"]
    ),
    st.sampled_from(
        ["", "exposure", "offset", "both", "var_weights", "freq_weights", "sampling_weights"]
    ),
    st.sampled_from(["dydx", "eyex", "eydx", "dyex"]),
    st.booleans(),
)
def test_every_effect_is_a_difference_of_predictions(seed, terms, extra, method, rate):
    df = survey(200, seed).assign(e=lambda d: np.exp(d.z / 3))
    extras = {"exposure": "e", "offset": "x1"} if extra == "both" else {extra: "e"} if extra else {}
    response = "b" if extra == "var_weights" else "k"
    results = efm(f"{response} ~ {terms}", df, FAMILIES[response], **extras).fit(bandwidth=2.0)
    rate &= "exposure" in extras
    weights = df.e if extra.endswith("weights") else 1 + 0 * df.e
    found = results.get_margeff(
        {"x2": [0.0, 0.5]}, method=method, by="g", rate=rate
    ).summary_frame()
    rows = df[df.g == "b"].assign(x2=0.5)

    def predicted(**changes):
        mean = results.predict(rows.assign(**changes), exposure=1.0 if rate else None)
        return np.log(mean) if method[0] == "e" else mean

    for name in {"x1", "e"} & set(found.index.get_level_values(-1)):
        each = (
            predicted(**{name: rows[name] + 1e-6}) - predicted(**{name: rows[name] - 1e-6})
        ) / 2e-6
        expected = np.average(
            each * (rows[name] if method[2] == "e" else 1), weights=weights[rows.index]
        )
        assert found.iloc[:, 0][0.5, "b", name] == pytest.approx(expected, rel=5e-3, abs=1e-4)
    expected = np.average(predicted(g="c") - predicted(g="a"), weights=weights[rows.index])
    assert found.iloc[:, 0][0.5, "b", "g[T.c]"] == pytest.approx(expected)


def test_contrasts_and_joint_effects(df):
    results = efm("b ~ x1 + x2 + g", df, Binomial()).fit()
    one, two = (results.predict(df.assign(x1=value)).mean() for value in (0.5, -0.5))
    expected = {
        "difference": one - two,
        "ratio": one / two,
        "odds ratio": np.exp(special.logit(one) - special.logit(two)),
    }
    for scale, value in expected.items():
        contrast = results.get_contrast({"x1": 0.5}, {"x1": -0.5}, scale)
        assert contrast.estimate == pytest.approx(value)
        assert contrast.conf_int()[0] < value < contrast.conf_int()[1]
    boot = results.bootstrap(
        60, statistic=lambda r: r.get_contrast({"x1": 0.5}, {"x1": -0.5}, "odds ratio")
    )
    assert boot.bse.iloc[0] == pytest.approx(contrast.se, rel=0.4)
    low, high = (df[["x1", "x2"]].quantile(q) for q in (0.25, 0.75))
    joint, moves = results.get_joint_effect(), results.params[low.index] * (high - low)
    assert joint.estimate == pytest.approx(results.get_contrast(dict(high), dict(low)).estimate)
    assert_allclose(joint.shares, moves / moves.sum(), rtol=0.01)


def test_effects_outside_the_data_warn_and_steps_get_a_row_each(df, fit):
    with pytest.warns(ExtrapolationWarning, match="x1 = 50 lies outside the data"):
        assert "outside the data" in fit.get_margeff(at={"x1": 50}).notes[0]
    df["age"] = 18 + df.index % 62
    names = efm("y ~ x1 + I(age > 50) + I(age > 65)", df).fit().get_margeff().names
    assert [name for name in names if "age" in name] == ["age[T.51 to 65]", "age[T.66 to 79]"]


def test_plots_do_not_mislead(df, fit):
    def band(figure):
        return np.ptp(
            figure.axes[0].collections[0].get_paths()[0].vertices[:, 1].reshape(-1)[[100, 302]]
        )

    assert band(fit.plot_link(band="simultaneous")) > 1.3 * band(fit.plot_link())
    assert [
        t.get_text() for t in fit.plot_residuals(against="g").axes[0].get_xticklabels()
    ] == list("abc")
    assert len(fit.plot_effect("x1", by="g").axes[0].lines) == 3
    curve = fit.plot_joint_effect().axes[0].lines[0].get_ydata()
    assert curve[-1] == pytest.approx(fit.get_joint_effect(quantiles=(0.5, 0.9)).estimate)
    assert "Link curve" not in [ax.get_title("left") for ax in fit.plot().axes]
    df.loc[0, "y"] = 500
    assert efm(FORMULA, df).fit().plot_residuals().axes[0].get_ylim()[1] < 100
    plt.close("all")


@pytest.mark.parametrize("response", ["y", "k"])
def test_effects_by_a_column_outside_the_model_can_be_bootstrapped(df, response):
    results = efm(f"{response} ~ x1 + x2", df, FAMILIES[response]).fit(
        bandwidth=1.0, cov_type="HC1"
    )
    boot = results.bootstrap(30, statistic=lambda r: r.get_margeff(by="g"))
    assert_allclose(boot.bse, results.get_margeff(by="g").margeff_se, rtol=0.7)


@pytest.mark.parametrize("where", [{"linear": "arm"}, {"by": "arm"}])
def test_an_effect_that_rests_on_three_clusters_has_their_degrees_of_freedom(where):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(1200, 2)), columns=["x1", "x2"])
    df["site"] = np.arange(1200) // 30
    df["arm"] = (df.site < 3) * 1
    df["y"] = df.x1 + rng.normal(size=40)[df.site] + rng.normal(size=1200)
    options = {"bandwidth": 1e6, "cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    fit = efm("y ~ x1 + x2", df, **where).fit(**options)
    coefficient = efm("y ~ x1 + x2", df, linear="arm").fit(**options).conf_int().loc["arm"]
    for limits in (
        fit.get_margeff().conf_int()[-1],
        fit.get_contrast({"arm": 1}, {"arm": 0}).conf_int(),
    ):
        assert np.ptp(limits) == pytest.approx(np.ptp(coefficient.to_numpy()), rel=0.1)
    if "linear" in where:
        found = fit.get_prediction(pd.DataFrame({"x1": 0.0, "x2": 0.0, "arm": [0, 1]}))
        control, treated = np.ptp(found.conf_int(), axis=1) / (2 * found.se)
        assert control < 2.3 < 2.8 < treated


@pytest.mark.parametrize("bandwidth", [0.1, 0.15, 0.22, 0.4])
def test_a_smooth_term_in_whole_years_has_a_steady_effect(bandwidth):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x1", "x2"])
    df["year"] = rng.integers(0, 12, 600)
    df["y"] = df.x1 + 0.5 * df.year + (df.year % 3 == 0) + rng.normal(size=600)
    fit = efm("y ~ x1 + x2", df, indices={"t": "year"}).fit(bandwidth={"t": bandwidth})
    up, down = (df.assign(year=(df.year + step).clip(0, 11)) for step in (1, -1))
    rise = ((fit.predict(up) - fit.predict(down)) / (up.year - down.year)).mean()
    effects = fit.get_margeff()
    assert effects.margeff[-1] == pytest.approx(rise)
    assert effects.margeff[-1] == pytest.approx(0.4, abs=0.08)
    assert "over 1 either way" in " ".join(effects.notes)
    assert fit.rescale("link").params["year"] == pytest.approx(rise, rel=0.1)


def test_a_contrast_says_when_it_extrapolates_a_level():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(500, 2)), columns=["x1", "x2"])
    df["arm"] = np.where(df.x1 + 0.2 * rng.normal(size=500) > 0, "a", "b")
    df["y"] = np.sin(1.5 * df.x1) + 0.2 * rng.normal(size=500)
    with pytest.warns(ExtrapolationWarning, match="their level's fitted range"):
        found = efm("y ~ x1 + x2", df, by="arm").fit().get_contrast({"arm": "a"}, {"arm": "b"})
    assert "beyond their level's fitted range" in " ".join(found.notes)


def test_few_treated_clusters_count_in_either_of_two_groupings():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(600, 3)), columns=["x1", "x2", "y"])
    df["state"], df["year"] = np.divmod(np.arange(600), 20)
    df["few"], df["y"] = (df.state < 3) * 1, df.x1 + df.y + rng.normal(size=30)[df.state]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": df[["state", "year"]]}}
    fit = efm("y ~ x1 + x2", df, linear="few").fit(bandwidth=1e6, **options)
    assert np.ptp(fit.conf_int().loc["few"].to_numpy()) > 2 * 2.8 * fit.bse["few"]


def test_a_rate_ratio_in_the_linear_part_has_its_coefficients_interval(df):
    df = df.assign(arm=np.arange(len(df)) % 2)
    fit = efm("k ~ x1 + x2", df, Poisson(), linear="arm").fit()
    found = fit.get_contrast({"arm": 1}, {"arm": 0}, scale="ratio")
    assert_allclose(np.log(found.conf_int()), fit.conf_int().loc["arm"], atol=2e-3)
    difference = fit.get_contrast({"arm": 1}, {"arm": 0})
    assert difference.pvalue == pytest.approx(fit.get_margeff().pvalues[-1], rel=0.01)


def test_wrong_signs_cannot_make_a_null_mixture_significant():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(1500, 3)), columns=["a", "b", "c"])
    df["y"] = 0.3 * df.a - 0.15 * (df.b + df.c) + rng.normal(size=1500)
    model = efm("y ~ a + b + c", df)
    free, signed = model.fit(shape="monotone"), model.fit(shape="monotone", signs="positive")
    assert signed.get_joint_effect().estimate > 5 * free.get_joint_effect().se
    assert signed.get_joint_effect().pvalue > 0.2
    assert signed.rescale("link").t_test("a + b + c = 0.01").pvalue > 0.2
    limits = signed.get_margeff().conf_int()
    assert ((limits[:, 0] < [0.3, -0.15, -0.15]) & (limits[:, 1] > [0.3, -0.15, -0.15])).all()
    assert "shares are left out" in " ".join(free.get_joint_effect().notes)


def test_effects_on_binomial_counts_say_that_they_average_over_trials(df):
    fit = efm("s + f ~ x1 + x2", df.assign(s=df.k, f=3), Binomial()).fit()
    assert "over the trials" in fit.get_margeff().description
