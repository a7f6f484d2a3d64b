"""Models with several curves: for several indices, or by level."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sim_efm
from benchmarks.designs import respond
from sim_efm import IdentificationWarning, efm
from tests.data import PAIRS, assert_same_fit, family_data
from tests.reference import TwoIndices

FIRST, SECOND = "y ~ x1 + x2 + x3", {"second": "x4 + x5"}


def two_indices(name="gaussian", n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.4, 1.4, (n, 6)) + rng.uniform(-0.5, 0.5, (n, 1))
    df = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5", "age"])
    eta = 1.3 * np.tanh(x[:, :3] @ [0.8, 0.6, 0]) + 0.4 * (x[:, 3:5] @ [0.6, -0.8] + 0.7) ** 2
    return df.assign(
        y=respond(rng, PAIRS[name], eta - 0.3)[0],
        arm=rng.choice(["a", "b"], n),
        z=rng.normal(size=n),
    )


@pytest.mark.parametrize("name", ["gaussian", "logit", "poisson"])
def test_two_indices_match_the_plain_equations(name):
    df, width = two_indices(name, 350), 1.0 if name == "gaussian" else 1.6
    results = efm(FIRST, df, PAIRS[name], indices=SECOND).fit(bandwidth=width, cov_type="nonrobust")
    reference = TwoIndices([df[["x1", "x2", "x3"]], df[["x4", "x5"]]], df.y, PAIRS[name], width)
    params, bse = reference.solve(results.params.to_numpy()[[1, 2, 4]], name == "gaussian")
    assert np.abs((results.params - params) / bse).max() < 0.1
    assert_allclose(results.bse, bse, rtol=0.04)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("width", [1e4, 1e6])
@pytest.mark.parametrize("name", PAIRS)
def test_wide_bandwidths_give_the_glm(name, width):
    df = family_data(name).assign(v=np.random.default_rng(0).normal(size=400))
    model = efm("y ~ x1 + x2", df, PAIRS[name], indices={"b": "x3 + v"}, linear="z")
    ours = model.fit(bandwidth=width, cov_type="nonrobust").rescale("link")
    start = np.append(PAIRS[name].link(df.y.mean()), np.zeros(5))
    scale = None if name.startswith(("poisson", "logit", "probit", "clog")) else "X2"
    glm = smf.glm("y ~ x1 + x2 + x3 + v + z", df, family=PAIRS[name]).fit(
        start_params=start, scale=scale
    )
    assert np.abs((ours.params - glm.params[1:]) / glm.bse[1:]).max() < 0.02
    assert_allclose([*ours.bse, ours.df_resid], [*glm.bse[1:], glm.df_resid], rtol=0.01)


def test_parts_add_up_and_repeat():
    df = two_indices().eval("y = y + sin(2 * age) + z / 2")
    model = efm(FIRST, df, indices={"second": "x4 + x5 + x1", "age": "age"}, linear="z")
    results = model.fit()
    assert list(results.indices["second"].params.index) == ["x4", "x5", "x1 (second)"]
    curves = sum(part.link(part.index) for part in results.indices.values())
    assert_allclose(curves + results.params["z"] * df.z, results.fittedvalues, atol=1e-8)
    truth = [0.8, 0.6, 0, 0.6, -0.8, 0, 1, 0.5]
    assert np.abs((results.params - truth) / results.bse).drop("age").max() < 3.5
    assert_same_fit(
        model.fit(bandwidth=results.bandwidth, adaptive=True, bias_correction=True),
        results,
        atol=1e-4,
    )
    table = results.anova()
    assert table.pvalue[["x1", "x4", "age"]].max() < 1e-6 < 0.01 < table.pvalue["x3"]
    small = efm(FIRST, df, indices={"second": "x4 + x5 + x1"}, linear="z").fit()
    assert sim_efm.anova(small, results).statistic == pytest.approx(table.statistic["age"])


def test_indices_on_the_same_columns_find_their_span():
    rng = np.random.default_rng(1)
    df = pd.DataFrame(rng.normal(size=(500, 5)), columns=list("abcde"))
    df["y"] = np.sin(df.a + df.b) + 0.3 * (df.c - df.b) ** 2 + 0.3 * rng.normal(size=500)
    side = "a + b + c + d + e"
    found = efm(f"y ~ {side}", df, indices={"two": side}).fit().params.to_numpy().reshape(2, 5)
    truth = np.array([[1, 1, 0, 0, 0], [0, -1, 1, 0, 0]]) / 2**0.5
    assert np.abs(found @ truth.T).max(axis=0).min() > 0.995
    single = efm(f"y ~ {side}", df).fit()
    assert single.index_test().pvalue < 1e-3
    assert "follow another direction" in single.diagnose().table.finding["Missed direction"]
    with pytest.warns(IdentificationWarning) as caught:
        efm("I(a + b + y / 1e3) ~ a + b", df, indices={"two": "b + c"}).fit(bandwidth=1e6)
    assert any("'index' and 'two' are not identified" in str(w.message) for w in caught)


def test_index_test_names_the_direction_and_is_quiet_without_one():
    df = two_indices().assign(y=lambda d: np.tanh(d.x1 + d.x2) + 0.3 * d.z)
    formula = "y ~ x1 + x2 + x3 + x4"
    assert efm(formula, df).fit().index_test().pvalue > 0.05
    test = efm(formula, df.eval("y = y + 0.3 * (x3 - x4) ** 2")).fit().index_test()
    assert test.pvalue < 1e-4
    assert abs(test.details["direction"] @ [0, 0, 1, -1]) > 1.35


def test_curves_by_level():
    df = two_indices()
    t, treated = (0.8 * df.x1 + 0.6 * df.x2), df.arm == "b"
    results = efm(
        FIRST, df.assign(y=np.where(treated, -1, 1) * np.sin(t) + 0.3 * df.z), by="arm"
    ).fit()
    assert np.abs((results.params - [0.8, 0.6, 0]) / results.bse).max() < 3
    assert_allclose([results.link(1.0, level=level) for level in "ab"], [0.84, -0.84], atol=0.12)
    assert results.curve_test().pvalue < 1e-10
    assert (
        efm(FIRST, df.assign(y=np.sin(t) + treated + 0.3 * df.z), by="arm")
        .fit()
        .curve_test()
        .pvalue
        > 0.05
    )
    lines = efm("y ~ x1", df, by="arm").fit(bandwidth=1e6)
    assert_allclose(lines.fittedvalues, smf.ols("y ~ x1 * arm", df).fit().fittedvalues, atol=1e-8)


MODELS = {
    "indices": ({"indices": {**SECOND, "age": "age"}, "linear": "z"}, {}),
    "by": ({"by": "arm"}, {"cov_type": "HC3"}),
    "all": (
        {"indices": SECOND, "by": "arm"},
        {
            "shape": {"index": "monotone", "second": "convex"},
            "signs": {"x1": 1, "x2": 1, "x3": -1, "x5": -1},
        },
    ),
    "clusters": (
        {"indices": SECOND},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) // 8}, "signs": "positive"},
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "name"),
    [("indices", "poisson"), ("by", "poisson"), ("all", "gaussian"), ("clusters", "gaussian")],
)
def test_the_bootstrap_agrees_with_a_richer_models_errors(kind, name):
    results = efm(FIRST, two_indices(name), PAIRS[name], **MODELS[kind][0]).fit(**MODELS[kind][1])
    effects = results.get_margeff().summary_frame()
    boot = results.bootstrap(30, statistic=lambda r: r.get_margeff())
    assert boot.bse["x1"] == pytest.approx(effects["Std. Err."]["x1"], rel=0.5)
    assert results.bootstrap(30).bse["x2"] == pytest.approx(results.bse["x2"], rel=0.6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", MODELS)
def test_everything_works_for_a_richer_model(kind, name, tmp_path):
    df = two_indices(name)
    results = efm(FIRST, df, PAIRS[name], **MODELS[kind][0]).fit(**MODELS[kind][1])
    assert results.converged
    assert (
        max(test("x1").pvalue for test in (results.wald, results.qlr_test, results.score_test))
        < 1e-3
    )
    assert results.qlr_test("x1", "bootstrap", reps=9).pvalue <= 0.125
    step = df.assign(x1=df.x1 + 1e-6)
    slope = (results.predict(step) - results.predict(df)).mean() / 1e-6
    effects = results.get_margeff().summary_frame()
    assert effects["dy/dx"]["x1"] == pytest.approx(slope, rel=1e-3)
    assert np.isfinite(results.get_prediction().summary_frame()).all(axis=None)
    assert np.isfinite(results.get_influence().cooks_distance[0]).all()
    assert 0 <= results.linearity_test().pvalue <= 1
    assert results.get_joint_effect().shares.sum() == pytest.approx(1)
    assert len(results.diagnose().table) > 8
    assert results.plot().axes
    assert results.plot_link(band="simultaneous").axes
    plt.close("all")
    results.save(tmp_path / "fit")
    results.save(tmp_path / "bare", remove_data=True)
    for other in (*map(sim_efm.load, tmp_path.iterdir()), pickle.loads(pickle.dumps(results))):
        assert_allclose(other.tidy().iloc[:, 2:], results.tidy().iloc[:, 2:], rtol=0.01, atol=1e-5)
        assert_allclose(other.predict(df), results.fittedvalues)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({"indices": {"index": "x4"}}, {}, "cannot be named"),
        ({"indices": {"a": "age", "b": "np.exp(age)"}}, {}, "'a' and 'b' are not identified"),
        ({"by": "arm", "linear": "arm"}, {}, "constant within each level"),
        ({"by": "age"}, {}, "2 to 30 levels"),
        ({"by": "arm"}, {"method": "fixed-point"}, "one index on one curve"),
        ({}, {"shape": {"second": "convex"}}, "not an index"),
        ({}, {"shape": "rising"}, "shape must be"),
        ({"linear": "z"}, {"signs": {"z": 1}}, "not in an index"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        efm(FIRST, two_indices(), **model).fit(**options)
