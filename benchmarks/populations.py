"""Populations with real predictors and a known mean, which favours no method.

The mean is fitted to a real response: a natural spline of each numeric column, and 150 random tanh
units of all the columns, with a ridge penalty. So it has the data's own bends and interactions.
"""

import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import optimize

from benchmarks import textbook

#: The rule of indices="auto" was chosen on the first list. The second list only confirms it.
CHOSEN_ON = (
    *("College", "Credit", "CPS1985", "quakes", "concrete", "Mroz", "TitanicSurvival"),
    *("RecreationDemand", "k401ksubs"),
)
CONFIRMED_ON = ("SwissLabor", "HousePrices", "CASchools", "Boston", "Auto", "wage1", "crime1")
_UNITS, _FEWEST_VALUES = 150, 5

#: A column's name, and the two values that are compared.
Contrast = tuple[str, Any, Any]


@cache
def real(item: str) -> tuple[pd.DataFrame, np.ndarray, Any]:
    """A textbook model's terms, as one plain column each; its response; and its family."""
    formula, data, family = textbook.load(item)
    response, terms = (side.strip() for side in formula.split("~"))
    columns = {}
    for term in terms.split(" + "):
        name = term.rstrip(")").rpartition("(")[2]
        if term.startswith("C(") or data[name].dtype.kind not in "fiu":
            columns[name] = "level " + data[name].astype(str)
        else:
            columns[name] = np.asarray(patsy.dmatrix(f"0 + {term}", data))[:, 0]
    return pd.DataFrame(columns), data[response].to_numpy(float), family


def formula_of(x: pd.DataFrame) -> str:
    return "y ~ " + " + ".join(name for name in x if name != "y")


def contrasts_of(x: pd.DataFrame) -> list[Contrast]:
    """A dummy's two values, and a numeric column's upper quartile against its lower."""
    found = []
    for name, values in x.items():
        if values.nunique() == 2:
            found.append((name, values.max(), values.min()))
        elif values.dtype.kind == "f" and np.ptp(ends := values.quantile([0.75, 0.25])):
            found.append((name, *ends))
    return found


class _Features:
    """The columns in which the mean is linear."""

    def __init__(self, x: pd.DataFrame, rng: np.random.Generator) -> None:
        bent = [n for n, v in x.items() if v.dtype.kind == "f" and v.nunique() >= _FEWEST_VALUES]
        splines = " + ".join(f"cr({name}, df=4, constraints='center')" for name in bent)
        self._parts = [patsy.dmatrix(side, x).design_info for side in (" + ".join(x), splines)]
        plain, curved = self._read(x)
        self._centre, self._sd, self._spline_sd = plain.mean(0), plain.std(0), curved.std(0)
        self._weights = rng.normal(size=(plain.shape[1], _UNITS)) / np.sqrt(plain.shape[1])
        self._shifts = rng.normal(size=_UNITS)

    def _read(self, x: pd.DataFrame) -> list[np.ndarray]:
        return [np.asarray(part)[:, 1:] for part in patsy.build_design_matrices(self._parts, x)]

    def __call__(self, x: pd.DataFrame) -> np.ndarray:
        plain, curved = self._read(x)
        plain = (plain - self._centre) / self._sd
        units = np.tanh(plain @ self._weights + self._shifts) / 2
        return np.column_stack((np.ones(len(x)), plain, curved / self._spline_sd, units))


def _ridge(columns: np.ndarray, y: np.ndarray, family: Any) -> np.ndarray:
    """Penalised scoring, with the penalty that generalized cross-validation chooses."""
    mu, penalty = family.starting_mu(y), np.diag(np.arange(columns.shape[1]) > 0)
    eta = family.link(mu)
    for _ in range(15):
        weight, working = family.weights(mu), eta + (y - mu) * family.link.deriv(mu)
        gram, sums = (columns.T * weight) @ columns, (weight * working) @ columns

        def gcv(log: float, gram: Any = gram, sums: Any = sums, rows: Any = (weight, working)):
            inverse = np.linalg.inv(gram + np.exp(log) * rows[0].mean() * penalty)
            misfit = rows[0] @ (rows[1] - columns @ (inverse @ sums)) ** 2
            return misfit / (len(y) - 1.4 * np.vdot(inverse, gram)) ** 2

        best = np.exp(optimize.minimize_scalar(gcv, bounds=(0, 7), options={"xatol": 0.1}).x)
        coefficients = np.linalg.solve(gram + best * weight.mean() * penalty, sums)
        mu = family.link.inverse(eta := columns @ coefficients)
    return coefficients


@dataclass(frozen=True)
class Population:
    """Real rows ``x``, with a known `mean`. ``residuals`` are the real ones, on Pearson's scale."""

    x: pd.DataFrame
    family: Any
    features: _Features
    coefficients: np.ndarray
    residuals: np.ndarray

    @staticmethod
    @cache
    def of(item: str) -> "Population":
        x, y, family = real(item)
        features = _Features(x, np.random.default_rng(zlib.crc32(item.encode())))
        coefficients = _ridge(features(x), y, family)
        mu = family.link.inverse(features(x) @ coefficients)
        return Population(x, family, features, coefficients, family.resid_dev(y, mu))

    def mean(self, x: pd.DataFrame) -> np.ndarray:
        return self.family.link.inverse(self.features(x) @ self.coefficients)

    def contrast(self, x: pd.DataFrame, contrast: Contrast) -> float:
        name, *values = contrast
        first, second = (self.mean(x.assign(**{name: value})).mean() for value in values)
        return first - second

    def draw(self, rows: int, rng: np.random.Generator, index: bool = False) -> pd.DataFrame:
        """Rows with replacement, and new responses ``y``. Their means are in ``attrs``."""
        drawn = rng.integers(len(self.x), size=rows)
        x = self.x.iloc[drawn].reset_index(drop=True)
        mean = self.mean_of_one_index(x) if index else self.mean(x)
        kind, dispersion = type(self.family).__name__, np.mean(self.residuals**2)
        if kind == "Gaussian":  # Each row keeps the size of its real residual.
            y = mean + np.abs(self.residuals[drawn]) * rng.normal(size=rows)
        elif kind == "Binomial":
            y = rng.binomial(1, mean)
        elif kind == "Gamma":
            y = rng.gamma(1 / dispersion, mean * dispersion)
        else:  # Counts whose variance is at least 1.5 times their mean.
            extra = max(dispersion, 1.5) - 1
            y = rng.poisson(rng.gamma(mean / extra, extra))
        data = x.assign(y=y)
        data.attrs["mean"] = tuple(mean)
        return data

    def mean_of_one_index(self, x: pd.DataFrame) -> np.ndarray:
        """A single index: an S-shaped curve along the line that is nearest to the true mean."""
        design = patsy.dmatrix(" + ".join(self.x), self.x)
        known, new = np.asarray(design), np.asarray(patsy.dmatrix(design.design_info, x))
        eta = self.features(self.x) @ self.coefficients
        line = np.linalg.lstsq(known, eta, rcond=None)[0]
        centre, sd = np.mean(known @ line), np.std(known @ line)
        t = (new @ line - centre) / sd
        return self.family.link.inverse(centre + sd * (0.3 * t + np.tanh(t)))
