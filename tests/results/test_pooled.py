"""`pool` agrees with its single fits, and with R's mice."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sim_efm import Binomial, DataWarning, efm, pool
from tests.data import from_r, normal_columns
from tests.fixtures import models, models_3
from tests.loss.test_survival import DATA, RIGHT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_table_and_d1_are_those_of_mice():
    df, expected = from_r("difficult_cases", "mice")
    options = {"bandwidth": "straight"}
    pooled = pool(efm("y ~ a + b + c", own).fit(**options) for _, own in df.groupby(".imp"))
    table, test = pooled.tidy(), pooled.wald(["b", "c"])
    for ours, theirs in (("estimate", "estimate"), ("std_error", "se"), ("df", "df")):
        assert_allclose(table[ours], expected[theirs], rtol=1e-3)
    assert_allclose([test.fvalue, test.pvalue], np.take(expected["d1"], [0, 3]), rtol=1e-3)
    assert pooled.wald("b").pvalue == pytest.approx(table.p_value[1])


@pytest.mark.parametrize("name", sorted({*models.MODELS, *models_3.MODELS_3} - {"selected"}))
def test_copies_pool_to_the_fit_itself(name):
    fit = {**models.MODELS, **models_3.MODELS_3}[name](models_3.with_outcomes(models.rows()))
    own, pooled = fit.summary2().tables[1], pool([fit, fit, fit])
    assert_allclose(pooled.params, own["Coef."])
    assert_allclose(pooled.bse, own["Std.Err."])


def turning(seed):
    df = normal_columns(300)[0]
    df["y"] = (df.b - df.c) ** 2 + df.noise + 0.1 * normal_columns(300, seed)[0].a
    return df


def test_turning_indices_are_aligned_in_any_order():
    fits = [
        efm("y ~ a + b + c", turning(seed).assign(a=normal_columns(300, seed)[0].a)).fit()
        for seed in range(1, 7)
    ]
    assert len({np.sign(fit.params["b"]) for fit in fits}) == 2
    first, second = pool(fits), pool(fits[::-1])
    assert first.pvalues["b"] < 1e-20
    assert_allclose(first.params, second.params)


def test_a_turning_smooth_is_tested_as_in_its_summary():
    fit = efm("y ~ s(b) + a", turning(1).assign(y=lambda d: 0.3 * d.b**2 + d.a + d.noise)).fit()
    assert f"{fit.wald('b').statistic:.2f}" in str(fit.summary())
    assert pool([fit, fit]).wald("b").pvalue == pytest.approx(fit.wald("b").pvalue)
    expected = fit.wald("b").pvalue
    fit.remove_data()
    assert fit.wald("b").pvalue == expected


def test_mixed_covariances_pool_the_same_in_any_order_and_other_rows_get_a_warning():
    df = from_r("difficult_cases", "mice")[0]
    fits = [
        efm("y ~ a + b + c", own).fit(cov_type="HC3" if k < 3 else "auto")
        for k, own in df.groupby(".imp")
    ]
    assert pool(fits).wald(["b", "c"]).pvalue == pytest.approx(
        pool(fits[::-1]).wald(["b", "c"]).pvalue
    )
    with pytest.warns(DataWarning, match="from 70 to 80 rows"):
        pool([*fits, efm("y ~ a + b + c", df.head(70)).fit()])


def test_predictions_margins_and_survival_follow_rubins_rules():
    rng = np.random.default_rng(0)
    copies = [DATA.assign(x1=DATA.x1 + rng.normal(0, 0.4, len(DATA))) for _ in range(4)]
    logits = [efm("case ~ x1 + x2", df, Binomial()).fit(bandwidth=1.5) for df in copies]
    hazards, new = [efm(RIGHT, df).fit(bandwidth=1.5) for df in copies], DATA.head(3)
    for fits, ask in (
        (logits, lambda r: r.get_prediction(new)),
        (logits, lambda r: r.get_prediction(new, which="linear")),
        (logits, lambda r: r.get_margins({"x1": [0, 1]})),
        (hazards, lambda r: r.get_survival(new, [2, 5])),
        (hazards, lambda r: r.get_margins(by="z", time=5)),
        (hazards, lambda r: r.get_contrast({"z": 1}, {"z": 0}, "rmst", time=5)),
    ):
        each = np.array([ask(one).summary_frame().iloc[:, :2] for one in fits])
        variance = (each[..., 1] ** 2).mean(axis=0) + 1.25 * each[..., 0].var(axis=0, ddof=1)
        pooled = ask(pool(fits)).summary_frame()
        assert_allclose(pooled.iloc[:, :2].T, [each[..., 0].mean(axis=0), np.sqrt(variance)])
    pooled = pool(logits)
    assert_allclose(pooled.predict(new), pooled.get_prediction(new).predicted_mean)
    x, y = pooled.plot_effect("x1").axes[0].lines[0].get_data()
    assert_allclose(y, pooled.get_margins({"x1": list(x)}).estimate)
    assert_allclose(pooled.tidy(exponentiate=True).estimate, np.exp(pooled.params))
    assert f"{np.exp(pooled.params.x1):.4f}" in str(pooled.summary(eform=True))
