"""Starts, solvers, the bandwidth search and its guards."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from benchmarks.adult import FULL, load
from sim_efm import SIM, Binomial, ConvergenceWarning, PerfectSeparationWarning, datasets, efm
from sim_efm.equation.rare_levels import LevelPenalty
from sim_efm.search.turns import runs
from tests.data import FORMULA, assert_same_fit


def turning_points(results):
    t = np.linspace(*np.quantile(results.index, [0.01, 0.99]), 300)
    return np.count_nonzero(np.diff(np.sign(np.diff(results.link(t)))))


@pytest.mark.parametrize("curve", [np.square, lambda t: np.sin(3 * t), lambda t: np.cos(2 * t)])
@pytest.mark.parametrize("seed", range(3))
def test_finds_a_dense_direction_that_the_glm_cannot_see(curve, seed):
    rng = np.random.default_rng(seed)
    x, beta = rng.normal(size=(400, 8)), rng.normal(size=8)
    beta /= np.linalg.norm(beta)
    results = SIM(curve(x @ beta) + 0.2 * rng.normal(size=400), x).fit()
    assert abs(results.params @ beta) > 0.995
    assert "plot_link()" in results.summary().as_text()


def test_large_data_is_searched_on_a_sample_and_solved_on_all_rows():
    df = datasets.make_example(2, n=120_000, d=5)
    results = efm(df.attrs["formula"], df, Binomial()).fit()
    assert results.converged
    assert results.bandwidth < 0.7
    assert np.abs((results.params - df.attrs["beta"]) / results.bse).max() < 3.5


@pytest.mark.parametrize("rule", ["cv", "gcv", "rot"])
def test_each_rule_follows_the_curvature(rule):
    df = datasets.make_example(4, a=3 * np.pi / 4, d=3)
    wavy = efm("y ~ x1 + x2 + x3", df).fit(bandwidth=rule)
    line = df.assign(y=df.x1 + df.x2 + np.random.default_rng(0).normal(size=len(df)))
    assert wavy.bandwidth < 0.5 < efm("y ~ x1 + x2 + x3", line).fit(bandwidth=rule).bandwidth


@pytest.mark.parametrize("m", [2.0, "cv"])
def test_scoring_finishes_what_the_fixed_point_scheme_leaves(m):
    df = datasets.make_example(1, d=6)
    model = efm(df.attrs["formula"], df)
    results = model.fit(method="fixed-point", M=m, bandwidth=0.4)
    history = results.fit_history
    stopped = history["phase"].count("fixed-point") - 1
    assert list(dict.fromkeys(history["phase"])) == ["fixed-point", "scoring"]
    assert_allclose(
        history["params"][0] * df.std()[1:] / (history["params"][0] * df.std()[1:]).iloc[0], 1
    )
    assert history["step"][stopped] > 100 * history["step"][-1]
    assert 2 / 6**0.5 - 1e-9 <= history["M"] <= 3 + 1e-9
    assert_same_fit(results, model.fit(bandwidth=0.4))


def test_an_unsolved_equation_is_never_called_converged(df):
    with pytest.warns(ConvergenceWarning, match="NOT converged"):
        results = efm(FORMULA, df).fit(bandwidth=0.5, start_params=[1, 1, 1, 1], maxiter=1)
    assert not results.converged
    assert "NOT converged" in results.summary().as_text()
    assert "not converged" in str(results.wald("x1"))


def test_a_poor_local_solution_is_exposed_by_its_null():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(400, 3)), columns=["a", "b", "c"])
    df["y"] = np.cos(3 * df.a) + 0.4 * np.cos(3 * df.b) + 0.1 * rng.normal(size=400)
    stuck = efm("y ~ a + b + c", df).fit(bandwidth=0.4, start_params=[0, 1, 0])
    with pytest.warns(ConvergenceWarning, match="poor local solution"):
        assert stuck.qlr_test("b").statistic < -100


def test_adult_stops_before_the_dummies_pull_the_index_apart(adult_fit):
    assert adult_fit.converged
    assert adult_fit.deviance / adult_fit.nobs <= 0.900
    assert turning_points(adult_fit) <= 2
    assert adult_fit.qlr_test("sex").statistic == pytest.approx(1229, rel=0.05)
    # The summary has the note on age in its place, since that is the cause.
    note = next(note.text for note in adult_fit._fitted.notes if "stopped" in note.text)
    assert "non-linearly" in note
    assert "linear=" in note


def test_a_forced_bandwidth_is_honoured_with_a_note(adult_fit):
    results = adult_fit.model.fit(bandwidth=0.4)
    assert results.bandwidth == 0.4
    assert turning_points(results) > 2
    assert any("no longer overlap" in note.text for note in results._fitted.notes)


@pytest.mark.filterwarnings("ignore::sim_efm.ExtrapolationWarning")
def test_the_papers_full_adult_model():
    train, test = load("train"), load("test")
    with pytest.warns(PerfectSeparationWarning, match=r"Without-pay \(14 rows, all 0\)"):
        results = efm(FULL, train, Binomial()).fit()
    assert results.converged
    assert results.deviance / results.nobs <= 0.6725
    paid = train.workclass != "Without-pay"
    without = efm(FULL, train, Binomial(), subset=paid).fit(bandwidth=results.bandwidth)
    assert results.qlr_test("sex").statistic == pytest.approx(128, rel=0.05)
    assert results.wald("sex").statistic == pytest.approx(without.wald("sex").statistic, rel=0.1)
    assert np.isnan(results.params["workclass[T.Without-pay]"])
    glm = smf.glm(FULL, train, family=Binomial()).fit()
    ours, theirs = (Binomial().deviance(test.income, fit.predict(test)) for fit in (results, glm))
    assert ours < theirs


def test_the_penalty_has_the_gradient_and_curvature_that_it_claims():
    penalty, theta = (
        LevelPenalty(np.array([[5.0, 1.0], [-1.0, -6.0]]), np.array([1.0, 0.5]), np.zeros(2, int)),
        np.array([0.7, 0.7]),
    )
    _, force, curvature = penalty.terms(theta, np.array([1.0]))
    for k, step in enumerate(1e-6 * np.eye(2)):
        up, down = (
            penalty.terms(theta + step, np.array([1.0])),
            penalty.terms(theta - step, np.array([1.0])),
        )
        assert (up[0] - down[0]) / 4e-6 == pytest.approx(force[k], rel=1e-5)
        assert_allclose((up[1] - down[1]) / 2e-6, curvature[k], rtol=1e-5)
    assert penalty.terms(theta, np.array([4.0])) is None


def test_runs_ignore_moves_within_the_slack():
    values = np.array([0, 1, 0.9, 3, 2, 0, 0.1])
    assert runs(values, np.full(7, 0.2)) == [1, -1]
    assert runs(values, np.zeros(7)) == [1, -1, 1, -1, 1]
    assert runs(values, np.full(7, 2.0)) == []


def test_past_the_largest_search_the_bandwidth_is_scaled(monkeypatch):
    df = datasets.make_example(4, n=200_000, d=3)
    model = efm(df.attrs["formula"], df)
    searched = model.fit()
    monkeypatch.setattr("sim_efm.search.tuning._MOST_SEARCH_ROWS", 60_000)
    scaled = model.fit()
    assert scaled.bandwidth == pytest.approx(searched.bandwidth, rel=0.4)
    assert np.abs((scaled.params - searched.params) / searched.bse).max() < 0.2
