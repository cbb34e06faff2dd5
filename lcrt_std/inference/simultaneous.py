"""The distribution of the largest of several correlated t statistics, for intervals that hold all at once."""

import numpy as np

from lcrt_std.common.arrays import Array, ratio

DIRECTIONS_LOG2, BINS = 15, 512


class LargestT:
    """A multivariate t is a radius, whose square has an F distribution, times a direction.

    The radius is integrated exactly, and the directions by a fixed Sobol sequence, to about three decimals.
    """

    def __init__(self, covariance: Array, df: float) -> None:
        from scipy.special import ndtri
        from scipy.stats import qmc

        self.count, self.df = len(covariance), df
        spread = np.sqrt(covariance.diagonal())
        strengths, axes = np.linalg.eigh(ratio(covariance, np.outer(spread, spread)))
        points = qmc.Sobol(self.count, scramble=False).random_base2(DIRECTIONS_LOG2)
        normal = ndtri(points + 0.5**DIRECTIONS_LOG2 / 2)
        directions = normal / np.linalg.norm(normal, axis=1, keepdims=True)
        reach = np.abs(directions @ (axes * np.sqrt(strengths.clip(0))).T).max(axis=1)
        self.reach = np.sort(reach).reshape(BINS, -1).mean(axis=1)

    def tail(self, statistics: Array) -> Array:
        """The chance that the largest absolute statistic exceeds each."""
        from scipy.special import fdtrc

        radius = ratio(np.asarray(statistics)[..., None], self.reach, empty=np.inf)
        return fdtrc(self.count, self.df, radius**2 / self.count).mean(axis=-1)

    def critical(self, confidence: float) -> float:
        from scipy.optimize import brentq

        return float(brentq(lambda value: self.tail(value) - (1 - confidence), 0, 1e9)) if self.reach.any() else 0.0
