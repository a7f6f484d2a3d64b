"""The five simulated examples of Cui, Härdle and Zhu (2011), section 3.2."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from sim_efm.common.arrays import Array

_ROWS = {1: 400, 2: 700, 3: 100, 4: 400, 5: 200}
_DESIGNS = {1: ("A", "B"), 2: ("C", "D"), 3: ("homoscedastic", "heteroscedastic")}


def make_example(
    example: int,
    *,
    n: int | None = None,
    d: int | None = None,
    design: str | None = None,
    tau: float = 0.75,
    a: float = np.pi / 2,
    delta: float = 0.0,
    seed: Any = 0,
) -> pd.DataFrame:
    """Draw one of the paper's simulated examples.

    Parameters
    ----------
    example : {1, 2, 3, 4, 5}
        1 is t²eᵗ, 2 is binary, 3 is t², 4 is sin(at), and 5 is a sine bump plus 0.3 z.
    n, d : int, optional
        Rows and index columns. The defaults are the paper's: d = 10 (3 in Example 5),
        and n = 400, 700, 100, 400 and 200.
    design : str, optional
        "A" or "B" in Example 1, "C" or "D" in Example 2, and "homoscedastic" or
        "heteroscedastic" in Example 3. The first is the default.
    tau : float
        The Beta(τ, 1) shape of Example 1.
    a : float
        The frequency of Example 4.
    delta : float
        β₄ before β is normalised, as in the paper's power curves.
    seed : int, numpy Generator or None
        Passed to ``numpy.random.default_rng``.

    Returns
    -------
    pandas.DataFrame
        ``y``, ``x1`` to ``xd``, and ``z`` in Example 5. ``attrs["beta"]`` lists the true
        coefficients, and ``attrs["formula"]`` is the model's formula.

    Notes
    -----
    The paper leaves x3 to xd of Example 2 open. They are U(−2, 2) in Design C and
    U(−1, 1) in Design D.
    """
    if example not in _ROWS:
        raise ValueError(f"example must be 1, 2, 3, 4 or 5, not {example!r}.")
    designs = _DESIGNS.get(example, ())
    if design is not None and design not in designs:
        choices = " or ".join(map(repr, designs)) or "None"
        raise ValueError(f"In Example {example}, design must be {choices}, not {design!r}.")
    n = _ROWS[example] if n is None else n
    d = (3 if example == 5 else 10) if d is None else d
    truth = [1.0, 1.0, 1.0] if example == 5 else [2 / 5**0.5, 1 / 5**0.5]
    least = 4 if delta else len(truth)
    if n < 1 or d < least:
        raise ValueError(f"This example needs n ≥ 1 and d ≥ {least}, not n={n} and d={d}.")
    beta = np.zeros(d)
    beta[: len(truth)] = np.array(truth) / np.linalg.norm(truth)
    beta[3:4] = delta
    beta /= np.linalg.norm(beta)

    rng = np.random.default_rng(seed)
    x = _predictors(rng, example, design, (n, d), tau)
    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(d)])
    frame.attrs = {"beta": beta.tolist(), "formula": "y ~ " + " + ".join(frame.columns)}
    frame.insert(0, "y", _response(rng, example, design, x @ beta, a))
    if example == 5:
        frame["z"] = np.arange(n) % 2
        frame["y"] += 0.3 * frame["z"]
    return frame


def _predictors(
    rng: np.random.Generator, example: int, design: str | None, shape: tuple[int, int], tau: float
) -> Array:
    if example == 1:
        x = 2 * rng.beta(tau, 1, shape) - 1
        if design == "B":
            x[:, 1:] = rng.choice([-0.5, 0.5], x[:, 1:].shape)
        return x
    if example == 2:
        x = rng.uniform(-2, 2, shape)
        if design == "D":
            x[:, 1:] /= 2
        return x
    return rng.uniform(0, 1, shape) if example == 5 else rng.normal(2, 1, shape)


def _response(
    rng: np.random.Generator, example: int, design: str | None, t: Array, a: float
) -> Array:
    if example == 2:
        return rng.binomial(1, expit(np.e * expit(5 * t - 3) - 1.5))
    noise = rng.standard_normal(len(t))
    if example == 1:
        return t**2 * np.exp(t) + 0.1 * noise
    if example == 3:
        return t**2 + noise * (np.exp(5**0.5 * t / 14) if design == "heteroscedastic" else 0.2)
    if example == 4:
        return np.sin(a * t) + 0.2 * noise
    half = 1.645 / 12**0.5
    return np.sin(np.pi * (t - 3**0.5 / 2 + half) / (2 * half)) + 0.1 * noise
