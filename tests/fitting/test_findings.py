"""Notes, warnings and refusals say what is true."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sim_efm import IdentificationWarning, Poisson, efm
from tests.data import normal_columns


@pytest.mark.filterwarnings("error")
def test_an_index_of_dummies_gets_a_warning_only_if_its_curve_is_free():
    df = normal_columns(300)[0].eval("g = a > 0").eval("h = b > 0").eval("y = noise + 2 * g + h")
    model = efm("y ~ g + h", df)
    assert model.fit().bandwidth == 1e6
    with pytest.warns(UserWarning, match="no continuous predictor|barely"):
        model.fit(bandwidth=2.0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_straight_modifier_is_not_said_to_turn():
    df = normal_columns(400)[0].eval("arm = c > 0").eval("y = noise + a + 2 * arm * (a - b)")
    results = efm("y ~ a + b", df, linear="a + b", by="arm").fit(bandwidth="straight")
    assert "rises and falls" not in " ".join(str(results.rescale("link").summary()).split())


@pytest.mark.parametrize("order", ["unit", "year"])
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_serial_correlation_within_absorbed_units_is_noted(correlation, order):
    df = normal_columns(1000)[0].assign(unit=np.arange(1000) // 20, year=np.arange(1000) % 20)
    noise = df.noise.ewm(alpha=1 - correlation, adjust=False).mean()
    df = df.assign(y=df.a - df.b + noise).sort_values(order, kind="stable")
    model = efm("y ~ a + b", df, absorb="unit")
    assert ('"groups": "unit"' in " ".join(model.fit().notes)) == (correlation > 0)
    assert "successive" not in " ".join(model.fit(cov_kwds={"groups": "unit"}).notes)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_row_that_the_fit_follows_has_no_one_step_influence():
    df, rng = normal_columns(200)
    df["y"] = rng.poisson(np.exp(0.5 * df.a))
    df.loc[0, ["a", "y"]] = 12, 5000
    results = efm("y ~ a + b", df, Poisson()).fit()
    with pytest.warns(IdentificationWarning, match="Influence is NaN"):
        moves = results.get_influence().dfbetas
    assert np.isnan(moves[0]).all()
    assert np.isfinite(moves[1:]).all()
    assert "cannot measure" in results.diagnose().table.finding["Influence"]


def test_singletons_do_not_count_as_columns():
    df = normal_columns(500)[0].eval("y = a - b + noise").assign(unit=np.minimum(range(500), 480))
    df.loc[490:, "unit"] = 481
    whole = efm("y ~ a + b", df, linear="C(unit)").fit(bandwidth="straight").rescale("link")
    kept = efm("y ~ a + b", df[480:], absorb="unit").fit(bandwidth="straight").rescale("link")
    assert_allclose(whole.params[:2], kept.params)


def test_mgcvs_te_is_refused():
    with pytest.raises(ValueError, match=r"smooth surface.*x:w"):
        efm("noise ~ te(a, b) + c", normal_columns(100)[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_clustered_smooths_keep_their_intervals_without_the_rows():
    df = normal_columns(300)[0].eval("y = a**2 + b + noise").assign(g=np.arange(300) ** 2 // 6000)
    results = efm("y ~ s(a) + b + c", df).fit(cov_kwds={"groups": "g"})
    before = results.conf_int(), results.rescale("link").conf_int()
    results.remove_data()
    assert_allclose(before, (results.conf_int(), results.rescale("link").conf_int()))
