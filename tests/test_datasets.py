import numpy as np
import pandas as pd
import pytest

from sim_efm import datasets


def test_adult(adult):
    test = datasets.load_adult("test")
    assert (adult.shape, test.shape) == ((30162, 15), (15060, 15))
    assert (adult.income.sum(), test.income.sum()) == (7508, 3700)
    assert adult.notna().all(axis=None)
    assert list(adult.sex.cat.categories) == ["Female", "Male"]
    assert adult.dtypes.equals(test.dtypes)
    with pytest.raises(ValueError, match="'train' or 'test'"):
        datasets.load_adult("all")


@pytest.mark.parametrize(
    ("options", "mean", "sd"),
    [
        ({"example": 1}, lambda t: t**2 * np.exp(t), 0.1),
        ({"example": 1, "design": "B", "delta": 0.3}, lambda t: t**2 * np.exp(t), 0.1),
        (
            {"example": 2},
            lambda t: 1 / (1 + np.exp(1.5 - np.exp(5 * t - 2) / (1 + np.exp(5 * t - 3)))),
            0.43,
        ),
        ({"example": 3}, np.square, 0.2),
        ({"example": 4, "a": 2.0}, lambda t: np.sin(2 * t), 0.2),
        ({"example": 5}, lambda t: np.sin(np.pi * (t - 0.3912) / 0.9497) + 0.15, 0.18),
    ],
)
def test_examples_follow_the_papers_equations(options, mean, sd):
    df = datasets.make_example(**options, n=20_000, seed=1)
    noise = df.y - mean(df.filter(like="x") @ df.attrs["beta"])
    assert abs(noise.mean()) < 4 * sd / 20_000**0.5
    assert noise.std() == pytest.approx(sd, rel=0.05)
    pd.testing.assert_frame_equal(df, datasets.make_example(**options, n=20_000, seed=1))
