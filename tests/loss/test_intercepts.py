"""Random intercepts, against R's lme4 and against the mixed model written out."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links

import sim_efm
from sim_efm import Binomial, Gamma, Gaussian, Poisson, efm
from sim_efm.loss.effects import Factors
from sim_efm.loss.glm import as_family
from sim_efm.loss.intercepts import Components, with_intercepts
from sim_efm.loss.shrinkage import Shrinkage
from tests.loss.test_ordinal import DATA, R

pytestmark = pytest.mark.filterwarnings("ignore::sim_efm.ExtrapolationWarning")
CASES = {
    "gaussian": ("y", Gaussian(), "unit", {}),
    "precise": ("y", Gaussian(), "unit", {"var_weights": "f", "offset": "o"}),
    "nested": ("y", Gaussian(), "school + unit", {}),
    "crossed": ("y", Gaussian(), "rater + school + unit", {}),
    "binary": ("case", Binomial(), "unit", {}),
    "binary_probit": ("case", Binomial(links.Probit()), "unit", {}),
    "counts": ("count", Poisson(), "unit + rater", {}),
}


def straight(name, data=DATA, **options):
    response, family, random, model = CASES[name]
    model = efm(f"{response} ~ x1 + x2 + z", data, family, random=random, **model)
    return model.fit(bandwidth="straight", **options)


@pytest.mark.parametrize("name", CASES)
def test_a_straight_fit_is_that_of_lme4(name, tmp_path):
    results, theirs = straight(name), R[name]
    normal = CASES[name][0] == "y"
    results.save(tmp_path / "fit", remove_data=True)
    for one in (results, sim_efm.load(tmp_path / "fit")):
        linked = one.rescale("link")
        assert_allclose((linked.params - theirs["coef"]) / theirs["se"], 0, atol=0.02)
        assert_allclose(linked.bse, theirs["se"], 2e-3 if normal else 0.06)
        variances = [theirs["variances"][term] for term in one.variance_components.index]
        assert_allclose([*one.variance_components, one.scale], [*variances, theirs["scale"]], 0.01)
        assert_allclose(one.predict(DATA.head(8)), theirs["fitted"], atol=3e-3)
        assert_allclose(one.random_effects["unit"].head(), theirs["intercepts"], atol=3e-3)
        assert normal or one.llf == pytest.approx(theirs["loglik"], abs=0.01)
        assert str(one.summary()) == str(results.summary())
    assert results.fixed_effects == {}


@pytest.mark.parametrize("name", ["gaussian", "binary", "counts"])
def test_the_likelihoods_are_those_of_lme4(name):
    path = Path(__file__).parents[1] / "fixtures" / "mixed_likelihoods.json"
    results, theirs = straight(name), json.loads(path.read_text())[name]
    gain = results.update(". ~ . - z").aic - results.aic
    assert_allclose([results.llf, results.llnull, gain], list(theirs.values()), atol=0.02)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), terms=st.integers(1, 3), nested=st.booleans())
def test_the_sparse_solver_is_the_dense_one(seed, terms, nested):
    rng = np.random.default_rng(seed)
    first = rng.permutation(200) % 70
    codes = [first, first // 2 if nested else rng.permutation(200) % 40, first // 20][:terms]
    factors, weight, ratios = (
        Factors(np.column_stack(codes)),
        rng.random(200),
        rng.random(terms) + 0.1,
    )
    dummies = [np.eye(size + 1)[:, :-1] for size in factors.sizes]
    z, prior = (
        np.hstack([d[c] for d, c in zip(dummies, factors.codes, strict=True)]),
        ratios.repeat(factors.sizes),
    )
    inverse, ours = (
        np.linalg.inv(z.T * weight @ z + np.diag(1 / prior)),
        Shrinkage(factors, weight, ratios),
    )
    assert_allclose(ours(weight), z @ inverse @ z.T @ weight**2)
    assert_allclose(ours.log_determinant, -np.linalg.slogdet(inverse / prior)[1])
    new = [rng.integers(-1, size, 50) for size in factors.sizes]
    z = np.hstack([d[c] for d, c in zip(dummies, new, strict=True)])
    assert_allclose(ours.variances(new), np.diag(z @ inverse @ z.T), atol=1e-12)


@pytest.mark.parametrize("family", [Binomial(), Binomial(links.CLogLog()), Poisson(), Gaussian()])
def test_the_score_is_the_slope_of_laplaces_deviance(family):
    plain = as_family(family).loss(DATA.case.to_numpy(float), DATA.f.to_numpy(float))
    loss = with_intercepts(
        plain, DATA[["rater", "unit"]].to_numpy(), Components(np.array([0.3, 1.5]))
    )
    eta, step = DATA.x1.to_numpy() / 2 - 0.5, 1e-4 * DATA.x2.to_numpy()
    here, up, down = (loss.expansion(eta + sign * step) for sign in (0, 1, -1))
    assert_allclose((down.deviance - up.deviance) / 4, here.scores.score @ step, 1e-3)
    assert_allclose(here.deviances.sum(), here.deviance)


def test_errors_are_those_of_the_mixed_model_equations():
    results = straight("nested")
    x = np.column_stack((np.ones(600), DATA[["x1", "x2", "z"]]))
    z = [np.eye(DATA[term].max() + 1)[DATA[term]] for term in ("school", "unit")]
    z[1], variances = z[1][:, 1:], results.variance_components
    both, prior = np.hstack([x, *z]), np.repeat([np.inf, *variances], [4, 25, 150])
    covariance = np.linalg.inv(both.T @ both / results.scale + np.diag(1 / prior))
    assert_allclose(
        results.get_prediction().se_mean, np.sqrt(np.diag(both @ covariance @ both.T)), 1e-5
    )
    new = results.get_prediction(DATA.head(3).assign(unit=-1, school=-1))
    assert_allclose(new.se_mean, np.sqrt(np.diag(x[:3] @ covariance[:4, :4] @ x[:3].T)), 1e-5)
    assert_allclose(new.predicted_mean, results.predict(DATA.head(3)[["x1", "x2", "z"]]))
    half = np.ptp(new.conf_int(obs=True), axis=1) / 2
    assert_allclose(half, 1.98 * np.sqrt(new.se_mean**2 + results.scale + variances.sum()), 0.03)
    # Clusters: the sandwich of generalised least squares.
    inverse = np.linalg.inv(results.scale * np.eye(600) + both[:, 4:] * prior[4:] @ both[:, 4:].T)
    scores = z[0].T @ (x * (inverse @ (DATA.y - results.predict(DATA[["x1", "x2", "z"]])))[:, None])
    sandwich = np.diag(covariance[:4, :4] @ scores.T @ scores @ covariance[:4, :4])[1:]
    robust = straight("nested", cov_kwds={"groups": "school"}).rescale("link")
    assert_allclose(robust.bse, np.sqrt(sandwich * 25 / 24 * 599 / 596), 1e-4)


def test_a_balanced_design_has_the_degrees_of_freedom_of_its_anova():
    data = DATA.head(48).assign(x1=np.tile([-1.5, -0.5, 0.5, 1.5], 12))
    table = efm("y ~ x1 + x2", data, random="unit").fit(bandwidth="straight").tidy()
    assert_allclose(table.df, [48 - 12 - 1, 12 - 2], 0.01)


def test_a_variance_of_zero_gives_the_plain_fit():
    data = DATA.assign(y=DATA.x1 + np.tanh(DATA.x1) + np.tile([1, -1, 1, -1], 150) * DATA.o.abs())
    ours, plain = (efm("y ~ x1 + x2", data, **model).fit() for model in ({"random": "unit"}, {}))
    assert_allclose([ours.params, ours.bse], [plain.params, plain.bse], 1e-5)
    assert ours.variance_components.unit == 0
    assert "The variance of unit is estimated at 0" in " ".join(ours.notes)


def test_a_bent_fit_finds_the_curve_and_says_whose_effects_they_are():
    rng, t = np.random.default_rng(0), DATA.x1 + DATA.x2 - 3
    data = DATA.assign(
        y=np.sin(1.5 * t) + rng.normal(size=151)[DATA.unit] + rng.normal(0, 0.3, 600)
    )
    results = efm("y ~ x1 + x2 + z", data, random="unit").fit()
    assert np.abs(results.params - [0.5**0.5, 0.5**0.5, 0]).max() < 0.04
    assert_allclose([results.variance_components.unit, results.scale], [1, 0.09], 0.2)
    assert results.diagnose().table.ok.all()
    assert_allclose(results.bootstrap(40, progress=False).bse, results.bse, 0.35)
    assert "own random intercept" in straight("binary").get_margeff(conditional=True).description


def test_overdispersion_within_units_is_pointed_out():
    noisy = np.random.default_rng(0).poisson(np.exp(2 + DATA.x1 / 2 + 2 * DATA.o))
    model = efm("k ~ x1 + x2", DATA.assign(k=noisy), Poisson(), random="unit")
    with pytest.warns(sim_efm.DataWarning, match="Overdispersion"):
        model.fit(cov_type="nonrobust")
    assert (results := model.fit()).cov_type == "cluster"
    assert any(note.startswith("Overdispersion") for note in results.notes)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"random": "one"}, {}, "one has one level"),
        ({"random": "row"}, {}, "Every level of row has one row"),
        ({"random": "unit + school:unit"}, {}, "group the rows in the same way"),
        ({"random": "(1 | unit)"}, {}, "grouping columns alone"),
        ({"random": "unit", "absorb": "rater"}, {}, "absorb= cannot go with random="),
        ({"random": "unit", "family": Gamma()}, {}, "random= cannot go with Gamma"),
        ({"random": "school"}, {"cov_kwds": {"groups": "unit"}}, "splits a level of school"),
        ({"random": "unit"}, {"cov_type": "HC3"}, "random= cannot go with HC errors"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        efm("f ~ x1 + x2", DATA.assign(one=1, row=DATA.index), **model).fit(**options)


@pytest.mark.parametrize(
    ("response", "message"),
    [(DATA.groupby("unit").ngroup() % 2, "never varies within"), (DATA.x1 > 0, "by 'x1'")],
)
def test_a_perfect_fit_leaves_no_variance_to_estimate(response, message):
    with pytest.raises(ValueError, match=message):
        efm("y ~ x1 + x2", DATA.assign(y=response), Binomial(), random="unit").fit()


@pytest.mark.parametrize(("response", "family"), [("y", None), ("count", Poisson())])
def test_a_rows_influence_is_near_the_change_without_it(response, family):
    def fit(data):
        model = efm(f"{response} ~ x1 + x2", data, family, random="unit")
        return model.fit(bandwidth="straight").rescale("link")

    whole = fit(DATA)
    found = whole.get_influence().d_params
    rows = np.abs(found).argmax(axis=0)
    changes = [
        whole.params.iloc[j] - fit(DATA.drop(DATA.index[i])).params.iloc[j]
        for j, i in enumerate(rows)
    ]
    assert_allclose(found[rows, [0, 1]], changes, rtol=0.25)
