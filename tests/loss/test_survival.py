"""Cox models and matched sets, against R's survival and against their likelihoods written out."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sim_efm
from sim_efm import SIM, Binomial, Cox, Poisson, Surv, efm
from sim_efm.loss.matched import Matched

R = json.loads((Path(__file__).parents[1] / "fixtures" / "survival.json").read_text())
DATA = pd.DataFrame(R["data"])
RIGHT, LATE = (f"Surv({times}, event) ~ x1 + x2 + z + g" for times in ("stop", "start, stop"))
NAMES = ["x1", "x2", "z", "g[T.b]", "g[T.c]"]
CASES = {
    "efron": (RIGHT, {}, {}),
    "breslow": (RIGHT, {"family": Cox("breslow")}, {}),
    "late": (LATE, {}, {}),
    "strata": (LATE, {"strata": "centre"}, {}),
    "offset": (RIGHT, {"offset": "o"}, {}),
    "robust": (RIGHT, {}, {"cov_type": "HC0"}),
    "cluster": (LATE, {"strata": "centre"}, {"cov_kwds": {"groups": "family"}}),
    "weighted": (RIGHT, {"sampling_weights": "w"}, {"cov_type": "HC0"}),
    "matched": ("case ~ x1 + x2 + z + g", {"family": Binomial(), "strata": "set"}, {}),
}


def straight(name):
    formula, model, options = CASES[name]
    return efm(formula, DATA, **model).fit(bandwidth=1e6, **options)


@pytest.mark.parametrize("name", CASES)
def test_a_straight_fit_is_that_of_r(name):
    results, theirs = straight(name), R[name]
    link = results.rescale("link")
    assert_allclose(link.params[NAMES], theirs["coef"], atol=3e-5)
    assert_allclose(link.bse[NAMES], theirs["se"], rtol=1e-4)
    assert_allclose([results.llnull, results.llf], theirs["loglik"], atol=1e-6)
    assert results.aic == pytest.approx(theirs["aic"])
    assert name == "matched" or results.bic == pytest.approx(theirs["bic"])  # R counts idle sets.
    ratios = results.get_margeff().summary_frame().loc[NAMES].iloc[:, 0]
    assert_allclose(ratios, np.exp(theirs["coef"]), rtol=1e-4)
    contrast = results.get_contrast({"x1": lambda x: x + 0.2}, {})
    assert_allclose(contrast.se / contrast.estimate, 0.2 * theirs["se"][0], rtol=1e-4)


@pytest.mark.parametrize("name", ["efron", "breslow", "late", "strata"])
def test_curves_residuals_and_checks_are_those_of_r(name):
    results, theirs = straight(name), R[name]
    assert_allclose(results.predict_survival(DATA[:4], [2, 4, 7]), theirs["survival"], atol=2e-5)
    assert_allclose(results.martingale_residuals, theirs["martingale"], atol=2e-4)
    assert_allclose(results.resid_deviance, theirs["deviance"], atol=2e-4)
    assert results.concordance == pytest.approx(theirs["concordance"], abs=1e-4)
    table = results.hazards_test().table.loc[["x1", "x2", "z", "g", "GLOBAL"]]
    assert_allclose(table.statistic, theirs["zph"], rtol=1e-3, atol=1e-4)


def test_a_rows_influence_is_the_change_when_it_is_left_out():
    link = straight("efron").rescale("link")
    moves, rows = link.get_influence().d_params, range(0, len(DATA), len(DATA) // 8)
    refits = (efm(RIGHT, DATA.drop(row)).fit(bandwidth=1e6).rescale("link") for row in rows)
    gaps = [
        (link.params - one.params - moves[k]) / link.bse
        for k, one in zip(rows, refits, strict=True)
    ]
    assert np.abs(gaps).max() < 0.02


def test_the_liver_trial():
    formula = "Surv(time, status == 2) ~ age + edema + np.log(bili) + np.log(albumin)"
    data = pd.DataFrame(R["pbc_data"])
    link = efm(formula + " + np.log(protime)", data).fit(bandwidth=1e6).rescale("link")
    assert link.llf == pytest.approx(-751.47, abs=0.005)
    assert_allclose(link.params, R["pbc"]["coef"], rtol=1e-4)
    assert_allclose(link.bse, R["pbc"]["se"], rtol=1e-4)


def coupled_loss(kind, rng, n=14):
    y, strata = rng.integers(0, 2, n) * 1.0, rng.integers(0, 3, n)
    y[:2], strata[:2] = (0, 1), 0
    if kind == "matched":
        return Matched().conditional(y, np.ones(n), np.ones(n), None, strata)
    start = rng.integers(0, 2, n)
    spells = np.column_stack((start, start + rng.integers(1, 4, n))) * 1.0
    return Cox(kind).conditional(y, rng.uniform(0.5, 2, n), np.ones(n), spells, strata)


@pytest.mark.parametrize("kind", ["efron", "breslow", "matched"])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_scores_and_curvature_are_the_derivatives_of_the_deviance(kind, seed):
    rng = np.random.default_rng(seed)
    loss, eta, steps = coupled_loss(kind, rng), rng.normal(size=14), 1e-5 * np.eye(14)
    here = loss.expansion(eta)
    slope = [loss.deviances(eta - d).sum() - loss.deviances(eta + d).sum() for d in steps]
    assert_allclose(here.scores.score, np.array(slope) / 4e-5, atol=1e-7)
    bend = np.array([loss.scores(eta - d).score - loss.scores(eta + d).score for d in steps]) / 2e-5
    weight = here.scores.curvature
    assert_allclose(here.curvature(np.eye(14)), bend, atol=1e-7)
    assert_allclose(here.between(np.eye(14)), np.diag(weight) - bend, atol=1e-7)
    assert_allclose(weight * (1 - here.leverage), np.diag(bend), atol=1e-7)
    residuals = here.residuals(np.eye(14))(slice(None))
    assert kind == "matched" or np.allclose(residuals.sum(axis=0), here.scores.score)


@pytest.mark.parametrize("late", [False, True])
def test_pooling_event_times_leaves_the_information_as_it_is(late):
    df = bent(30_000).round({"time": 5})
    spells = np.column_stack((df.time * late * (df.x3 > 0) / 2 - 1e-9, df.time))
    ones, strata = np.ones(len(df)), (df.arm == "u").to_numpy() * late * 1
    loss = Cox().conditional(df.event.to_numpy(float), ones, ones, spells, strata)
    here, x = loss.expansion(df.eta.to_numpy()), df[["x1", "x2", "z"]].to_numpy()
    assert len(loss.risk_sets.periods[0]) < 2000
    information = x.T @ here.curvature(x)
    pooled = (x.T * here.scores.curvature) @ x - here.between(x)
    assert_allclose(pooled, information, atol=1e-4 * information.max())


def test_the_conditional_likelihood_sums_over_every_choice_of_cases():
    rng = np.random.default_rng(0)
    loss, eta, total = coupled_loss("matched", rng, 24), 3 * rng.normal(size=24), 0.0
    for rows in (loss.codes == k for k in range(3)):
        choices = itertools.combinations(eta[rows], int(loss.y[rows].sum()))
        total += loss.y[rows] @ eta[rows] - np.log(sum(np.exp(sum(c)) for c in choices))
    assert loss.deviances(eta).sum() == pytest.approx(-2 * total)


def bent(n=900, seed=0):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "x3", "z"])
    df["arm"], df["set"] = rng.choice(["u", "v"], n), np.arange(n) // 3
    df["eta"] = 1.5 * np.tanh(2 * (0.8 * df.x1 + 0.6 * df.x2)) + 0.3 * df.z
    event, censor = rng.exponential(np.exp(-df.eta)), rng.exponential(2, n)
    draw = df.eta + rng.gumbel(size=n)
    case = draw == draw.groupby(df.set).transform("max")
    return df.assign(time=np.minimum(event, censor), event=event <= censor, case=case)


@pytest.mark.parametrize("matched", [False, True])
def test_a_bend_is_found_and_its_ratios_are_right(matched, tmp_path):
    df = bent(1800 if matched else 900)
    left, model = (
        ("case", {"family": Binomial(), "strata": "set"}) if matched else ("Surv(time, event)", {})
    )
    results = efm(f"{left} ~ x1 + x2 + x3", df, linear="z", **model).fit()
    assert results.converged
    assert results.edf > 3
    assert results.linearity_test().pvalue < 1e-3
    assert np.abs((results.params - [0.8, 0.6, 0, 0.3]) / results.bse).max() < 3
    low, high = (1.5 * np.tanh(2 * (0.8 * x + 0.6 * df.x2)).mean() for x in (-1, 1))
    contrast = results.get_contrast({"x1": 1}, {"x1": -1})
    assert contrast.scale == ("odds ratio" if matched else "hazard ratio")
    assert contrast.conf_int(0.01)[0] < np.exp(high - low) < contrast.conf_int(0.01)[1]
    boot = results.bootstrap(30, progress=False)
    assert_allclose(boot.bse, results.bse, rtol=0.45)
    assert "exp(coef)" in results.summary().as_text()
    assert results.diagnose().table.ok.sum() > 8
    results.plot()
    results.plot_effect("x1")
    results.plot_joint_effect()
    results.save(tmp_path / "fit", remove_data=True)
    loaded = sim_efm.load(tmp_path / "fit")
    assert_allclose(loaded.predict(df), results.fittedvalues)
    if not matched:
        assert loaded.concordance == results.concordance
        curves = loaded.predict_survival(df[:3], [0.2, 1.0])
        assert_allclose(curves, np.exp(-np.outer(np.exp(df.eta[:3]), [0.2, 1.0])), atol=0.1)
        x, y = loaded.plot_survival(df[:3]).axes[0].lines[1].get_data()
        assert y[x.searchsorted(1.0) - 1] == curves.iloc[1, 1]


def test_hazards_that_cross_are_noticed():
    df = bent()
    df["time"] **= np.exp(0.5 * df.z)
    results = efm("Surv(time, event) ~ x1 + x2", df, linear="z").fit()
    assert results.hazards_test().table.pvalue.iloc[:-1].idxmin() == "z"
    assert not results.diagnose().table.ok["Proportional hazards"]


def test_the_factor_of_by_is_tested_for_proportional_hazards_unless_it_is_the_stratum():
    df = bent().assign(arm=lambda d: d.set % 2)
    df["time"] **= 1 / (1 + df.arm)
    by, crossed, strata = (
        efm("Surv(time, event) ~ x1", df, **given).fit(bandwidth=1e6).hazards_test().table
        for given in ({"by": "arm"}, {"linear": "arm + arm:x1"}, {"by": "arm", "strata": "arm"})
    )
    assert by.statistic["C(arm)"] == pytest.approx(crossed.statistic["arm"], rel=1e-3)
    assert by.pvalue["GLOBAL"] < 1e-6
    assert list(strata.index) == ["x1", "GLOBAL"]


def test_splitting_the_follow_up_changes_nothing():
    df = bent(300).assign(start=0.0)
    parts = df.assign(time=df.time / 2, event=False), df.assign(start=df.time / 2)
    whole, split = (
        efm("Surv(start, time, event) ~ x1 + x2", data).fit(bandwidth=1e6)
        for data in (df, pd.concat(parts))
    )
    assert_allclose(whole.tidy().link_std_error, split.tidy().link_std_error, rtol=1e-4)
    arrays = SIM(Surv(df.time, df.event), df[["x1", "x2"]], Cox()).fit(bandwidth=1e6)
    assert arrays.llf == pytest.approx(split.llf)


def test_what_a_stratum_absorbs_is_left_open():
    df = bent().assign(older=lambda d: d.set % 2, group=lambda d: np.where(d.set % 3, "p", "q"))
    model = efm("case ~ x1 + x2 + older", df, Binomial(), strata="set")
    with pytest.warns(sim_efm.CollinearityWarning, match="each matched set.*'older'"):
        results = model.fit()
    assert np.isnan(results.params["older"])
    assert np.isnan(results.get_contrast({"older": 1}, {"older": 0}).estimate)
    assert results.predict(df).notna().all()
    results = efm("case ~ x1 + x2", df, Binomial(), strata="set", by="group").fit()
    assert results.converged
    assert results.curve_test().pvalue > 0.01
    assert np.isnan(results.get_contrast({"group": "p"}, {"group": "q"}).estimate)
    assert results.get_joint_effect(by="group").se.notna().all()


def test_sets_without_a_case_or_a_control_are_counted():
    share = DATA.groupby("set").case.transform("mean")
    idle = DATA[share.isin([0, 1])]
    text = f"Dropped {idle.set.nunique()} sets of set ({len(idle)} rows)"
    assert any(text in note for note in straight("matched").notes)


def test_events_coded_as_in_r_are_read_so_and_said():
    results = efm("Surv(stop, event + 1) ~ x1 + x2 + z + g", DATA).fit(bandwidth=1e6)
    assert results.llf == pytest.approx(R["efron"]["loglik"][1])
    assert any("2 is read as the event" in note for note in results.notes)
    coded = DATA.assign(status=DATA.event + 1)
    with pytest.raises(ValueError, match="no events"):
        efm("Surv(stop, Q('status')) ~ x1 + x2", coded, subset=coded.status == 1)


@pytest.mark.parametrize(
    ("left", "model", "message"),
    [
        ("Surv(stop - 3, event)", {}, "'stop - 3' is negative"),
        ("Surv(stop, start, event)", {}, "'start' must be later than 'stop'"),
        ("Surv(stop, event == 5)", {}, "no events: 'event == 5'"),
        ("Surv(stop, centre)", {}, "'centre' must be true or false.*centre == 4"),
        ("Surv(event, stop)", {}, "'event' looks like the event"),
        ("Surv(g, event)", {}, "'g' must be a number"),
        ("Surv(stop)", {}, r"Write Surv\(time, event\)"),
        ("Surv(stop, event, type='left')", {}, "only right censoring"),
        ("stop", {"family": Cox()}, "needs a time and an event"),
        ("Surv(stop, event)", {"family": Poisson()}, "needs Cox"),
        ("Surv(stop, event)", {"absorb": "centre"}, "Use strata="),
        ("Surv(stop, event)", {"strata": "center"}, "Did you mean 'centre'"),
        ("Surv(stop, event)", {"var_weights": "w"}, "sampling_weights"),
        ("stop", {"strata": "set"}, "use absorb="),
        ("I(w / 2)", {"family": Binomial(), "strata": "set"}, "must be 0 or 1"),
    ],
)
def test_bad_input_is_named(left, model, message):
    with pytest.raises(ValueError, match=message):
        efm(f"{left} ~ x1 + x2", DATA, **model)


def test_questions_without_an_answer_are_refused():
    cox, matched = straight("strata"), straight("matched")
    with pytest.raises(ValueError, match="only the hazard ratio"):
        cox.get_joint_effect(scale="difference")
    with pytest.raises(ValueError, match="needs centre"):
        cox.predict_survival(DATA.drop(columns="centre"), 2)
    with pytest.warns(sim_efm.IdentificationWarning, match="no baseline hazard"):
        assert cox.predict_survival(DATA[:1].assign(centre=9), 2).isna().all(axis=None)
    with pytest.warns(sim_efm.ExtrapolationWarning, match="end of follow-up"):
        cox.predict_survival(DATA[:1], 99)
    with pytest.raises(ValueError, match="is for a Cox model"):
        matched.hazards_test()
    with pytest.raises(ValueError, match="splits a set"):
        matched.model.fit(cov_kwds={"groups": "family"})


def test_groups_that_share_a_straight_curve_have_one_joint_effect():
    table = straight("efron").get_joint_effect(by="centre").summary_frame()
    assert_allclose(table.estimate[:4], table.estimate.iloc[0])
    assert table[4:][["estimate", "std_error", "p_value"]].to_numpy().tolist() == [[1, 0, 1]] * 3
