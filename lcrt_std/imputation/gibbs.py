"""A blocked Gibbs sampler for a normal regression with cluster, cluster-period and person effects.

Coefficients, cluster effects and cell effects are drawn jointly with the person effects integrated out. Each
variance is then drawn twice, given its effects and given its standardized effects (Yu and Meng's interweaving),
so that the chain moves freely whether the variance is large or near zero. The response is on a scale of about 1.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.nesting import Nesting, People, Regressors, Units

# Priors: normal for means and slopes, half-normal for the effects' standard deviations, and for the residual
# variance one observation's worth of a small value.
MEAN_SD, SLOPE_SD, EFFECT_SD, RESIDUAL_VARIANCE = 5.0, 2.5, 1.0, 0.01
STARTING_SD = {"cluster": 0.3, "cell": 0.3, "person": 0.7}
# A cluster's effects are its own, then one for each of its cells.
EFFECTS = {"cluster": slice(0, 1), "cell": slice(1, None)}


@dataclass(frozen=True)
class Censoring:
    """The responses at `rows` are only known to lie between `low` and `high`."""

    rows: Array  # (censored,)
    low: Array  # (censored,)
    high: Array  # (censored,)


@dataclass
class Chain:
    """Everything that a step draws anew. The locations are empty until the first step."""

    response: Array  # (observed,): latent where it is censored, and in a probit
    sd: dict[str, float]  # of the cluster, cell and person effects, and of the residual
    coefficients: Array = field(default_factory=lambda: np.zeros(0))  # (group + predictor,)
    cell_values: Array = field(default_factory=lambda: np.zeros(0))  # (cell,): fixed mean plus effects
    slopes: Array = field(default_factory=lambda: np.zeros(0))  # (predictor,)
    person_effects: Array = field(default_factory=lambda: np.zeros(0))  # (person,)


@dataclass(frozen=True)
class _System:
    """Normal equations with person effects integrated out; `precision` and `score` lose the other effects too."""

    within: Array  # (cluster, slot, slot)
    cross: Array  # (cluster, slot, coefficient)
    totals: Array  # (cluster, slot, 1)
    roots: Array  # (cluster, effect, effect): inverse Cholesky factors of the standardized effects' precision
    couplings: Array  # (cluster, effect, coefficient)
    shifts: Array  # (cluster, effect, 1)
    precision: Array  # (coefficient, coefficient)
    score: Array  # (coefficient,)


class Sampler:
    """Fitted to the units at `observed`; predicts those at `wanted`.

    With `signs`, the model is a probit: the latent response has variance 1, and only its sign is known.
    `units` never changes, `regressors` is replaced when other variables are imputed anew, and `chain` moves.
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
        self.censoring, self.signs = censoring, signs
        self.units = Units.of(nesting, observed, wanted)
        self.regressors = Regressors.of(self.units, np.zeros((len(nesting.cluster), 0)))
        sd = {name: start if name in self.units.random else 0.0 for name, start in STARTING_SD.items()}
        self.chain = Chain(response.astype(float), sd | {"residual": 1.0})

    def set_predictors(self, columns: Array) -> None:
        """`columns` is (unit, predictor)."""
        self.regressors = Regressors.of(self.units, columns)

    def step(self, rng: np.random.Generator) -> None:
        chain, people = self.chain, self.units.people
        self._draw_locations(rng)
        fitted = chain.cell_values[self.units.cell] + chain.slopes @ self.regressors.x
        if people is not None:
            self._draw_people(people, chain.response - fitted, rng)
            fitted += chain.person_effects[people.observed]
        if self.signs is not None:
            self._draw_probit(self.signs, fitted, rng)
            return
        residual = chain.response - fitted
        chain.sd["residual"] = math.sqrt((residual @ residual + RESIDUAL_VARIANCE) / rng.chisquare(len(residual) + 1))
        if self.censoring is not None:
            centre, sd = fitted[self.censoring.rows], chain.sd["residual"]
            low, high = (self.censoring.low - centre) / sd, (self.censoring.high - centre) / sd
            chain.response[self.censoring.rows] = centre + sd * truncated_normal(low, high, rng)

    def predicted(self) -> Array:
        """The present draw of the wanted units' means."""
        chain, people = self.chain, self.units.people
        means = chain.cell_values[self.units.wanted_cell] + chain.slopes @ self.regressors.wanted_x
        return means if people is None else means + chain.person_effects[people.wanted]

    def expected(self) -> tuple[Array, Array]:
        """Means of the observed and of the wanted units at the best estimates, without person effects."""
        system, units, regressors = self._system(), self.units, self.regressors
        coefficients = np.linalg.solve(system.precision, system.score)
        effects = (system.shifts - system.couplings @ coefficients[:, None])[..., 0]
        cells, slopes = self._combined(coefficients, np.matvec(system.roots.mT, effects) * self._scales())
        return cells[units.cell] + slopes @ regressors.x, cells[units.wanted_cell] + slopes @ regressors.wanted_x

    def _scales(self) -> Array:
        """(effect,): the standard deviation of each of a cluster's effects."""
        return np.repeat([self.chain.sd["cluster"], self.chain.sd["cell"]], [1, self.units.slots])

    def _prior_precision(self) -> Array:
        return np.repeat([MEAN_SD**-2, SLOPE_SD**-2], [self.units.groups, len(self.regressors.x)])

    def _combined(self, coefficients: Array, effects: Array) -> tuple[Array, Array]:
        """The cells' values, and the slopes."""
        units = self.units
        cell_values = units.means @ coefficients[: units.groups] + effects @ units.pattern.T
        return cell_values.ravel(), coefficients[units.groups :]

    def _system(self) -> _System:
        units, people, regressors, sd = self.units, self.units.people, self.regressors, self.chain.sd
        variance, cells = sd["residual"] ** 2, units.counts.size
        within = units.counts[:, :, None] * np.eye(units.slots)
        response, cell_x, xx = self.chain.response, regressors.cell_x, regressors.xx
        if people is not None:
            shrink = sd["person"] ** 2 / (variance + people.classes * sd["person"] ** 2)
            within = within - np.tensordot(shrink, people.together, 1)
            cell_x = cell_x - np.tensordot(shrink, regressors.class_cell_x, 1)
            xx = xx - np.tensordot(shrink, regressors.class_xx, 1)
            by_person = np.bincount(people.observed, response, len(people.visits))
            response = response - (shrink[people.class_of] * by_person)[people.observed]
        within = within / variance
        totals = np.bincount(units.cell, response, cells).reshape(*units.counts.shape, 1) / variance
        cross = np.concatenate([within @ units.means, cell_x / variance], axis=2)
        means = units.means.reshape(cells, -1)
        top = means.T @ cross.reshape(cells, -1)
        bottom = np.hstack([top[:, units.groups :].T, xx / variance])
        precision = np.vstack([top, bottom]) + np.diag(self._prior_precision())
        score = np.concatenate([means.T @ totals.ravel(), regressors.x @ response / variance])

        loading = units.pattern * self._scales()
        roots = np.linalg.inv(np.linalg.cholesky(np.eye(loading.shape[1]) + loading.T @ within @ loading))
        projection = roots @ loading.T
        couplings, shifts = projection @ cross, projection @ totals
        flat = couplings.reshape(-1, len(score))
        precision, score = precision - flat.T @ flat, score - flat.T @ shifts.ravel()
        return _System(within, cross, totals, roots, couplings, shifts, precision, score)

    def _draw_locations(self, rng: np.random.Generator) -> None:
        system, chain, pattern = self._system(), self.chain, self.units.pattern
        root = np.linalg.cholesky(system.precision)
        noise = root @ rng.standard_normal(len(root))
        chain.coefficients = np.linalg.solve(system.precision, system.score + noise)
        centre = (system.shifts - system.couplings @ chain.coefficients[:, None])[..., 0]
        standard = np.matvec(system.roots.mT, centre + rng.standard_normal(centre.shape))
        effects = standard * self._scales()
        residual_totals = system.totals[..., 0] - system.cross @ chain.coefficients
        for name, part in EFFECTS.items():
            if name in self.units.random:
                effects[:, part] = 0
                direction = standard[:, part] @ pattern[:, part].T
                weighted = np.matvec(system.within, direction)
                score = np.vdot(direction, residual_totals) - np.vdot(weighted, effects @ pattern.T)
                effects[:, part] = self._rescaled(name, standard[:, part], np.vdot(weighted, direction), score, rng)
        chain.cell_values, chain.slopes = self._combined(chain.coefficients, effects)

    def _draw_people(self, people: People, residual: Array, rng: np.random.Generator) -> None:
        variance, sd = self.chain.sd["residual"] ** 2, self.chain.sd["person"]
        totals = np.bincount(people.observed, residual, len(people.visits)) / variance
        spread = ((1 + people.classes * sd**2 / variance) ** -0.5)[people.class_of]
        standard = spread * (spread * sd * totals + rng.standard_normal(len(totals)))
        information, score = float(standard**2 @ people.visits / variance), float(standard @ totals)
        self.chain.person_effects = self._rescaled("person", standard, information, score, rng)

    def _rescaled(
        self, name: str, standard: Array, information: float, score: float, rng: np.random.Generator
    ) -> Array:
        """Draw one standard deviation both ways, and return its effects."""
        precision = information + EFFECT_SD**-2
        sd = score / precision + rng.standard_normal() / math.sqrt(precision)
        effects = standard * sd
        proposed = math.sqrt(np.vdot(effects, effects) / rng.chisquare(effects.size - 1))
        accepted = rng.standard_exponential() > (proposed**2 - sd**2) / (2 * EFFECT_SD**2)
        self.chain.sd[name] = proposed if accepted else abs(sd)
        return effects

    def _draw_probit(self, signs: Array, fitted: Array, rng: np.random.Generator) -> None:
        from scipy.special import ndtr, ndtri

        chain, random, prior = self.chain, self.units.random, self._prior_precision()
        share = (1 - rng.random(len(fitted))) * ndtr(signs * fitted)
        residual = -signs * ndtri(share.clip(1e-300, 1 - 1e-16))
        # Signs say nothing of the overall scale, along which the chain would creep; so draw that too (Liu and Wu).
        squares = residual @ residual + prior @ chain.coefficients**2
        squares += sum((chain.sd[name] / EFFECT_SD) ** 2 for name in random)
        scale = math.sqrt(rng.chisquare(len(fitted) + len(prior) + len(random)) / squares)
        chain.response = (fitted + residual) * scale
        chain.cell_values, chain.slopes = chain.cell_values * scale, chain.slopes * scale
        chain.person_effects = chain.person_effects * scale
        chain.sd |= {name: chain.sd[name] * scale for name in random}


def truncated_normal(low: Array, high: Array, rng: np.random.Generator) -> Array:
    from scipy.special import ndtr, ndtri

    # Mirrored into the lower tail, where probabilities keep their digits.
    mirror = low > -high
    low, high = np.where(mirror, -high, low), np.where(mirror, -low, high)
    start = ndtr(low)
    share = start + rng.random(len(low)) * (ndtr(high) - start)
    draws = ndtri(share.clip(1e-300, 1 - 1e-16)).clip(low, high)
    return np.where(mirror, -draws, draws)
