"""Summaries and diagnoses say what is true, and offer only calls that run."""

import numpy as np
import pytest
from scipy.special import expit

import sim_efm
from sim_efm import Binomial, Ordinal, datasets, efm
from tests.data import normal_columns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def followed(results, row=0):
    return eval(results.diagnose().table.call.iloc[row], {"results": results})


def test_the_first_remedy_for_adult_is_for_age(adult_fit):
    table = adult_fit.diagnose().table
    assert list(table.index[~table.ok]) == ["Residuals along age"]
    assert followed(adult_fit).validate(datasets.load_adult("test")).deviance < 12_900


def test_the_head_has_the_facts_and_no_note_explains_what_is_not_shown(adult_fit):
    head, _, notes = str(adult_fit.summary()).partition("Notes:")
    assert all(fact in head for fact in ("P(income = 1)", "Test of linearity", "nonrobust"))
    assert "params" not in head + notes
    assert max(note.strip().count("\n") for note in notes.split("\n[")) < 3


@pytest.mark.parametrize(("shift", "heading"), [(0.0, "direction"), (0.6, "coef")])
def test_a_curve_that_turns_keeps_the_link_scale_if_its_average_slope_is_clear(shift, heading):
    df, _ = normal_columns(1500)
    t = (df.a + df.b) / 2**0.5
    t -= t.mean()
    results = efm("y ~ a + b", df.assign(y=t * t + shift * t + df.noise)).fit()
    header = next(line for line in str(results.summary()).splitlines() if line.startswith("Index"))
    assert header.split()[1] == heading
    linked = results.tidy().link_estimate
    assert linked.isna().all() if not shift else linked.iloc[0] == pytest.approx(0.42, abs=0.08)


@pytest.mark.parametrize("model", [{}, {"random": "unit"}, {"absorb": "unit"}], ids=str)
def test_the_remedy_for_serial_correlation_runs(model):
    df, rng = normal_columns(600)
    noise = np.convolve(rng.normal(size=604), np.ones(5), "valid")
    df = df.assign(y=df.a + df.b + noise + (np.arange(600) // 20) % 3, unit=np.arange(600) // 20)
    results = efm("y ~ a + b", df, **model).fit(cov_type="nonrobust")
    call = results.diagnose().table.call["Serial correlation"]
    assert eval(call).cov_type == ("cluster" if model else "HAC")


def test_a_weekly_cycle_beside_a_smooth_of_the_date_is_named():
    df, _ = normal_columns(1500)
    weekend = np.arange(1500) % 7 > 4
    df = df.assign(t=np.arange(1500), a=df.a + weekend, y=np.sin(df.index / 200) + df.noise)
    assert "cycle" not in " ".join(efm("y ~ s(t)", df, linear="a").fit().notes)
    results = efm("y ~ s(t)", df.assign(y=df.y + weekend), linear="a").fit()
    assert "a cycle of length 7 in t" in " ".join(results.notes)
    assert results.pvalues["a"] < 0.001 < followed(results).pvalues["a"]


def test_a_steering_row_can_be_left_out():
    df, _ = normal_columns(200)
    df["y"] = df.a + df.b + df.noise
    df.loc[7, ["a", "b", "y"]] = 3, -3, 14
    results = efm("y ~ a + b", df).fit(bandwidth="straight")
    assert 7 not in eval(results.diagnose().table.call["Influence"]).fittedvalues.index


def test_an_outlier_that_steers_only_the_slope_is_found():
    df, _ = normal_columns(200)
    df["y"] = df.a + df.noise
    df.loc[df.a.nlargest(8).index[-1], "y"] = 90
    results = efm("y ~ a", df).fit(bandwidth="straight", cov_type="nonrobust")
    assert not results.diagnose().table.ok["Influence"]


def test_proportional_odds_allow_for_a_sparse_category_and_name_a_term():
    rejected = 0
    for seed in range(10):
        df, rng = normal_columns(600, seed)
        df["y"] = np.digitize(df.a + df.b + rng.logistic(size=600), [-1, 0, 0.03, 1])
        results = efm("y ~ a + b + c", df, Ordinal()).fit(bandwidth="straight")
        rejected += not results.diagnose().table.ok["Proportional odds"]
    assert rejected <= 1
    df, rng = normal_columns(300, names="a b c d e")
    df["g"] = rng.integers(0, 2, 300)
    df["y"] = np.digitize(df.a + (0.4 + 2 * df.g) * rng.logistic(size=300), [-2, -1, 0, 1, 2])
    results = efm("y ~ a + b + c + d + e + g", df, Ordinal()).fit(bandwidth="straight")
    row = results.diagnose().table.loc["Proportional odds"]
    assert not row.ok
    assert "terms is g" in row.finding


def test_no_turn_is_reported_where_there_are_no_events():
    df, rng = normal_columns(8000)
    df["y"] = rng.binomial(1, expit(-7 + 2.5 * df.a + df.b))
    assert "falls" not in str(efm("y ~ a + b", df, Binomial()).fit().summary())


def test_anova_of_a_straight_and_a_curved_fit_tests_linearity(fit):
    test = sim_efm.anova(fit.update(bandwidth="straight"), fit)
    assert test.pvalue == fit.linearity_test().pvalue


def test_the_plot_of_coefficients_leaves_out_a_smooth_term():
    df, _ = normal_columns(300)
    results = efm("y ~ a + b + s(c)", df.assign(y=df.a + df.b + df.c**2 + df.noise)).fit()
    labels = results.plot_coefficients().axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["a", "b"]
