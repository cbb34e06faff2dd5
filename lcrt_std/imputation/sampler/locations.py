"""The draw of coefficients, cluster effects and cell effects, as one block.

Each standard deviation is then drawn twice, given its effects and given its standardized effects (Yu and Meng's
interweaving), so that the chain moves freely whether it is large or near zero. Responses are on a scale of about 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.sampler.layout import Layout, Regressors

# Priors: normal for the means, and half-normal for the effects' standard deviations.
MEAN_SD, EFFECT_SD = 5.0, 1.0
Deviations = dict[tuple[str, int], float]


@dataclass(frozen=True)
class Locations:
    means: Array  # (fixed mean,)
    slopes: Array  # (predictor,)
    cell_values: Array  # (cell,): its fixed mean plus its effects


@dataclass(frozen=True)
class Effects:
    """What the people say of each cluster's standardized effects."""

    scales: Array  # (effect,)
    within: Array  # (cluster, slot, slot): the precision of the cells' values
    roots: Array  # (cluster, effect, effect): inverse Cholesky factors of the effects' precision
    projection: Array  # (cluster, effect, slot)

    @classmethod
    def of(cls, layout: Layout, precision: Array, sd: Deviations) -> "Effects":
        groups, slots = layout.groups, layout.slots
        scales = np.zeros(layout.loading.shape[1])
        for component, effects in layout.components.items():
            scales[effects] = sd[component]
        weights = precision[groups.pattern] * groups.people[:, None, None]
        within = np.bincount(groups.pairs, weights.ravel(), len(layout.mean) * slots**2).reshape(-1, slots, slots)
        loading = layout.loading * scales
        roots = np.linalg.inv(np.linalg.cholesky(np.eye(len(scales)) + loading.T @ within @ loading))
        return cls(scales, within, roots, roots @ loading.T)


@dataclass(frozen=True)
class System:
    """The normal equations. `precision` and `score` are the coefficients', with the effects integrated out."""

    layout: Layout
    effects: Effects
    cross: Array  # (cluster, slot, coefficient)
    totals: Array  # (cluster, slot, 1)
    couplings: Array  # (cluster, effect, coefficient)
    shifts: Array  # (cluster, effect, 1)
    precision: Array  # (coefficient, coefficient)
    score: Array  # (coefficient,)

    @classmethod
    def of(cls, layout: Layout, regressors: Regressors, response: Array, precision: Array, sd: Deviations) -> "System":
        """`precision` is that of each pattern's residuals."""
        effects, groups = Effects.of(layout, precision, sd), layout.groups
        clusters, slots, fixed = layout.means.shape

        def flat(values: Array) -> Array:
            return values.reshape(values.shape[0] * values.shape[1], values.shape[2])

        weighted = layout.apply(precision, response)
        totals = (groups.to_cells @ (groups.members @ weighted).ravel()).reshape(clusters, slots, 1)
        cell_x = groups.to_cells @ flat(precision[groups.pattern] @ regressors.totals)
        xx = flat(regressors.few).T @ flat(precision[regressors.few_pattern] @ regressors.few)
        cross = np.concatenate([effects.within @ layout.means, cell_x.reshape(clusters, slots, len(xx))], axis=2)
        top = flat(layout.means).T @ flat(cross)
        prior = np.concatenate([np.full(fixed, MEAN_SD), regressors.prior_sd]) ** -2.0
        information = np.vstack([top, np.hstack([top[:, fixed:].T, xx])]) + np.diag(prior)
        score = np.concatenate([totals.ravel() @ flat(layout.means), weighted.ravel() @ flat(regressors.x)])
        couplings, shifts = effects.projection @ cross, effects.projection @ totals
        information -= flat(couplings).T @ flat(couplings)
        return cls(
            layout, effects, cross, totals, couplings, shifts, information, score - shifts.ravel() @ flat(couplings)
        )

    def best(self) -> Locations:
        """The posterior means, given the variances."""
        coefficients = np.linalg.solve(self.precision, self.score)
        standard = np.matvec(self.effects.roots.mT, self._centres(coefficients))
        return self._locations(coefficients, standard * self.effects.scales)

    def draw(self, rng: np.random.Generator) -> tuple[Locations, Deviations]:
        noise = np.linalg.cholesky(self.precision) @ rng.standard_normal(len(self.score))
        coefficients = np.linalg.solve(self.precision, self.score + noise)
        centres, loading = self._centres(coefficients), self.layout.loading
        standard = np.matvec(self.effects.roots.mT, centres + rng.standard_normal(centres.shape))
        effects, sd = standard * self.effects.scales, {}
        residual_totals = self.totals[..., 0] - self.cross @ coefficients
        for component, own in self.layout.components.items():
            effects[:, own] = 0
            direction = standard[:, own] @ loading[:, own].T
            weighted = np.matvec(self.effects.within, direction)
            score = np.vdot(direction, residual_totals) - np.vdot(weighted, effects @ loading.T)
            effects[:, own], sd[component] = _rescaled(standard[:, own], np.vdot(weighted, direction), score, rng)
        return self._locations(coefficients, effects), sd

    def _centres(self, coefficients: Array) -> Array:
        return self.shifts[..., 0] - self.couplings @ coefficients

    def _locations(self, coefficients: Array, effects: Array) -> Locations:
        means, slopes = np.split(coefficients, [self.layout.means.shape[2]])
        return Locations(means, slopes, (self.layout.means @ means + effects @ self.layout.loading.T).ravel())


def _rescaled(standard: Array, information: float, score: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Draw one standard deviation both ways. Returns its effects, and it."""
    precision = information + EFFECT_SD**-2
    sd = score / precision + rng.standard_normal() / math.sqrt(precision)
    effects = standard * sd
    proposed = math.sqrt(np.vdot(effects, effects) / rng.chisquare(effects.size - 1))
    accepted = rng.standard_exponential() > (proposed**2 - sd**2) / (2 * EFFECT_SD**2)
    return effects, proposed if accepted else abs(sd)
