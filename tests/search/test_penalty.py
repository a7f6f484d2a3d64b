import numpy as np
import pytest
from numpy.testing import assert_allclose

from sim_efm import SIM, Binomial, IdentificationWarning, Poisson, datasets, efm


@pytest.mark.parametrize(
    ("penalty", "criterion"), [("scad", "bic"), ("lasso", "bic"), ("scad", "cv")]
)
def test_selects_with_more_columns_than_rows(penalty, criterion):
    df = datasets.make_example(3, d=120)
    order = np.random.default_rng(0).permutation(120)
    results = SIM(df.y, df.iloc[:, 1 + order]).fit_regularized(penalty=penalty, criterion=criterion)
    params = results.params[df.columns[1:]]
    assert results.converged
    assert np.abs(params * np.sign(params["x1"]) - df.attrs["beta"]).sum() < 0.1
    assert (params == 0).sum() >= 105
    assert results.pvalues.isna().all()
    with pytest.raises(ValueError, match="ignore the selection"):
        results.wald("x1")


def test_fit_gives_an_estimate_and_says_why_no_errors_when_d_exceeds_n():
    df = datasets.make_example(3, d=100)
    with pytest.warns(IdentificationWarning, match="no standard errors"):
        results = efm(df.attrs["formula"], df).fit()
    assert results.params @ df.attrs["beta"] > 0.99
    assert results.bse.isna().all()
    assert "no standard errors" in " ".join(results.summary().as_text().split())


def test_a_symmetric_curve_among_many_columns():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(400, 300))
    y = (x[:, [7, 50, 200]] @ [1, -1, 1]) ** 2 / 3 + 0.3 * rng.normal(size=400)
    assert list(np.flatnonzero(SIM(y, x).fit_regularized().params)) == [7, 50, 200]


@pytest.mark.parametrize(("response", "family"), [("y", None), ("b", Binomial()), ("k", Poisson())])
def test_a_factors_dummies_stay_or_go_together(df, response, family):
    df["noise"] = np.random.default_rng(1).choice(list("pqrs"), len(df))
    model = efm(f"{response} ~ noise + x1 + x2 + g", df, family, linear="np.log(w)")
    for alpha in (None, 0.02, 0.1, 0.3):
        params = model.fit_regularized(alpha=alpha).params
        assert params.filter(like="noise").eq(0).nunique() == 1
        assert params.filter(like="g[").eq(0).nunique() == 1
        assert params["x1"] != 0 != params["np.log(w)"]
    assert model.fit_regularized().params.filter(like="noise").eq(0).all()


def test_no_penalty_is_the_ordinary_fit_and_scad_leaves_large_terms_alone(df):
    model = efm("y ~ x1 + x2 + g + z", df)
    assert_allclose(
        model.fit_regularized(alpha=0, bandwidth=0.6).params,
        model.fit(bandwidth=0.6).params,
        atol=1e-3,
    )
    scad = efm("y ~ x1 + x2 + z", df).fit_regularized(alpha=0.08, bandwidth=0.6)
    assert_allclose(scad.params, [*efm("y ~ x1 + x2", df).fit(bandwidth=0.6).params, 0], atol=1e-3)


def test_units_do_not_change_the_selection_and_a_refit_says_what_it_ignores(df):
    results = efm("y ~ z + x1 + x2", df).fit_regularized(refit=True)
    other = efm("y ~ z + x1 + x2", df.assign(z=df.z * 1e6, x2=df.x2 * 1e-6)).fit_regularized(
        refit=True
    )
    assert_allclose(results.fittedvalues, other.fittedvalues, atol=1e-4)
    assert results.params["z"] == 0
    assert results.pvalues["x1"] < 1e-10
    assert "ignores that selection" in " ".join(results.notes)
    assert "selected on these same rows" in results.qlr_test("x2").notes[0]
