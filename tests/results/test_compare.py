"""`compare`, against statsmodels and folds that are fitted by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sim_efm import Binomial, Ordinal, Poisson, Quantile, efm
from tests.data import survey

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def test_the_glm_has_statsmodels_effects_and_the_deviance_of_folds_fitted_by_hand():
    df = survey(400).assign(site=np.arange(400) % 4)
    results = efm("k ~ x1 + x2", df, Poisson(), exposure="w").fit(cov_kwds={"groups": "site"})
    found = results.compare(folds=4)  # So each cluster is a fold.
    table = found.summary_frame().set_index(["model", "term"])
    whole = smf.glm("k ~ x1 + x2", df, family=Poisson(), exposure=df.w).fit()
    assert_allclose(table.estimate["GLM"], whole.params[1:] * whole.mu.mean(), rtol=1e-4)
    assert_allclose(table.estimate["single index"], results.get_margeff().margeff)
    by_hand = []
    for _, held in df.groupby("site"):
        rest = df.drop(held.index)
        glm = smf.glm("k ~ x1 + x2", rest, family=Poisson(), exposure=rest.w).fit()
        means = glm.predict(held, exposure=held.w), results.update(data=rest).predict(held)
        by_hand.append([Poisson().deviance(held.k, mean) for mean in means])
    by_hand, ours = pd.DataFrame(by_hand), found.held_out.iloc[:2]
    assert_allclose(ours.deviance, by_hand.sum(), rtol=1e-4)
    assert ours.std_error.iloc[1] == pytest.approx(4 * (by_hand[1] - by_hand[0]).sem(), rel=1e-3)


def test_the_verdict_says_whether_the_curve_mattered():
    df = survey(500)
    found = efm("y ~ x1 + x2", df.assign(y=np.exp(df.x1 - df.x2) + df.z)).fit().compare()
    assert "predicts better than the GLM" in " ".join(str(found).split())
    plain = efm("y ~ x1 + x2", df.assign(y=df.x1 - df.x2 + df.z)).fit().compare()
    assert "changes no effect, and predicts no clearly better" in " ".join(str(plain).split())
    assert len(found.plot().axes[0].get_yticklabels()) == 2
    assert all(
        "Held-out deviance" in text for text in (found.as_csv(), found.as_latex(), found.as_html())
    )


@pytest.mark.parametrize(
    ("response", "model"),
    [
        ("b", {"family": Binomial(), "strata": "unit"}),
        ("k", {"family": Poisson(), "absorb": "unit"}),
        ("y", {"random": "unit"}),
        ("y", {"family": Quantile(0.7), "sampling_weights": "w"}),
        ("grade", {"family": Ordinal()}),
        ("Surv(time, b)", {"strata": "g"}),
    ],
)
def test_every_response_can_be_compared(response, model):
    df = survey().assign(unit=np.arange(300) // 6)
    df = df.assign(grade=np.digitize(df.y + df.z, [-1, 1]), time=np.exp(df.z - df.y))
    results = efm(f"{response} ~ x1 + x2", df.set_axis(np.arange(300) // 2), **model).fit()
    found = results.compare(results.update(". ~ . - x2 + bs(x2, df=4)"), folds=2)
    assert [*found.held_out.index[:2], found.held_out.index[-1]] == [
        "GLM",
        "single index",
        "model 1",
    ]
    assert (found.held_out.iloc[:, ::2].iloc[-1] > 0).all()
    assert np.isfinite(found.summary_frame().iloc[:, 2:]).all(axis=None)


def test_fits_to_other_rows_are_refused(fit):
    with pytest.raises(ValueError, match="another family, response or rows"):
        fit.compare(fit.update(data=survey().iloc[1:]))
