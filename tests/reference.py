"""The estimator written straight from the paper's equations: O(n²), no binning, no shortcuts."""

import numpy as np
from scipy import linalg, optimize

KERNELS = {
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "biweight": lambda u: np.maximum(1 - u**2, 0) ** 2,
    "gaussian": lambda u: np.exp(-(u**2) / 2),
}


class Reference:
    """θ is (β₂, …, β_d, γ). Without weights, an offset or Z, ĥ is the paper's unweighted one."""

    def __init__(self, x, y, family, bandwidth, kernel="epanechnikov", w=None, offset=0.0, z=None):
        self.x, self.y, self.family = np.asarray(x), np.asarray(y, dtype=float), family
        self.plain = w is None and z is None and np.isscalar(offset)
        self.z = np.zeros((len(y), 0)) if z is None else np.asarray(z)
        self.w = np.ones(len(y)) if w is None else np.asarray(w)
        self.bandwidth, self.kernel, self.offset = bandwidth, KERNELS[kernel], np.asarray(offset)

    def rho(self, eta):
        mu, slope = self.family.link.inverse(eta), self.family.link.inverse_deriv(eta)
        variance = self.family.variance(mu.ravel()).reshape(mu.shape)
        return mu, slope / variance, slope**2 / variance

    def pieces(self, theta):
        d = self.x.shape[1]
        rest, gamma = theta[: d - 1], theta[d - 1 :]
        beta = np.append(np.sqrt(1 - rest @ rest), rest)
        t, shift = self.x @ beta, self.offset + self.z @ gamma
        gap = t[None, :] - t[:, None]
        k = self.kernel(gap / (self.bandwidth * t.std()))

        # (2.1), by Fisher scoring at every row.
        g = self.family.link((k * self.w) @ self.y / (k @ self.w)) - np.mean(shift)
        slope = np.zeros(len(t))
        for _ in range(200):
            mu, rho1, rho2 = self.rho(g[:, None] + slope[:, None] * gap * (k > 1e-9) + shift)
            score, weight = k * self.w * rho1 * (self.y - mu), k * self.w * rho2
            s0, s1, s2 = ((weight * gap**power).sum(axis=1) for power in range(3))
            u0, u1 = score.sum(axis=1), (score * gap).sum(axis=1)
            step = np.array([s2 * u0 - s1 * u1, s0 * u1 - s1 * u0]) / (s0 * s2 - s1**2)
            g, slope = g + 0.8 * step[0], slope + 0.8 * step[1]
            if np.abs(step).max() < 1e-8:
                break
        mu, rho1, rho2 = self.rho(g + shift)

        k = k if self.plain else k * self.w * rho2
        b = k * ((k * gap**2).sum(axis=1)[:, None] - gap * (k * gap).sum(axis=1)[:, None])
        b /= b.sum(axis=1, keepdims=True)
        jacobian = np.vstack((-rest / beta[0], np.eye(d - 1)))
        gradient = np.hstack(
            (slope[:, None] * (self.x - b @ self.x) @ jacobian, self.z - b @ self.z)
        )
        return beta, jacobian, gradient, mu, rho1, rho2, np.trace(b)

    def equation(self, theta):
        _, _, gradient, mu, rho1, _, _ = self.pieces(theta)
        return gradient.T @ (self.w * rho1 * (self.y - mu))

    def solve(self, start, estimate_scale):
        """The root of (2.6), and its covariance J (JᵀΩJ)⁺ Jᵀ."""
        theta = optimize.root(self.equation, np.asarray(start)[1:], tol=1e-6).x
        beta, jacobian, gradient, mu, _, rho2, edf = self.pieces(theta)
        inverse = np.linalg.pinv(gradient.T @ (gradient * (self.w * rho2)[:, None]))
        left = self.equation(theta)
        assert left @ inverse @ left < 1e-6
        if estimate_scale:
            pearson = self.w @ ((self.y - mu) ** 2 / self.family.variance(mu))
            inverse *= pearson / (len(mu) - len(theta) - edf)
        full = np.zeros((len(theta) + 1, len(theta)))
        full[: len(beta), : len(beta) - 1] = jacobian
        full[len(beta) :, len(beta) - 1 :] = np.eye(self.z.shape[1])
        return np.append(beta, theta[len(beta) - 1 :]), full @ inverse @ full.T


def local_linear(t, weights, bandwidth):
    """The matrices that give a weighted local linear fit, and its slope, at every row."""
    gap = t[None, :] - t[:, None]
    k = KERNELS["epanechnikov"](gap / (bandwidth * t.std())) * weights
    s0, s1, s2 = ((k * gap**power).sum(axis=1, keepdims=True) for power in range(3))
    return k * (s2 - s1 * gap) / (s0 * s2 - s1**2), k * (s0 * gap - s1) / (s0 * s2 - s1**2)


class TwoIndices:
    """Backfitting with dense smoothers, for a canonical link. θ omits each index's first entry."""

    def __init__(self, xs, y, family, bandwidth):
        self.xs, self.y = [np.asarray(x) for x in xs], np.asarray(y, dtype=float)
        self.family, self.bandwidth = family, bandwidth

    def pieces(self, theta):
        rests = np.split(theta, [self.xs[0].shape[1] - 1])
        betas = [np.append(np.sqrt(1 - rest @ rest), rest) for rest in rests]
        link, n = self.family.link, len(self.y)
        eta = np.full(n, link(self.y.mean()))
        for _ in range(12):
            mu, a = link.inverse(eta), link.inverse_deriv(eta)
            (s1, d1), (s2, d2) = (
                local_linear(x @ b, a, self.bandwidth) for x, b in zip(self.xs, betas, strict=True)
            )
            centred = s2 - a @ s2 / a.sum()
            first = np.linalg.solve(np.eye(n) - s1 @ centred, s1 - s1 @ centred)
            hat, z = first + centred - centred @ first, eta + (self.y - mu) / a
            eta, step = hat @ z, np.abs(hat @ z - eta).max()
            if step < 1e-7:
                break
        slopes = d1 @ (z - eta + first @ z), d2 @ (z - first @ z)
        jacobians = [np.vstack((-b[1:] / b[0], np.eye(len(b) - 1))) for b in betas]
        own = zip(slopes, self.xs, (s1, s2), jacobians, strict=True)
        gradient = np.hstack([g[:, None] * (x - s @ x) @ j for g, x, s, j in own])
        return betas, jacobians, gradient - hat @ gradient, link.inverse(eta), a, np.trace(hat)

    def solve(self, theta, estimate_scale):
        for _ in range(8):
            betas, jacobians, gradient, mu, a, edf = self.pieces(theta)
            inverse = np.linalg.inv((gradient.T * a) @ gradient)
            theta = theta + inverse @ gradient.T @ (self.y - mu)
        scale = (
            ((self.y - mu) ** 2 / a).sum() / (len(mu) - len(theta) - edf) if estimate_scale else 1
        )
        full = linalg.block_diag(*jacobians)
        return np.concatenate(betas), np.sqrt(scale * np.diag(full @ inverse @ full.T))
