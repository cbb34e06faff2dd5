"""A blocked Gibbs sampler for a normal regression with cluster, cluster-period and person effects.

Coefficients, cluster effects and cell effects are drawn jointly with the person effects integrated out. Each
variance is then drawn twice, given its effects and given its standardized effects (Yu and Meng's interweaving),
so that the chain moves freely whether the variance is large or near zero. The response is on a scale of about 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.errors import LimitError

# Priors: normal for means and slopes, half-normal for the effects' standard deviations, and for the residual
# variance one observation's worth of a small value.
MEAN_SD, SLOPE_SD, EFFECT_SD, RESIDUAL_VARIANCE = 5.0, 2.5, 1.0, 0.01


@dataclass(frozen=True)
class Nesting:
    """Where each unit lies. A cell is a `slot` of a cluster, and has one of the fixed means numbered by `group`."""

    cluster: Array
    slot: Array
    group: Array
    person: Array | None = None
    cluster_effect: bool = True


@dataclass(frozen=True)
class Censoring:
    """The responses at `rows` are only known to lie between `low` and `high`."""

    rows: Array
    low: Array
    high: Array


class Sampler:
    """Fitted to the units at `observed`; predicts those at `wanted`.

    With `signs`, the model is a probit: the latent response has variance 1, and only its sign is known.
    """

    def __init__(
        self,
        nesting: Nesting,
        observed: Array,
        wanted: Array,
        response: Array,
        censoring: Censoring | None = None,
        signs: Array | None = None,
    ) -> None:
        self.observed, self.wanted, self.response = observed, wanted, response.astype(float)
        self.censoring, self.signs = censoring, signs
        self.shape = clusters, slots = int(nesting.cluster.max()) + 1, int(nesting.slot.max()) + 1
        if clusters * slots**2 * (2 if nesting.person is None else slots) > limits.ARRAY_ENTRIES:
            raise LimitError(f"{clusters:,} clusters by {slots:,} periods is too many to impute. Use longer periods.")
        cell = nesting.cluster * slots + nesting.slot
        self.cell, self.wanted_cell = cell[observed], cell[wanted]
        self.counts: Array = np.bincount(self.cell, minlength=clusters * slots).reshape(self.shape)
        means = np.zeros((clusters * slots, int(nesting.group.max()) + 1))
        means[cell, nesting.group] = 1
        self.means = means.reshape(clusters, slots, -1)
        # Columns: the cluster's effect, then each cell's.
        self.pattern = np.column_stack([np.ones(slots), np.eye(slots)])
        self.parts = {"cluster": slice(0, 1), "cell": slice(1, None)}
        self.sd = {"cluster": 0.3, "cell": 0.3, "person": 0.7, "residual": 1.0}
        self.free = ["cluster"] * (nesting.cluster_effect and clusters > 1) + ["cell"] * (slots > 1)
        self.person: Array | None = None
        if nesting.person is not None and np.bincount(nesting.person[observed]).max() > 1:
            self._index_people(nesting.person, nesting.slot[observed])
        self.sd |= {name: 0.0 for name in ("cluster", "cell", "person") if name not in self.free}

    def _index_people(self, person: Array, slot: Array) -> None:
        """People with equally many visits are shrunk alike, so their cross-products are summed once."""
        from scipy.sparse import csr_array

        self.free.append("person")
        self.person, self.wanted_person = person[self.observed], person[self.wanted]
        self.visits = np.bincount(self.person, minlength=int(person.max()) + 1)
        self.classes, self.class_of = np.unique(self.visits, return_inverse=True)
        cells, ones = self.counts.size, np.ones(len(slot))
        where = (self.class_of[self.person] * cells + self.cell, self.person)
        self.attended = csr_array((ones, where), shape=(len(self.classes) * cells, len(self.visits)))
        slots = csr_array((ones, (self.person, slot)), shape=(len(self.visits), self.shape[1]))
        self.together = (self.attended @ slots).toarray().reshape(len(self.classes), *self.shape, -1)

    def set_predictors(self, columns: Array) -> None:
        by_column = columns.T
        self.x, self.wanted_x = by_column.take(self.observed, axis=1), by_column.take(self.wanted, axis=1)
        self.xx = self.x @ self.x.T
        self.cell_x = _sums(self.x, self.cell, self.counts.size).reshape(*self.shape, len(self.x))
        if self.person is not None:
            totals = _sums(self.x, self.person, len(self.visits))
            members = (totals[self.class_of == k] for k in range(len(self.classes)))
            self.class_xx = np.array([part.T @ part for part in members])
            self.class_cell_x = (self.attended @ totals).reshape(len(self.classes), *self.cell_x.shape)
        self.prior = np.repeat([MEAN_SD**-2, SLOPE_SD**-2], [self.means.shape[2], len(self.x)])

    def step(self, rng: np.random.Generator) -> None:
        self._draw_locations(rng)
        fitted = self.cell_values[self.cell] + self.slopes @ self.x
        if self.person is not None:
            self._draw_people(self.person, self.response - fitted, rng)
            fitted += self.person_effects[self.person]
        if self.signs is not None:
            self._draw_probit(self.signs, fitted, rng)
            return
        residual = self.response - fitted
        self.sd["residual"] = math.sqrt((residual @ residual + RESIDUAL_VARIANCE) / rng.chisquare(len(residual) + 1))
        if self.censoring is not None:
            centre, sd = fitted[self.censoring.rows], self.sd["residual"]
            low, high = (self.censoring.low - centre) / sd, (self.censoring.high - centre) / sd
            self.response[self.censoring.rows] = centre + sd * truncated_normal(low, high, rng)

    def predicted(self) -> Array:
        """The present draw of the wanted units' means."""
        means = self.cell_values[self.wanted_cell] + self.slopes @ self.wanted_x
        return means if self.person is None else means + self.person_effects[self.wanted_person]

    def expected(self) -> tuple[Array, Array]:
        """Means of the observed and of the wanted units at the best estimates, without person effects."""
        system = self._system()
        coefficients = np.linalg.solve(system.precision, system.score)
        effects = (system.shifts - system.couplings @ coefficients[:, None])[..., 0]
        cells, slopes = self._combined(coefficients, np.matvec(system.roots.mT, effects) * self._scales())
        return cells[self.cell] + slopes @ self.x, cells[self.wanted_cell] + slopes @ self.wanted_x

    def _scales(self) -> Array:
        return np.repeat([self.sd["cluster"], self.sd["cell"]], [1, self.shape[1]])

    def _combined(self, coefficients: Array, effects: Array) -> tuple[Array, Array]:
        groups = self.means.shape[2]
        return (self.means @ coefficients[:groups] + effects @ self.pattern.T).ravel(), coefficients[groups:]

    def _system(self) -> "_System":
        variance = self.sd["residual"] ** 2
        within = self.counts[:, :, None] * np.eye(self.shape[1])
        response, cell_x, xx = self.response, self.cell_x, self.xx
        if self.person is not None:
            shrink = self.sd["person"] ** 2 / (variance + self.classes * self.sd["person"] ** 2)
            within = within - np.tensordot(shrink, self.together, 1)
            cell_x = cell_x - np.tensordot(shrink, self.class_cell_x, 1)
            xx = xx - np.tensordot(shrink, self.class_xx, 1)
            by_person = np.bincount(self.person, response, len(self.visits))
            response = response - (shrink[self.class_of] * by_person)[self.person]
        within = within / variance
        totals = np.bincount(self.cell, response, self.counts.size).reshape(*self.shape, 1) / variance
        cross = np.concatenate([within @ self.means, cell_x / variance], axis=2)
        means = self.means.reshape(self.counts.size, -1)
        top = means.T @ cross.reshape(self.counts.size, -1)
        precision = np.vstack([top, np.hstack([top[:, means.shape[1] :].T, xx / variance])]) + np.diag(self.prior)
        score = np.concatenate([means.T @ totals.ravel(), self.x @ response / variance])

        loading = self.pattern * self._scales()
        roots = np.linalg.inv(np.linalg.cholesky(np.eye(loading.shape[1]) + loading.T @ within @ loading))
        projection = roots @ loading.T
        couplings, shifts = projection @ cross, projection @ totals
        flat = couplings.reshape(-1, len(score))
        precision, score = precision - flat.T @ flat, score - flat.T @ shifts.ravel()
        return _System(within, cross, totals, roots, couplings, shifts, precision, score)

    def _draw_locations(self, rng: np.random.Generator) -> None:
        system = self._system()
        root = np.linalg.cholesky(system.precision)
        noise = root @ rng.standard_normal(len(root))
        self.coefficients = np.linalg.solve(system.precision, system.score + noise)
        centre = (system.shifts - system.couplings @ self.coefficients[:, None])[..., 0]
        standard = np.matvec(system.roots.mT, centre + rng.standard_normal(centre.shape))
        effects = standard * self._scales()
        pull = system.totals[..., 0] - system.cross @ self.coefficients
        for name, part in self.parts.items():
            if name in self.free:
                effects[:, part] = 0
                direction = standard[:, part] @ self.pattern[:, part].T
                weighted = np.matvec(system.within, direction)
                score = np.vdot(direction, pull) - np.vdot(weighted, effects @ self.pattern.T)
                effects[:, part] = self._rescaled(name, standard[:, part], np.vdot(weighted, direction), score, rng)
        self.cell_values, self.slopes = self._combined(self.coefficients, effects)

    def _draw_people(self, person: Array, residual: Array, rng: np.random.Generator) -> None:
        variance, sd = self.sd["residual"] ** 2, self.sd["person"]
        totals = np.bincount(person, residual, len(self.visits)) / variance
        spread = ((1 + self.classes * sd**2 / variance) ** -0.5)[self.class_of]
        standard = spread * (spread * sd * totals + rng.standard_normal(len(totals)))
        information = standard**2 @ self.visits / variance
        self.person_effects = self._rescaled("person", standard, information, standard @ totals, rng)

    def _rescaled(
        self, name: str, standard: Array, information: float, score: float, rng: np.random.Generator
    ) -> Array:
        """Draw one standard deviation both ways, and return its effects."""
        precision = information + EFFECT_SD**-2
        sd = score / precision + rng.standard_normal() / math.sqrt(precision)
        effects = standard * sd
        proposed = math.sqrt(np.vdot(effects, effects) / rng.chisquare(effects.size - 1))
        accepted = rng.standard_exponential() > (proposed**2 - sd**2) / (2 * EFFECT_SD**2)
        self.sd[name] = proposed if accepted else abs(sd)
        return effects

    def _draw_probit(self, signs: Array, fitted: Array, rng: np.random.Generator) -> None:
        from scipy.special import ndtr, ndtri

        share = (1 - rng.random(len(fitted))) * ndtr(signs * fitted)
        residual = -signs * ndtri(share.clip(1e-300, 1 - 1e-16))
        # Signs say nothing of the overall scale, along which the chain would creep; so draw that too (Liu and Wu).
        squares = residual @ residual + self.prior @ self.coefficients**2
        squares += sum((self.sd[name] / EFFECT_SD) ** 2 for name in self.free)
        scale = math.sqrt(rng.chisquare(len(fitted) + len(self.prior) + len(self.free)) / squares)
        self.response = (fitted + residual) * scale
        self.cell_values, self.slopes = self.cell_values * scale, self.slopes * scale
        self.sd |= {name: self.sd[name] * scale for name in self.free}
        if self.person is not None:
            self.person_effects *= scale


@dataclass(frozen=True)
class _System:
    """Normal equations with person effects integrated out; `precision` and `score` lose the other effects too."""

    within: Array
    cross: Array
    totals: Array
    roots: Array
    couplings: Array
    shifts: Array
    precision: Array
    score: Array


def _sums(columns: Array, groups: Array, count: int) -> Array:
    return np.array([np.bincount(groups, column, count) for column in columns]).reshape(len(columns), count).T


def truncated_normal(low: Array, high: Array, rng: np.random.Generator) -> Array:
    from scipy.special import ndtr, ndtri

    # Mirrored into the lower tail, where probabilities keep their digits.
    mirror = low > -high
    low, high = np.where(mirror, -high, low), np.where(mirror, -low, high)
    start = ndtr(low)
    share = start + rng.random(len(low)) * (ndtr(high) - start)
    draws = ndtri(share.clip(1e-300, 1 - 1e-16)).clip(low, high)
    return np.where(mirror, -draws, draws)
