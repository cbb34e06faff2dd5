"""A GEE's working correlation, estimated by least squares on products of Pearson residuals.

Every structure is `person` (between a person's visits, or a multiple of the identity) plus `between`
(periods by periods, shared by all the people of a cluster). See "Estimating equations" in docs/mathematics.md.
"""

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.models.numerics.random_effects import lag_matrix

PARAMETERS = {
    "exchangeable": ("within-cluster",),
    "nested": ("within-period", "between-period"),
    "decay": ("within-period", "decay"),
    "block": ("within-period", "between-period", "within-person"),
    "proportional_decay": ("within-period", "decay"),
}
# The rows of an array of moments, each by lag: sums of products and their counts, for one person's
# residuals and for different people's; and what multiple of the dispersion the latter still includes.
SAME, SAME_COUNT, OTHER, OTHER_COUNT, OTHER_BIAS = range(5)
SMALLEST_EIGENVALUE = 0.005
LARGEST_CORRELATION = 0.99
# Positive definiteness fails first in the largest clusters, so only they are checked.
CLUSTERS_CHECKED = 64


def by_lag(matrices: Array) -> Array:
    """(..., period, period) summed to (..., lag)."""
    periods = matrices.shape[-1]
    above = [np.trace(matrices, lag, -2, -1) * (2 if lag else 1) for lag in range(periods)]
    return np.stack(above, axis=-1)


def lagged_products(values: Array) -> Array:
    """`by_lag` of each vector's outer product."""
    periods = values.shape[-1]
    sums = [np.einsum("...j,...j->...", values[..., lag:], values[..., : periods - lag]) for lag in range(periods)]
    return np.stack(sums, axis=-1) * np.where(np.arange(periods) > 0, 2, 1)


def dispersion(moments: Array) -> Array:
    return moments[:, SAME, 0] / moments[:, SAME_COUNT, 0]


class Correlation:
    def __init__(self, name: str, people: Array) -> None:
        self.name, self.size = name, len(PARAMETERS[name])
        self.decays = "decay" in PARAMETERS[name]
        self.lags = lag_matrix(people.shape[1])  # (period, period)
        self.largest = np.argsort(-people.sum(axis=1), kind="stable")[:CLUSTERS_CHECKED]  # (checked cluster,)
        self.roots = np.sqrt(people[self.largest])  # (checked cluster, period): square roots of the cells' sizes

    def estimate(self, moments: Array) -> Array:
        """(fit, moment, lag) to (fit, parameter)."""
        scale = dispersion(moments)[:, None]
        same, same_count = ratio(moments[:, SAME, 1:], scale), moments[:, SAME_COUNT, 1:]
        other, count = ratio(moments[:, OTHER], scale) - moments[:, OTHER_BIAS], moments[:, OTHER_COUNT]
        if self.name == "exchangeable":
            return ratio(other.sum(axis=1), count.sum(axis=1))[:, None]
        if self.name == "decay":
            return _decay(other, count, np.zeros_like(same), np.zeros_like(same_count), 1.0)
        if self.name == "proportional_decay":
            return _decay(other, count, same, same_count, LARGEST_CORRELATION)
        between = ratio(other[:, 1:].sum(axis=1), count[:, 1:].sum(axis=1))
        columns = [ratio(other[:, 0], count[:, 0]), between, ratio(same.sum(axis=1), same_count.sum(axis=1))]
        return np.column_stack(columns[: self.size])

    def matrices(self, alpha: Array) -> tuple[Array, Array]:
        """`person` and `between`, each (fit, period, period)."""
        within, second, last = (alpha[:, k, None, None] for k in (0, min(1, self.size - 1), -1))
        identity = self.lags == 0
        if self.decays:
            between = within * second**self.lags
            return (1 - within) * (identity if self.name == "decay" else second**self.lags), between
        return np.where(identity, 1 - within, last - second), np.where(identity, within, second)

    def valid(self, alpha: Array, left_out: Array) -> Array:
        person, between = self.matrices(alpha)
        smallest = np.linalg.eigvalsh(person)[:, 0]
        for fit in np.flatnonzero(np.linalg.eigvalsh(between)[:, 0] < -1e-12):
            roots = self.roots[self.largest != left_out[fit]]
            of_means = person[fit] + roots[:, :, None] * between[fit] * roots[:, None, :]
            smallest[fit] = min(smallest[fit], np.linalg.eigvalsh(of_means).min())
        return smallest > SMALLEST_EIGENVALUE

    def constrained(self, alpha: Array) -> Array:
        """The nearest parameters that are variance components: always a valid correlation."""
        result = alpha.copy()
        result[:, 0] = within = alpha[:, 0].clip(0, LARGEST_CORRELATION)
        if self.name in ("nested", "block"):
            result[:, 1] = between = alpha[:, 1].clip(0, within)
        if self.name == "block":
            result[:, 2] = alpha[:, 2].clip(between, between + LARGEST_CORRELATION - within)
        return result


def _decay(other: Array, count: Array, same: Array, same_count: Array, highest: float) -> Array:
    """Fit `within * decay ** lag` to different people's products and `decay ** lag` to one person's."""
    lags = np.arange(other.shape[1])

    def profile(decay: Array) -> tuple[Array, Array, Array]:
        """At (fit, candidate): the best within-period correlation, the gain in fit, and the gain's slope."""
        power = decay[..., None] ** lags
        derivative = lags * decay[..., None] ** np.maximum(lags - 1, 0)
        within = ratio((other[:, None] * power).sum(axis=2), (count[:, None] * power**2).sum(axis=2))[..., None]
        fitted_other, fitted_same = count[:, None] * within * power, same_count[:, None] * power[..., 1:]
        gain = (within * power * (2 * other[:, None] - fitted_other)).sum(axis=2)
        gain += (power[..., 1:] * (2 * same[:, None] - fitted_same)).sum(axis=2)
        slope = (within * derivative * (other[:, None] - fitted_other)).sum(axis=2)
        slope += (derivative[..., 1:] * (same[:, None] - fitted_same)).sum(axis=2)
        return within[..., 0], gain, slope

    grid = np.linspace(0, highest, 41)
    best = profile(np.tile(grid, (len(other), 1)))[1].argmax(axis=1)
    low, width = grid[np.maximum(best - 1, 0)][:, None], 2 * grid[1]
    # Narrow the bracket sixteenfold at a time, to where the slope turns down.
    for _ in range(10):
        width /= 16
        rising = profile(np.minimum(low + width * np.arange(1, 17), highest))[2] > 0
        low = np.minimum(low + width * np.cumprod(rising, axis=1).sum(axis=1, keepdims=True), highest)
    return np.column_stack([profile(low)[0], low])
