"""One question has one answer, whichever way it is asked, and a reader can check it by hand."""

import copy
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import sim_efm
from sim_efm import Binomial, Gaussian, IdentificationWarning, Poisson, efm
from sim_efm.inference import significance
from sim_efm.inference.hypotheses import dropping
from sim_efm.inference.nulls import NullFit
from tests.data import FORMULA, PAIRS, family_data, survey

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
GROUPS = {"groups": "site"}
COVARIANCES = {
    **{name: {"cov_type": name} for name in ("auto", "nonrobust", "HC0", "HC1", "HC2", "HC3")},
    "cluster": {"cov_type": "cluster", "cov_kwds": GROUPS},
    "CR2": {"cov_kwds": GROUPS},
    "two-way": {"cov_kwds": {"groups": ["site", "year"]}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
}
#: Every covariance with two families, and every family with two covariances.
CASES = [(family, name) for family in ("gaussian", "logit") for name in COVARIANCES]
CASES += [(f, name) for f in PAIRS for name in ("auto", "CR2") if (f, name) not in CASES]


def rows_for(family):
    df = family_data(family, n=240)
    return df.assign(site=df.index // 15, year=df.index % 20, g=np.resize(list("abcab"), len(df)))


def assert_follows_by_hand(estimate, error, pvalue, limits, df):
    assert_allclose(pvalue, 2 * stats.t.sf(np.abs(estimate / error), df), rtol=1e-6)
    half = stats.t.ppf(0.975, df) * error
    assert_allclose(limits, np.column_stack((estimate - half, estimate + half)), 1e-6, 1e-9)


@pytest.mark.parametrize("bandwidth", [1e6, 1.5], ids=["straight", "bent"])
@pytest.mark.parametrize(("family", "covariance"), CASES)
def test_every_door_gives_the_same_answer(family, covariance, bandwidth, tmp_path):
    model = efm("y ~ x1 + x2 + x3 + g", rows_for(family), PAIRS[family], linear="z")
    fit = model.fit(bandwidth=bandwidth, **COVARIANCES[covariance])
    table = fit.rescale("link").tidy()
    limits = table[["conf_low", "conf_high"]]
    assert_follows_by_hand(table.estimate, table.std_error, table.p_value, limits, table.df)
    fit.save(tmp_path / "fit")
    rowless = copy.deepcopy(fit)
    rowless.remove_data()
    doors = [fit, sim_efm.load(tmp_path / "fit"), rowless, fit.rescale(reference="x2")]
    doors += [fit.rescale(to) for to in ("link", "standardized", "index")]
    for door in doors:
        assert_allclose(door.pvalues, table.p_value, rtol=1e-3)
        assert_allclose(door.tidy().df, table.df, rtol=1e-4)
        assert door.wald("g").pvalue == pytest.approx(fit.wald("g").pvalue, rel=1e-3)
        bounded = np.isfinite(door.conf_int()[0])  # A ratio to a weak reference has no limits.
        assert ((door.conf_int().prod(axis=1) > 0) == (door.pvalues < 0.05))[bounded].all()
    for name in ("x3", "z"):
        pvalues = [test(name).pvalue for test in (fit.wald, fit.f_test, fit.wald_test)]
        pvalues += [fit.t_test(name).pvalue[0], fit.wald_test_terms().table.pvalue[name]]
        assert_allclose(pvalues, fit.pvalues[name], rtol=1e-6)
        squares = [fit.t_test(name).tvalue[0] ** 2, fit.f_test(name).fvalue]
        assert_allclose(squares, fit.tvalues[name] ** 2, rtol=1e-6)
    contrast = fit.get_contrast({"x3": 1}, {"x3": 0}).summary_frame()
    limits = contrast[["conf_low", "conf_high"]]
    assert_follows_by_hand(
        contrast.estimate, contrast.std_error, contrast.p_value, limits, contrast.df
    )


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_a_straight_fits_slope_effect_and_contrast_are_one_figure(covariance):
    df, options = rows_for("gaussian"), COVARIANCES[covariance]
    df["y"] += np.abs(df.x1) * df.z
    fit = efm("y ~ x1 + x2", df).fit(bandwidth=1e6, **options).rescale("link")
    effects, contrast = fit.get_margeff(), fit.get_contrast({"x2": 1}, {"x2": 0})
    expected = [fit.params["x2"], fit.bse["x2"], fit.pvalues["x2"]]
    assert_allclose([effects.margeff[1], effects.margeff_se[1], effects.pvalues[1]], expected, 1e-4)
    assert_allclose([contrast.estimate, contrast.se, contrast.pvalue], expected, 1e-4)
    if covariance not in ("auto", "CR2", "two-way"):
        kwds = {"groups": df.site} if covariance == "cluster" else options.get("cov_kwds")
        ols = smf.ols("y ~ x1 + x2", df).fit(cov_type=covariance, cov_kwds=kwds)
        assert_allclose(fit.bse, ols.bse[1:], rtol=1e-4)


@pytest.mark.parametrize("weights", [{}, {"sampling_weights": "w"}])
def test_a_bent_fits_slope_is_its_average_marginal_effect(df, weights):
    fit = efm("y ~ x1 + x2", df, **weights).fit(cov_type="auto" if weights else "HC3")
    linked, effects = fit.rescale("link"), fit.get_margeff()
    assert_allclose([effects.margeff, effects.margeff_se], [linked.params, linked.bse], 1e-2)
    joint = fit.get_joint_effect()
    assert joint.conf_int().mean() == pytest.approx(joint.estimate)


@pytest.mark.parametrize("covariance", ["HC3", "cluster", "CR2"])
def test_a_dask_frame_has_the_same_distribution(covariance):
    df, options = rows_for("poisson"), {"bandwidth": 1.5, **COVARIANCES[covariance]}
    df = df.sample(frac=1, random_state=0).reset_index(drop=True)
    with dask.config.set(scheduler="synchronous"):
        ours, theirs = (
            efm("y ~ x1 + x2 + g", rows, Poisson()).fit(**options)
            for rows in (dd.from_pandas(df, 3), df)
        )
        assert_allclose(ours.tidy().df, theirs.tidy().df, rtol=1e-3)
        for test in ("wald", "qlr_test"):
            found = [getattr(fit, test)("g").pvalue for fit in (ours, theirs)]
            assert_allclose(*found, rtol=5e-3)
        assert_allclose(ours.get_margeff().conf_int(), theirs.get_margeff().conf_int(), atol=1e-3)


@pytest.mark.parametrize("covariance", ["HC3", "CR2"])
def test_a_terms_test_does_not_depend_on_its_coding(covariance):
    df = rows_for("gaussian")
    df.loc[:3, "g"] = "rare"
    df = df.assign(g=np.random.default_rng(0).permutation(df.g))
    found = [
        efm(f"y ~ x1 + x2 + {term}", df).fit(bandwidth=2e3, **COVARIANCES[covariance]).wald("g")
        for term in ("g", "C(g, Sum)", "C(g, Treatment('rare'))")
    ]
    assert_allclose([test.pvalue for test in found], found[0].pvalue, rtol=1e-4)


def test_the_joint_distribution_is_hotellings_and_its_df_ignore_the_response(df):
    noisy = df.assign(y=df.y + np.random.default_rng(0).standard_t(3, len(df)))
    quiet, fit = (efm(FORMULA, d).fit(bandwidth=1e6, cov_type="HC3") for d in (df, noisy))
    assert_allclose(fit.tidy().df, quiet.tidy().df, rtol=1e-4)
    fit, nu = fit.rescale("link"), quiet.wald("g")._distribution.denominator + 1
    e, b = fit.get_influence().d_params[:, :2], fit.params[:2].to_numpy()
    expected = stats.f.sf(b @ np.linalg.solve(e.T @ e, b) * (nu - 1) / (2 * nu), 2, nu - 1)
    assert fit.wald("g").pvalue == pytest.approx(expected, rel=1e-4)


def test_the_qlr_keeps_its_statistic_and_scales_its_distribution(df):
    model = efm("k ~ x1 + x2 + z", df, Poisson())
    plain, robust = (model.fit(bandwidth=1e6, cov_type=c) for c in ("nonrobust", "HC3"))
    statistic, row = plain.qlr_test("z").statistic, robust.tidy().iloc[-1]
    effect = (row.link_std_error / plain.tidy().link_std_error.iloc[-1]) ** 2
    assert robust.qlr_test("z").statistic == statistic
    assert robust.qlr_test("z").pvalue == pytest.approx(stats.f.sf(statistic / effect, 1, row.df))
    assert len({getattr(robust, t)("z").pvalue for t in ("wald", "qlr_test", "score_test")}) == 3


def test_reading_a_p_value_fits_no_null(df, monkeypatch):
    monkeypatch.delattr(NullFit, "of")
    fit = efm("b ~ x1 + x2 + g", df[:60], Binomial()).fit(cov_type="HC3")
    assert "P>|t|" in str(fit.summary())
    assert fit.wald("g").law.startswith("the F(2, ")


def test_without_the_rows_another_hypothesis_keeps_its_statistic(df):
    fit = efm(FORMULA, df).fit(cov_type="HC3")
    before = fit.wald("x1 = -1.5 * x2")
    fit.remove_data()
    after = fit.wald("x1 = -1.5 * x2")
    assert after.statistic == before.statistic
    assert after.pvalue == pytest.approx(before.pvalue, rel=0.1)
    assert "Without the rows" in after.law


@pytest.mark.parametrize("covariance", ["cluster", "CR2", "HAC"])
def test_a_large_statistic_is_significant_with_few_units(covariance):
    for seed in range(10):
        df = survey(60, seed).assign(site=np.arange(60) // 12, y=lambda d: d.x1 + d.z)
        fit = efm("y ~ x1 + x2", df).fit(bandwidth=1e6, **COVARIANCES[covariance])
        assert 2 * stats.t.sf(8, fit.tidy().df[0]) < 0.01


@pytest.mark.parametrize(
    ("model", "formula", "linear", "family", "rtol"),
    [
        ("gaussian", "y ~ x1 + x2", "treated", Gaussian(), 1e-5),
        ("effects", "y ~ x1 + x2", "C(site)", Gaussian(), 1e-5),
        # With unequal weights, clubSandwich takes another root of the same correction.
        ("binomial", "b ~ x1 + x2", "treated", Binomial(), 2e-2),
        ("poisson", "k ~ x1 + x2", "treated", Poisson(), 2e-2),
    ],
)
def test_cr2_is_clubsandwichs(model, formula, linear, family, rtol):
    expected = pd.read_csv(FIXTURES / "club_sandwich.csv").query("model == @model")
    rows = pd.read_csv(FIXTURES / "clusters.csv")
    fit = efm(formula, rows, family, linear=linear).fit(bandwidth=1e6, cov_kwds=GROUPS)
    table = fit.rescale("link").tidy().set_index("term").loc[expected.term]
    assert fit.cov_type == "CR2"
    assert_allclose(table.std_error, expected.se, rtol=rtol)
    assert_allclose(table.df, expected.df, rtol=max(10 * rtol, 1e-3))


@pytest.mark.parametrize(
    ("model", "sites", "formula", "linear"),
    [("paired", 10, "y ~ arm + x1", "C(pair)"), ("few", 8, "y ~ arm + u + v + x1", None)],
)
def test_cr2s_df_count_the_leverage_of_the_other_columns(model, sites, formula, linear):
    expected = pd.read_csv(FIXTURES / "club_sandwich.csv").query("model == @model")
    rows = pd.read_csv(FIXTURES / "clusters.csv").query("site < @sites")
    site = rows.site
    rows = rows.assign(pair=rows.site // 2, arm=site % 2, u=np.sin(site), v=np.cos(3 * site))
    fit = efm(formula, rows, linear=linear).fit(bandwidth=1e6, cov_kwds=GROUPS)
    table = fit.rescale("link").tidy().set_index("term").loc[expected.term]
    assert_allclose(table.std_error, expected.se, rtol=1e-3)
    assert_allclose(table.df, expected.df, rtol=1e-3)


def test_a_row_under_signs_describes_one_fit(df):
    fit = efm("y ~ x1 + x2 + z", df.assign(y=df.y + 0.1 * df.z)).fit(signs={"x1": 1, "z": -1})
    table = fit.rescale("link").tidy()
    assert table.estimate.iloc[2] == 0
    limits = table[["conf_low", "conf_high"]]
    assert_follows_by_hand(table.estimate, table.std_error, table.p_value, limits, table.df)


@pytest.mark.parametrize("turning", [False, True])
def test_the_printed_table_can_be_checked_by_hand(df, turning):
    t = df.x1 - df.x2
    fit = efm("y ~ x1 + x2", df.assign(y=(t**2 if turning else -np.tanh(t)) + df.z)).fit()
    text = str(fit.summary())
    rows = [line.split()[1:] for line in text.splitlines() if line.startswith(("x1 ", "x2 "))]
    coef, error, t, df, pvalue, low, high = np.array(rows, dtype=float).T
    assert_allclose(coef / error, t, rtol=0.01)
    assert_allclose(pvalue, 2 * stats.t.sf(abs(t), df), atol=1e-3)
    assert_allclose(
        [low, high], coef + np.outer([-1, 1], stats.t.ppf(0.975, df) * error), atol=1e-3
    )
    assert_allclose(coef, fit.rescale("index" if turning else "link").params, atol=1e-4)
    assert ("standardised index" in " ".join(text.split())) == turning
    if turning:
        with pytest.warns(IdentificationWarning, match="not whether its average effect is 0"):
            fit.rescale("link")


def test_the_linear_part_of_a_robust_qlr_is_no_evidence():
    """Under a wrong model the deviance slopes at the root, which alone would reject H0 often."""

    def rejects(seed):
        rng = np.random.default_rng(seed)
        df = pd.DataFrame(rng.normal(size=(250, 6)), columns=list("abcuvw"))
        df["y"] = np.exp(0.6 * df.a + 0.4 * df.b + 0.3 * df.a * df.c + 0.6 * rng.normal(size=250))
        results = efm("y ~ a + b + c + u + v + w", df).fit(bandwidth=1.4, cov_type="HC3")
        test = results.qlr_test(["u", "v", "w"])
        plain = significance._rao_scott(results._fitted, dropping(results._fitted, [3, 4, 5]))
        assert test.pvalue >= plain.tail(test.statistic) - 1e-12
        return test.pvalue < 0.1, plain.tail(test.statistic) < 0.1

    ours, uncorrected = np.sum([rejects(seed) for seed in range(60)], axis=0)
    assert ours <= 12
    assert ours < uncorrected
