"""Small inputs at the edges of the features, each with its right value or its refusal."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit, logsumexp
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_hess

import sim_efm
from sim_efm import Binomial, Ordinal, Poisson, cumulative_incidence, efm, pool
from tests.data import normal_columns

LINE = {"bandwidth": 1e6}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def rows():
    df, rng = normal_columns(400)
    df["id"], df["site"] = np.arange(400) // 5, np.arange(400) % 8
    eta = 0.6 * df.a - 0.4 * df.b + rng.normal(0, 0.7, 80)[df.id]
    cause, e = rng.choice(3, 400, p=[0.2, 0.5, 0.3]), rng.uniform(1, 2, 400)
    return df.assign(
        y=eta + df.noise,
        k=rng.poisson(e * np.exp(eta)),
        e=e,
        grade=np.digitize(eta + rng.logistic(size=400), [-1, 0, 1]),
        time=rng.exponential(np.exp(-eta)),
        cause=cause,
        status=1 + (cause > 0),
    )


def test_new_rows_are_read_with_the_fits_event_codes(rows):
    results = efm("Surv(time, status) ~ a + b", rows).fit(**LINE)
    with pytest.raises(ValueError, match="no events"):
        results.validate(rows[rows.status == 1])
    deaths = rows[rows.status == 2]
    plain = efm("Surv(time, status) ~ a + b", rows.eval("status = status - 1")).fit(**LINE)
    expected = plain.validate(deaths.assign(status=1)).deviance
    assert results.validate(deaths).deviance == pytest.approx(expected)
    for fit, other in ((results, rows.eval("status = status - 1")), (plain, rows)):
        with pytest.raises(ValueError, match="Code them as in the fit"):
            fit.validate(other)


def test_ids_are_matched_across_types_and_a_misnamed_column_is_pointed_out(rows):
    results = efm("y ~ a + b", rows, random="id").fit(**LINE)
    for ids in (rows.id.astype(str), rows.id * 1.0, (rows.id * 1.0).astype(str)):
        assert_allclose(results.predict(rows.assign(id=ids)), results.predict())
    for name in ("ID", "subject"):
        with pytest.warns(sim_efm.IdentificationWarning, match=name):
            results.predict(rows[["a", "b", "id"]].rename(columns={"id": name}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results.predict(rows[["a", "b", "y", "cause"]])


def test_validation_has_no_unit_and_reads_clusters_as_a_fit_does(rows):
    results, tiny = efm("y ~ a + b", rows).fit(**LINE), rows.eval("y = y * 1e-10")
    expected = results.validate(rows).concordance
    assert efm("y ~ a + b", tiny).fit(**LINE).validate(tiny).concordance == pytest.approx(expected)
    with pytest.raises(ValueError, match="single cluster"):
        results.validate(rows.assign(id=1), cov_kwds={"groups": "id"})
    both = results.validate(rows.assign(row=rows.index), cov_kwds={"groups": ["id", "row"]})
    assert_allclose(both.se, results.validate(rows, cov_kwds={"groups": "id"}).se)
    stratified = efm("Surv(time, status) ~ a + b", rows, strata="site").fit(**LINE)
    assert "stratum" in " ".join(stratified.validate(rows.replace({"site": {0: 9}})).notes)
    with pytest.raises(ValueError, match="stratum"):
        stratified.validate(rows.assign(site=9))


@pytest.mark.parametrize("setting", [{"e": -1}, {"e": 0}, {"e": None}, {"a": None}], ids=str)
def test_impossible_settings_name_their_column(rows, setting):
    results = efm("k ~ a + b", rows, Poisson(), exposure="e").fit(**LINE)
    with pytest.raises(ValueError, match=f"^{next(iter(setting))} cannot be set"):
        results.get_margins(setting)


def test_splines_are_pooled_only_on_one_basis(rows):
    imputations = [rows, rows.assign(a=rows.a.mask(rows.index == 0, 5.0))]
    with pytest.raises(ValueError, match="same knots"):
        pool([efm("y ~ bs(a, df=4) + b", one).fit(**LINE) for one in imputations])
    fixed = "y ~ bs(a, knots=[0], lower_bound=-6, upper_bound=6) + b"
    pooled = pool([efm(fixed, one).fit(**LINE) for one in imputations])
    assert pooled.frac_miss_info["b"] < 0.1
    assert f"{pooled.params['b']:.4f}" in str(summary_col([pooled]))


def test_a_pooled_test_says_that_a_level_was_dropped(rows):
    rows.loc[rows.site == 3, "k"] = 0
    fits = [
        efm("k ~ a + C(site)", rows.assign(a=rows.a + s * rows.c), Poisson()).fit(**LINE)
        for s in (0, 0.1)
    ]
    assert "were dropped" in " ".join(pool(fits).wald("C(site)").notes)


@pytest.mark.parametrize("model", [{"linear": "C(site)"}, {"by": "site"}], ids=str)
def test_a_grouping_cannot_be_both_fixed_and_random(rows, model):
    with pytest.raises(ValueError, match="already gives each level"):
        efm("y ~ a + b", rows, random="site", **model)


def marginal_deviance(df, point):
    """Of a logit with random intercepts, by Gauss and Hermite's rule with 100 points."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    eta = (point[0] + point[1] * df.a + point[2] * df.b).to_numpy()[:, None] + point[3] * nodes
    logs = pd.DataFrame(df.y.to_numpy()[:, None] * eta - np.logaddexp(0, eta)).groupby(df.id).sum()
    return -2 * logsumexp(logs, axis=1, b=weights / weights.sum()).sum()


def test_a_rare_outcome_in_small_units_gets_the_variance_of_quadrature(tmp_path):
    df, rng = normal_columns(900)
    df["id"] = np.arange(900) // 3
    df["y"] = rng.binomial(1, expit(-4.5 + 0.6 * df.a + 0.4 * df.b + rng.normal(0, 2, 300)[df.id]))
    results = efm("y ~ a + b", df, Binomial(), random="id").fit(cov_type="nonrobust", **LINE)
    exact = optimize.minimize(lambda point: marginal_deviance(df, point), [-4, 0, 0, 2])
    assert results.variance_components.iloc[0] == pytest.approx(exact.x[3] ** 2, rel=0.03)
    assert results.llf == pytest.approx(-exact.fun / 2, abs=0.02)
    linked = results.rescale("link")
    hessian = approx_hess(exact.x, lambda point: marginal_deviance(df, point) / 2)
    assert_allclose(linked.params, exact.x[1:3], rtol=0.02)
    assert_allclose(linked.bse, np.sqrt(np.diag(np.linalg.inv(hessian)))[1:3], rtol=0.2)
    results.save(tmp_path / "fit")
    margin = sim_efm.load(tmp_path / "fit").get_margins()
    assert margin.estimate.item() == pytest.approx(df.y.mean(), rel=0.05)
    assert margin.se.item() == pytest.approx(df.groupby("id").y.mean().sem(), rel=0.15)


def test_counts_may_have_an_intercept_for_each_row(rows):
    results = efm(
        "k ~ a + b", rows.assign(row=rows.index), Poisson(), random="row", exposure="e"
    ).fit(**LINE)
    assert 0.25 < results.variance_components.iloc[0] < 0.8  # It is 0.49.
    with pytest.raises(ValueError, match="one row"):
        efm("y ~ a + b", rows.assign(row=rows.index), random="row")


def test_mixed_likelihoods_are_maximised_over_the_variances(rows):
    results = efm("y ~ a + b + c", rows, random="id").fit(**LINE)
    full, flat = (
        smf.mixedlm(f"y ~ {terms}", rows, groups="id").fit(reml=False)
        for terms in ("a + b + c", "1")
    )
    assert results.llf == pytest.approx(full.llf, abs=2e-3)
    assert results.llnull == pytest.approx(flat.llf, abs=2e-3)
    zero = efm(
        "noise ~ a + b",
        rows.assign(noise=rows.noise - rows.groupby("id").noise.transform("mean")),
        random="id",
    )
    assert zero.fit(**LINE).aic == pytest.approx(zero.fit(**LINE).update(random=None).aic + 2)


def test_ordered_responses_as_users_hold_them(rows):
    names = ["none", "mild", "bad", "awful"]
    expected, text = efm("grade ~ a + b", rows, Ordinal()).fit(**LINE), np.array(names)[rows.grade]
    enum = pl.DataFrame(
        {
            "a": rows.a.to_numpy(),
            "b": rows.b.to_numpy(),
            "y": pl.Series(list(text), dtype=pl.Enum(names)),
        }
    )
    for formula, data in (
        ("y ~ a + b", enum),
        (f"C(y, levels={names}) ~ a + b", rows.assign(y=text)),
        ("y ~ a + b", rows.assign(y=np.array(["0", "1", "2-9", "10+"])[rows.grade])),
    ):
        assert efm(formula, data, Ordinal()).fit(**LINE).llf == pytest.approx(expected.llf)


def test_random_terms_as_users_write_them(rows):
    data = rows.assign(school=rows.id // 4, **{"class": rows.id % 4})
    results = efm("y ~ a + b", data, random="school + school:class").fit(**LINE)
    assert list(results.variance_components.index) == ["school", "school:class"]
    with pytest.raises(ValueError, match="random="):
        efm("y ~ a + b + (1 | id)", rows)


def test_labels_stay_distinct(rows):
    cox = efm("Surv(stop, status) ~ a + time", rows.assign(stop=rows.time, time=rows.b)).fit(**LINE)
    assert cox.get_margins({"time": [0, 1]}, time=[0.5, 1]).estimate.index.is_unique
    ordered = efm("grade ~ a + b", rows, Ordinal()).fit(**LINE)
    assert ordered.get_margins(by="grade").estimate.index.nunique() == 16


def causes(rows):
    return {
        k: efm(f"Surv(time, cause == {k}) ~ a + b", rows, sim_efm.Cox("breslow")).fit(**LINE)
        for k in (1, 2)
    }


def test_an_incidence_is_aalen_and_johansens_whatever_other_times_are_asked(rows):
    fits, new = causes(rows), rows.iloc[:2].set_axis(["x", "x"])
    times = np.sort(rows.time.to_numpy())
    hazards = np.diff([-np.log(f.predict_survival(new, times)) for f in fits.values()], prepend=0)
    total = hazards.sum(axis=0)
    steps = -np.diff(np.exp(-total.cumsum(axis=1)), prepend=1) * hazards / (total + 1e-300)
    every, alone = (cumulative_incidence(fits, new, at) for at in (times, times[[380]]))
    assert_allclose(every.estimate, steps.cumsum(axis=2).ravel(), atol=1e-8)
    assert_allclose(alone.summary_frame(), every.summary_frame().iloc[380::400], rtol=1e-6)
    assert len(every.plot().axes[0].lines) == 4


def test_times_that_tie_across_causes_get_a_warning(rows):
    with pytest.warns(sim_efm.DataWarning, match="share a time"):
        cumulative_incidence(causes(rows.assign(time=np.ceil(rows.time))), rows.iloc[:1], [1])


def test_ratios_have_true_words_and_numbers(rows):
    results = efm("k ~ a + I(b / 1e5)", rows, Poisson()).fit(**LINE)
    assert "standard deviation" in str(results.rescale("standardized").summary(eform=True))
    table = efm("k ~ a + I(-b / 1e5)", rows, Poisson()).fit(**LINE).tidy(exponentiate=True)
    assert (table.conf_low <= table.estimate).all()
    logged = efm("np.log(time) ~ a + b", rows).fit(**LINE).get_margeff(scale="ratio")
    assert "geometric mean" in logged.description


def test_maketables_plugin_names_the_absorbed_effects(rows):
    from maketables.extractors import PluginExtractor

    results = efm("y ~ a + b", rows, absorb="site + id").fit()
    assert PluginExtractor().fixef_string(results) == "site+id"
