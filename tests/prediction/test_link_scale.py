"""The link scale, whose table for a line is the GLM's under every design."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal

import sim_efm
from sim_efm import Binomial, Gaussian, Poisson, efm
from tests.data import FORMULA

LINE = {"bandwidth": 1e6, "cov_type": "nonrobust"}
FIXTURES = Path(__file__).parents[1] / "fixtures"
FAMILIES = {"y": Gaussian(), "b": Binomial(), "k": Poisson()}


def both(df, response, terms="g + x1 + x2", **options):
    formula, family = f"{response} ~ {terms}", FAMILIES[response]
    ours = efm(formula, df, family).fit(**{**LINE, **options})
    return ours.rescale("link"), smf.glm(formula, df, family=family).fit(**options)


@pytest.mark.parametrize("response", FAMILIES)
def test_the_link_scale_of_a_line_is_the_glms_table(df, response):
    ours, glm = both(df, response)
    for name in ("params", "bse", "tvalues"):
        assert_allclose(getattr(ours, name), getattr(glm, name)[1:], rtol=2e-3)
    assert_allclose(ours.conf_int(), glm.conf_int()[1:], atol=2e-3)
    assert_allclose(ours.pvalues, glm.pvalues[1:], atol=1e-3)
    assert_allclose(ours.rescale("unit").tidy().link_estimate, ours.params)
    assert_allclose(
        [ours.llnull, ours.pseudo_rsquared("mcf")],
        [glm.llnull, glm.pseudo_rsquared("mcf")],
        rtol=2e-3,
    )
    one, two = (fit.t_test("x1 + x2 = 0.2, x1 = 1") for fit in (ours, glm))
    assert_allclose(one.summary_frame(), two.summary_frame(), atol=0.02)
    hypothesis = "x1 = 1, x2 = -0.5"
    assert ours.f_test(hypothesis).fvalue == pytest.approx(glm.f_test(hypothesis).fvalue, rel=0.01)
    assert ours.wald_test(hypothesis, scalar=True).df == 2
    assert list(ours.wald_test_terms().table.df_constraint) == [2, 1, 1]
    assert_allclose(ours.summary2().tables[1]["Coef."], ours.params)
    assert_allclose(ours.predict(exog=df), ours.mu)
    linear = [
        fit.get_prediction(exog=df[:5], which="linear").summary_frame() for fit in (ours, glm)
    ]
    assert_allclose(*linear, atol=3e-3)
    assert sim_efm.anova(glm, ours).pvalue == ours.linearity_test().pvalue
    with pytest.raises(ValueError, match="same columns"):
        sim_efm.anova(both(df, response, "x1")[1], ours)


def test_a_curve_that_turns_gets_words_in_place_of_a_figure(df):
    results = efm("y ~ x1 + x2", df.assign(y=(df.x1 + df.x2) ** 2 + df.z)).fit()
    assert results.tidy().link_estimate.isna().all()
    for shown in (results, results.rescale("link")):
        assert "has no clear average slope" in " ".join(str(shown.summary()).split())


def test_maketables_takes_a_fit(fit):
    from maketables import ETable

    assert f"{fit.rescale('link').params['x1']:.3f}" in ETable([fit.rescale("link")]).make(
        type="tex"
    )


@pytest.mark.parametrize("response", ["y", "k"])
@pytest.mark.parametrize("cov_type", ["HAC", "cluster"])
def test_series_and_two_way_errors_are_statsmodels(df, response, cov_type):
    groups = np.column_stack((df.index // 10, df.index % 15))
    kwds = {"maxlags": 4} if cov_type == "HAC" else {"groups": groups}
    ours, glm = both(df, response, cov_type=cov_type, cov_kwds=kwds)
    assert_allclose(ours.bse, glm.bse[1:], rtol=2e-3)
    assert ours.score_test("x1").pvalue < 0.01
    assert ours.bootstrap(40).bse["x1"] == pytest.approx(ours.bse["x1"], rel=1.0)


def test_hc2_is_that_of_least_squares(df):
    assert_allclose(
        both(df, "y", cov_type="HC2")[0].bse,
        smf.ols("y ~ g + x1 + x2", df).fit().HC2_se[1:],
        rtol=1e-4,
    )


@pytest.mark.parametrize("response", ["y", "b"])
@pytest.mark.parametrize(
    ("design", "kwds"),
    [
        ("weights", None),
        ("strata", {"strata": "stratum"}),
        ("clusters", {"groups": "stratum"}),
        ("both", {"groups": "psu", "strata": "stratum"}),
    ],
)
def test_survey_errors_are_those_of_svyglm(design, kwds, response, tmp_path):
    expected = pd.read_csv(FIXTURES / "survey_expected.csv").query(
        "design == @design and response == @response"
    )
    model = efm(
        f"{response} ~ x1 + x2",
        pd.read_csv(FIXTURES / "survey.csv"),
        FAMILIES[response],
        sampling_weights="w",
    )
    model.fit(bandwidth=1e6, cov_kwds=kwds).save(tmp_path / "fit")
    ours = sim_efm.load(tmp_path / "fit").rescale("link")
    assert_allclose([ours.params, ours.bse], [expected.coef, expected.se], rtol=3e-3)
    assert ours.bootstrap(60).bse["x1"] == pytest.approx(ours.bse["x1"], rel=0.4)
    assert np.isfinite(model.fit(cov_kwds=kwds).get_margeff().pvalues).all()


@pytest.mark.parametrize("response", FAMILIES)
def test_influence_is_statsmodels(df, response):
    ours, theirs = (fit.get_influence() for fit in both(df, response))
    assert_allclose(ours.hat_matrix_diag, theirs.hat_matrix_diag, rtol=3e-3)
    assert_allclose(ours.cooks_distance[0], theirs.cooks_distance[0], rtol=0.01, atol=1e-6)
    assert_allclose(ours.dfbetas, theirs.dfbetas[:, 1:], atol=2e-3)
    assert ours.summary_frame().index.equals(df.index)


def test_diagnose_finds_serial_correlation_and_steering_rows(df, fit):
    assert fit.diagnose().table.ok[["Serial correlation", "Influence"]].all()
    series = df.assign(y=df.y + signal.lfilter([1], [1, -0.75], df.z))
    assert "HAC" in efm(FORMULA, series).fit().diagnose().table.advice["Serial correlation"]
    df.loc[7, ["x1", "x2", "y"]] = 4, 6, 9
    assert "steer the index: 7" in efm(FORMULA, df).fit().diagnose().table.finding["Influence"]


def test_a_sign_that_binds_reads_the_same_on_every_scale(df):
    fit = efm("y ~ x1 + x2 + z", df.assign(y=df.y + df.z)).fit(shape="monotone", signs={"z": -1})
    assert fit.params["z"] == 0
    assert fit.rescale("link").pvalues["z"] == fit.pvalues["z"] > 0.99
    assert "Held at 0 by signs: 'z'" in " ".join(fit.get_margeff().notes)


@pytest.mark.parametrize("clusters", [4, 12])
def test_a_value_is_rejected_just_when_the_interval_leaves_it_out(df, clusters):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(df)) % clusters}}
    fit = efm("b ~ x1 + x2", df, Binomial()).fit(**options).rescale("link")
    for limit in fit.conf_int().loc["x1"]:
        assert fit.wald(f"x1 = {limit}").pvalue == pytest.approx(0.05, rel=1e-4)
    assert fit.t_test("x1 = 1e-6").pvalue[0] == pytest.approx(fit.pvalues["x1"], rel=1e-2)
