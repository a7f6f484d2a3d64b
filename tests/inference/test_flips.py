"""The law of the robust score, against every pattern of signs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sim_efm import SIM
from sim_efm.covariance.flips import Coins


def whitened(sums):
    return np.linalg.qr(sums)[0]


def flipped(sums, signs):
    return ((signs @ sums) ** 2).sum(axis=1)


@pytest.mark.parametrize(("units", "df"), [(9, 1), (12, 3), (16, 1), (16, 2), (16, 6)])
@pytest.mark.parametrize("uneven", [0.0, 1.0])
def test_the_tail_is_the_share_of_all_patterns(units, df, uneven):
    rng = np.random.default_rng(units + df)
    sums = whitened(rng.normal(size=(units, df)) * rng.lognormal(0, uneven, (units, 1)))
    lengths = flipped(sums, 1 - 2 * (np.arange(2**units)[:, None] >> np.arange(units) & 1))
    for level in (0.5, 0.2, 0.05):
        found = Coins.of(sums).tail(np.quantile(lengths, 1 - level))
        assert found == pytest.approx(level, rel=0.2)


@pytest.mark.parametrize("df", [1, 3, 20])
def test_many_small_units_give_chi2(df):
    coins = Coins.of(whitened(np.random.default_rng(0).normal(size=(50_000, df))))
    for level in (0.5, 0.05, 1e-4):
        assert coins.tail(stats.chi2.isf(level, df)) == pytest.approx(level, rel=0.02)


@pytest.mark.parametrize("z", [0.0, 1.645, 4.0])
def test_one_huge_unit_leaves_the_verdict_to_the_others(z):
    coins = Coins.of(np.append(0.8**0.5, np.full(2000, 0.01))[:, None])
    assert coins.tail((0.8**0.5 + z * 0.2**0.5) ** 2) == pytest.approx(stats.norm.sf(z), rel=0.02)


@given(st.integers(0, 10**6), st.integers(1, 4), st.floats(0, 4), st.floats(0, 1e7))
def test_copies_and_partitions_change_nothing(seed, df, uneven, far):
    rng = np.random.default_rng(seed)
    copies = rng.integers(1, 4, 15)
    sums = whitened(rng.normal(size=(15, df)) * rng.lognormal(0, uneven, (15, 1)))
    rows = (sums / np.sqrt(copies[:, None])).repeat(copies, axis=0)
    ways = (Coins.of(rows), Coins.of(sums, copies), Coins.of(rows[:4]) + Coins.of(rows[4:]))
    tails = np.array([[way.tail(at) for way in ways] for at in (0, df, 2 * df, 2 * df + far)])
    np.testing.assert_allclose(tails, tails[:, [0, 0, 0]], rtol=1e-6)
    assert (np.diff(tails, axis=0) < 1e-12).all()
    assert 0 < tails.min() <= tails.max() <= 1


def test_a_row_that_confirms_an_effect_does_not_hide_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 2))
    x[0, 0] = 12
    y = x[:, 0] + x[:, 1] + rng.normal(size=100)
    results = SIM(y, x).fit(bandwidth=1e6, cov_type="HC3")
    assert results.score_test("x1").pvalue < 1e-3
