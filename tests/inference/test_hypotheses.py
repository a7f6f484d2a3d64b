"""Hypotheses, tests, covariances, scales and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import stats

import sim_efm
from sim_efm import Binomial, Gamma, Poisson, datasets, efm
from tests.data import FORMULA, PAIRS, family_data, survey


@pytest.mark.parametrize("test", ["wald", "qlr_test"])
def test_every_form_of_a_hypothesis_agrees(df, test):
    run = getattr(efm("y ~ C(g) + x1 + x2", df).fit(cov_type="nonrobust"), test)
    forms = [
        "C(g)",
        "g",
        ["C(g)[T.b]", "C(g)[T.c]"],
        "C(g)[T.b] = 0, C(g)[T.c] = C(g)[T.b]",
        np.eye(4)[:2],
        ["g", "C(g)[T.c]"],
    ]
    first, *others = map(run, forms)
    assert first.pvalue == pytest.approx(stats.chi2.sf(first.statistic, 2))
    for other in others:
        assert (other.statistic, other.df) == (pytest.approx(first.statistic, rel=1e-4), 2)
    assert "H0: all 2 coefficients of C(g) are 0" in str(first)


def test_a_constraint_equals_the_test_of_a_reparameterised_column(df, fit):
    other = efm("y ~ I(x1 - x2 / 2) + x2 + g", df).fit(
        bandwidth=fit.bandwidth, adaptive=True, bias_correction=True
    )
    for test in ("wald", "qlr_test"):
        expected = getattr(other, test)("x2").statistic
        assert getattr(fit, test)("x1 = -2*x2").statistic == pytest.approx(expected, rel=1e-3)
    assert fit.wald("x2 = -0.5 * x1").statistic == pytest.approx(
        fit.rescale(reference="x1").wald("x2 = -0.5").statistic
    )


def test_qlr_is_the_scaled_difference_of_two_fits(df, fit):
    small = efm("y ~ x1 + x2", df).fit(bandwidth=fit.bandwidth, adaptive=True, bias_correction=True)
    expected = (small.deviance - fit.deviance) / fit.scale
    assert fit.qlr_test("g").statistic == pytest.approx(expected, rel=1e-3)
    assert sim_efm.anova(small, fit).statistic == pytest.approx(expected, rel=1e-3)
    assert_allclose(fit.anova("wald").statistic[["x1", "x2"]], fit.tvalues[["x1", "x2"]] ** 2)


def test_the_first_column_can_be_tested_when_it_is_null(df):
    results = efm("y ~ z + x1 + x2 + b_level", df.assign(b_level=1 * (df.g == "b"))).fit()
    assert results.qlr_test("z").statistic == pytest.approx(results.wald("z").statistic, abs=0.5)
    assert results.pvalues["z"] > 0.05
    assert any("could flip" in note for note in results.notes)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x3", "Did you mean|The names are"),
        ("X1", "Did you mean 'x1'"),
        ("x1 = 0.5", "unit norm makes arbitrary"),
        (np.eye(3), "4 columns"),
        (np.zeros(4), "restricts nothing"),
        ([], "empty"),
    ],
)
def test_meaningless_hypotheses_say_why(fit, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        fit.wald(hypothesis)


def test_the_plain_distribution_says_where_it_does_not_hold(fit):
    fit = fit.model.fit(cov_type="nonrobust")
    assert "no continuous column" in " ".join(fit.qlr_test(["x1", "x2"]).notes)
    flat = fit.qlr_test(["x1", "x2", "g"])
    assert "no column" in " ".join(flat.notes)
    assert flat.statistic == pytest.approx((fit.null_deviance - fit.deviance) / fit.scale)


def test_a_liberal_test_names_the_bootstrap(fit):
    for example, family in (({"example": 2}, Binomial()), ({"example": 1, "d": 50}, None)):
        df = datasets.make_example(**example)
        assert 'method="bootstrap"' in str(
            efm(df.attrs["formula"], df, family)
            .fit(bandwidth=0.5, cov_type="nonrobust")
            .qlr_test("x4")
        )
    assert fit.qlr_test("g").notes == []


def test_anova_respects_marginality_and_checks_nesting(df, fit):
    assert list(efm("y ~ x1 * g + x2", df, linear="z").fit().anova().index) == ["x1:g", "x2", "z"]
    cases = {
        "not nested: 'z'": efm("y ~ x1 + z", df),
        "different rows": efm("y ~ x1 + x2", df[1:]),
        "different responses": efm("z ~ x1 + x2", df),
        "different weights": efm("y ~ x1 + x2", df, var_weights="w"),
        "smaller first": efm(FORMULA + " + z", df),
    }
    for message, model in cases.items():
        with pytest.raises(ValueError, match=message):
            sim_efm.anova(model.fit(bandwidth=2), fit)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3", "cluster"])
def test_robust_covariances_are_least_squares_in_the_limit(df, cov_type):
    df["y"] += np.abs(df.z) * np.random.default_rng(0).normal(size=len(df))
    options = {
        "cov_type": cov_type,
        "cov_kwds": {"groups": df.index // 6} if cov_type == "cluster" else None,
    }
    ours = efm("y ~ x1 + x2", df, linear="z + g").fit(bandwidth=1e4, **options)
    ols = smf.ols("y ~ x1 + x2 + z + g", df).fit(**options)
    assert_allclose(ours.bse[2:], ols.bse[ours.linear_params.index], rtol=2e-3)
    assert_allclose(
        ours.get_prediction(df[:9]).se_mean, ols.get_prediction(df[:9]).se_mean, rtol=5e-3
    )


def test_a_wrong_variance_function_points_to_the_remedy(df, fit):
    noisy = df.assign(y=df.y + np.exp(df.x1) * np.random.default_rng(0).normal(size=len(df)) / 2)
    assert any(
        "Heteroscedasticity" in note and "HC3" in note for note in efm(FORMULA, noisy).fit().notes
    )
    model = efm("I(5 * k) ~ x1 + x2", df, Poisson(), exposure="w")
    plain, quasi = model.fit(cov_type="nonrobust"), model.fit(scale="X2")
    assert any("Overdispersion" in note and "HC3" in note for note in plain.notes)
    assert_allclose(quasi.bse, plain.bse * quasi.scale**0.5)
    assert fit.notes == quasi.notes == []


def test_intervals_agree_with_p_values_and_stay_on_the_sphere(df, fit):
    assert_allclose(
        fit.conf_int(),
        fit.params.to_numpy()[:, None] + np.outer(fit.bse, [-1.96, 1.96]),
        atol=0.004,
    )
    results = efm(
        "y ~ b2 + x1 + x2", df.assign(b2=1.0 * (df.z > 0), x1=df.x1 * 1e5, x2=df.x2 * 1e5)
    ).fit()
    limits = results.conf_int()
    assert results.params["b2"] == pytest.approx(1)
    assert results.pvalues["b2"] > 0.05
    assert list((limits[0] > 0) | (limits[1] < 0)) == list(results.pvalues < 0.05)
    assert (limits.abs() <= 1).all(axis=None)
    assert any(
        "'b2' has a large and uncertain" in note and "rescale" in note for note in results.notes
    )


def test_rescaling_equals_refitting_on_that_scale(df):
    df["y"] += df.x1 - 0.6 * df.x2
    df["x2"] *= -30
    results = efm("y ~ x2 + x1", df.assign(y=-df.y), linear="z").fit()
    standard = df.assign(y=-df.y, **{v: stats.zscore(df[v]) for v in ("x1", "x2")})
    expected = efm("y ~ x2 + x1", standard, linear="z").fit()
    assert_allclose(
        results.rescale("standardized").tidy().iloc[:, 2:], expected.tidy().iloc[:, 2:], atol=1e-4
    )
    assert_allclose(results.rescale("standardized").index, expected.index, atol=1e-4)
    assert results.rescale("index").index.std(ddof=0) == pytest.approx(1)
    assert results.rescale(reference="x1").params["x2"] == pytest.approx(
        results.params["x2"] / results.params["x1"]
    )
    rising = results.rescale(sign="increasing")
    assert_allclose(rising.index_params, -results.index_params)
    assert "mean rises" in " ".join(str(rising.summary()).split())
    assert "mean falls" in " ".join(str(results.rescale(sign="first").summary()).split())
    for other in (
        results,
        rising,
        results.rescale("standardized"),
        results.rescale(reference="x1"),
    ):
        assert_allclose(
            other.link(other.index) + other.params["z"] * df.z, results.fittedvalues, atol=1e-9
        )


def test_the_linear_part(df):
    df["y"] += 0.5 * df.z + 0.3 * df.x1
    results = efm(FORMULA, df, linear="z + x1").fit()
    assert list(results.linear_params.index) == ["z", "x1 (linear)"]
    assert np.abs((results.linear_params - [0.5, 0.3]) / results.bse[4:]).max() < 3
    assert results.qlr_test("z = 0.45").statistic == pytest.approx(
        results.wald("z = 0.45").statistic, rel=0.15
    )
    with pytest.raises(ValueError, match="compares the index with the linear part"):
        results.wald("z = x2")
    for formula, linear, reason in (
        ("y ~ x1 + x2", "x1 + x2 + z", "spans every"),
        ("y ~ x1", "I(x1**2)", "function of x1"),
    ):
        with pytest.raises(ValueError, match=f"not identified: it .*{reason}"):
            efm(formula, df, linear=linear).fit()


def test_linearity_test(df, fit):
    test = fit.linearity_test()
    assert test.pvalue < 1e-10
    assert test.details["GLM deviance"] == pytest.approx(
        smf.glm(FORMULA, df).fit().deviance, rel=1e-5
    )
    assert (
        efm(FORMULA, df.assign(y=np.cos(2 * df.x1 + df.x2) + df.z / 5))
        .fit()
        .linearity_test()
        .pvalue
        < 1e-10
    )
    lines = (survey(100, seed).assign(y=lambda d: d.x1 - d.x2 + d.z) for seed in range(60))
    assert (
        stats.kstest(
            [efm(FORMULA, d).fit().linearity_test().pvalue for d in lines], "uniform"
        ).pvalue
        > 0.01
    )


@pytest.mark.parametrize(
    ("name", "clustered", "scheme"),
    [
        ("gaussian", False, "wild"),
        ("gaussian", True, "wild cluster"),
        ("logit", False, "parametric"),
        ("poisson", False, "parametric"),
        ("gamma-log", False, "pairs"),
        ("poisson", True, "cluster"),
    ],
)
def test_the_bootstrap_agrees_with_the_theory_where_that_holds(name, clustered, scheme):
    df = family_data(name, n=800)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": df.index // 8}} if clustered else {}
    results = efm("y ~ z + x1 + x2 + x3", df, PAIRS[name]).fit(bandwidth=1.2, **options)
    boot = results.bootstrap(120, seed=1)
    assert (boot.scheme, len(boot.samples) + boot.n_failed) == (scheme, 120)
    assert_allclose(boot.bse, results.bse, rtol=0.3)  # z is null, so signs must be aligned.
    assert ((boot.conf_int()[0] < results.params) & (results.params < boot.conf_int()[1])).all()
    assert results.qlr_test("z", "bootstrap", reps=99).pvalue == pytest.approx(
        results.qlr_test("z").pvalue, abs=0.25
    )
    assert results.qlr_test("x2", "bootstrap", reps=19).pvalue == 0.05


def test_the_bootstrap_tests_a_linear_coefficient_under_resampled_rows():
    df = family_data("gamma")
    results = efm("y ~ x1 + x2 + x3", df, Gamma(PAIRS["gamma-log"].link), linear="z").fit(
        bandwidth=1.2
    )
    assert results.qlr_test("z = 0.2", "bootstrap", reps=19).pvalue == 0.05
    assert results.qlr_test(f"z = {results.params['z']:.6f}", "bootstrap", reps=19).pvalue > 0.7


def test_one_seed_gives_the_same_results_on_any_backend(fit):
    expected = fit.bootstrap(20, seed=5).samples
    assert not expected.equals(fit.bootstrap(20, seed=6).samples)
    for backend in ("loky", "threading"):
        with parallel_config(backend=backend):
            pd.testing.assert_frame_equal(
                fit.bootstrap(20, seed=5, n_jobs=2).samples, expected, rtol=1e-12
            )


def test_the_bootstrap_runs_on_a_dask_cluster(fit):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        parallel_config(backend="dask"),
    ):
        found = fit.bootstrap(20, seed=5, n_jobs=-1).samples
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(found, fit.bootstrap(20, seed=5).samples, rtol=1e-12)


def test_only_long_runs_show_progress(fit, capsys, monkeypatch):
    monkeypatch.setattr("sim_efm.common.runtime.PROGRESS_DELAY", 1e6)
    fit.model.fit()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sim_efm.common.runtime.PROGRESS_DELAY", 0)
    fit.model.fit(progress=False)
    assert capsys.readouterr().err == ""
    fit.model.fit(), fit.bootstrap(5)
    shown = capsys.readouterr().err
    assert "Fitting" in shown
    assert "Bootstrap" in shown


def test_a_dominant_coefficient_is_covered_when_the_others_are_noise():
    hits = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(200, 10))
        results = sim_efm.SIM(x[:, 0] + 0.5 * rng.normal(size=200), x).fit(bandwidth=4)
        hits.append(results.conf_int().loc["x1", 1] == 1)
    assert np.mean(hits) > 0.9


def test_misread_weights_thin_levels_and_few_clusters_are_noted(df):
    assert "numbers of trials" in " ".join(
        efm("b ~ x1 + x2", df, Binomial(), var_weights="w").fit().notes
    )
    df.loc[0, "g"] = "rare"
    results = efm("np.exp(y) ~ x1 + x2 + g", df, PAIRS["gamma-log"]).fit(bandwidth=2)
    with pytest.warns(sim_efm.ConvergenceWarning, match="lacked a level"):
        assert "Fewer than 5 rows determine 'g[T.rare]'" in results.bootstrap(30).notes[0]
    clustered = efm("y ~ x1 + x2", df).fit(cov_type="cluster", cov_kwds={"groups": df.index % 4})
    assert "only 4 clusters" in " ".join(clustered.wald("x2").notes)


def test_noise_and_a_narrow_bandwidth_are_noted(df, fit):
    assert "barely determined" in " ".join(efm("z ~ x1 + x2 + g", df).fit().notes)
    assert "largely noise" in " ".join(fit.model.fit(bandwidth=0.05).notes)


def test_a_reference_scale_refuses_contradictions(fit):
    for hypothesis in ("x1 = 2", "x2 = 0.5, x2 = 0.6"):
        with pytest.raises(ValueError, match="contradicts"):
            fit.rescale(reference="x1").wald(hypothesis)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_increasing_sign_with_a_huge_exposure(df, sign):
    results = efm("k ~ x1 + x2", df.assign(x1=sign * df.x1), Poisson(), exposure=1e9 * df.w).fit()
    assert np.sign(results.rescale(sign="increasing").params["x1"]) == sign
