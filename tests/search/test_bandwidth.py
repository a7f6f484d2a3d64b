"""The bandwidth search: where it ends, when it falls back on a line, and what it reports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sim_efm import SIM, Binomial, efm
from sim_efm.search import bandwidth, estimate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def columns(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "c", "d", "noise"])


def test_a_strong_straight_signal_keeps_a_free_curve_and_shows_the_test_of_linearity():
    results = efm("I(a + b + noise) ~ a + b + c", columns(300)).fit()
    assert results.bandwidth <= 1.4
    assert "so a GLM is not rejected" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("noise ~ a + b + c", "the signal is too weak"),
        ("I(3 * (a > 0) + noise) ~ C(a > 0) + C(b > 0) + C(c > 0)", "an index of dummies alone"),
    ],
)
def test_the_summary_says_why_the_fit_is_a_line(formula, reason):
    model = efm(formula, columns(300))
    results = model.fit()
    assert results.edf == pytest.approx(2)
    assert results.deviance == pytest.approx(model.fit(bandwidth="straight").deviance)
    assert reason in " ".join(str(results.summary()).split())


def test_a_signal_between_clusters_counts_as_little_as_the_clusters_do():
    lines = {"rows": 0, "clusters": 0}
    for seed in range(6):
        df = columns(40, seed).loc[np.arange(1200) // 30] + 0.3 * columns(1200, 99).to_numpy()
        model = efm("noise ~ a + b + c + d", df.reset_index(names="site"))
        lines["rows"] += model.fit().edf < 2.01
        lines["clusters"] += model.fit(cov_kwds={"groups": "site"}).edf < 2.01
    assert lines["rows"] <= 2 < 5 <= lines["clusters"]


def test_teeth_stop_the_search_on_adult(adult_fit, monkeypatch):
    monkeypatch.setattr("sim_efm.search.overlap._WITH_TEETH", 0.75)
    assert adult_fit.model.fit().bandwidth < 0.8 * adult_fit.bandwidth


def test_a_lattice_is_not_interpolated():
    days = pd.date_range("2001-01-01", periods=365)
    df = columns(365).assign(month=days.month, day=days.day, weekday=days.day_of_week)
    df["y"] = -3.0 * df.weekday.isin([0, 6]) + np.sin(days.day_of_year / 40) + 0.3 * df.noise
    results = efm("y ~ month + day + weekday", df).fit()
    assert results.edf < 7
    assert np.abs(results.tvalues).max() < 50
    assert "linear='C(weekday)'" in " ".join(results.notes)


@pytest.mark.parametrize("period", [50, 10])
def test_a_short_cycle_is_followed_or_reported(period):
    df = columns(1500).assign(t=np.arange(1500.0))
    cycle = np.sin(2 * np.pi * df.t / period)
    df = df.assign(y=cycle + df.a + 0.7 * df.noise, z=cycle + df.b)
    results = efm("y ~ s(t) + a + z", df).fit()
    if period == 50:
        assert abs(results.tvalues["z"]) < 4
    else:
        assert "a cycle of length 10 in t" in " ".join(results.notes)


def test_a_far_better_fit_that_is_passed_over_is_named(monkeypatch):
    model = efm("I(np.sin(4 * a + b) + 2 * a + 0.2 * noise) ~ a + b + c", columns(600))
    assert not any("narrower" in note for note in model.fit().notes)
    monkeypatch.setattr(bandwidth, "_COMPLEXITY", 2000.0)
    assert "A narrower curve fits far better" in " ".join(model.fit().notes)


def test_the_strongest_column_of_a_rare_event_is_significant():
    df = columns(6000)
    df["y"] = 1 * (3 * df.a - 6 + np.random.default_rng(1).logistic(size=6000) > 0)
    model = efm("y ~ a + b + c", df, Binomial())
    line = model.fit(bandwidth="straight")
    for results in (model.fit(), model.fit(bandwidth=1.4, adaptive=True)):
        assert results.tvalues["a"] > 0.8 * line.tvalues["a"]
    assert results.rescale("link", average="rows").bse["a"] > 2 * results.rescale("link").bse["a"]


def test_a_bandwidth_without_a_root_is_widened(monkeypatch):
    df = columns(250)
    model = SIM(df.a + np.sin(2 * df.a + df.b) + 0.4 * df.noise, df[["a", "b", "c"]])
    chosen, solve = model.fit().bandwidth, estimate.solve

    def rootless(problem, theta, widths, *rest):
        return replace(solve(problem, theta, widths, *rest), converged=widths != (chosen,))

    monkeypatch.setattr(estimate, "solve", rootless)
    results = model.fit()
    assert results.converged
    assert chosen < results.bandwidth < 1.3 * chosen
    assert "widened" in " ".join(results.notes)
