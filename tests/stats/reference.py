"""The method of docs/statistics.md as plain loops over participants. It shares no code with the product."""

from math import inf, log, sqrt

import numpy as np

ONE_LOOK = 3.841458820694124
"""The 95% point of χ² with one degree of freedom."""


def anytime(n, planned_size, alpha=0.05):
    rho = 8.2 / (planned_size / 2)
    return (1 + 1 / (n * rho)) * log((1 + n * rho) / alpha**2)


def instrument(arm, probabilities):
    values, vectors = np.linalg.eigh(np.diag(probabilities) - np.outer(probabilities, probabilities))
    root = sum(np.outer(v, v) / sqrt(value) for value, v in zip(values, vectors.T, strict=True) if value > 1e-12)
    return np.dot(root, np.eye(len(probabilities))[arm] - probabilities)


class Fit:
    def __init__(self, assigned, received, outcome, probabilities):
        self.unit = np.eye(len(probabilities[0]))[:, 1:]
        w = [instrument(z, p)[1:] for z, p in zip(assigned, probabilities, strict=True)]
        x = [self.unit[taken] for taken in received]
        w, self.x, y = (np.array(values) - np.mean(values, axis=0) for values in (w, x, outcome))
        inverse = np.linalg.inv(sum(np.outer(w_t, x_t) for w_t, x_t in zip(w, self.x, strict=True)))
        self.h = [inverse @ w_t for w_t in w]
        self.theta = sum(h_t * y_t for h_t, y_t in zip(self.h, y, strict=True))
        self.g = sum(np.outer(h_t, h_t) for h_t in self.h)
        self.u = [y_t - x_t @ self.theta for x_t, y_t in zip(self.x, y, strict=True)]

    def estimate(self, first, second):
        return (self.unit[second] - self.unit[first]) @ self.theta

    def _variance(self, first, second, pooled):
        """The coefficients of 1, −2Δ and Δ² in Σ h²(u − Δ·Xᵀd)². Pooling gives everyone the mean of h²."""
        c = self.unit[second] - self.unit[first]
        d = self.g @ c / (c @ self.g @ c)
        total = np.zeros(3)
        for h_t, x_t, u_t in zip(self.h, self.x, self.u, strict=True):
            weight = c @ self.g @ c / len(self.u) if pooled else (c @ h_t) ** 2
            total += weight * np.array([u_t**2, u_t * (x_t @ d), (x_t @ d) ** 2])
        return total

    def interval(self, first, second, q, pooled=False):
        level, slope, curve = q * self._variance(first, second, pooled)
        if curve >= 1:
            return -inf, inf
        return tuple(self.estimate(first, second) + np.sort(np.roots([1 - curve, 2 * slope, -level])))

    def guarded_interval(self, first, second, q):
        low, high = self.interval(first, second, q)
        if self._variance(first, second, False)[0] < 0.8 * self._variance(first, second, True)[0]:
            pooled_low, pooled_high = self.interval(first, second, q, pooled=True)
            return min(low, pooled_low), max(high, pooled_high)
        return low, high
