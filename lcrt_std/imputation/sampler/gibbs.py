"""A Gibbs sampler for a normal regression with cluster and cell effects, and any covariance within a person.

Unseen responses are integrated out of every draw but that of the covariance.
"""

import math
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.sampler.covariance import Conditionals, Covariance, wishart_roots
from lcrt_std.imputation.sampler.layout import Layout, Regressors
from lcrt_std.imputation.sampler.locations import Effects, Locations, System

STARTING_SD = 0.3
# A latent sign says little, so a probit needs more steps to forget where it was.
STEPS, PROBIT_STEPS = 4, 8
# The sweeps before the first imputation, in units of the distance between two.
BURN_IN = 4


def sweeps(imputations: int, iterations: int) -> range:
    """Those up to 0 are the burn-in. Each positive multiple of `iterations` gives an imputation."""
    return range(1 - BURN_IN * iterations, imputations * iterations + 1)


@dataclass(frozen=True)
class Censoring:
    """One `response` of some `histories` is only known to lie between `low` and `high`."""

    response: int
    histories: Array
    low: Array
    high: Array


class Sampler:
    """`response` is (history, response), and 0 where it was not seen. `is_probit` has an entry for each part."""

    def __init__(
        self,
        layout: Layout,
        response: Array,
        x: Array,
        prior_sd: Array,
        censoring: tuple[Censoring, ...] = (),
        is_probit: tuple[bool, ...] = (False,),
    ) -> None:
        self.layout, self.response, self.censoring, self.is_probit = layout, response, censoring, is_probit
        self.regressors = Regressors.of(layout, x, prior_sd)
        sequences = np.arange(layout.sequence.max() + 1)
        self.covariance = Covariance(layout.responses // layout.parts, len(sequences), is_probit)
        self.conditionals = Conditionals.of(self.covariance.matrices, layout.sequence, layout.seen)
        self.sd = dict.fromkeys(layout.components, STARTING_SD)
        self.locations = self._system().best()
        # Someone never seen says nothing of the covariance, and would only slow the chain.
        self._counted = (layout.sequence == sequences[:, None]) & layout.seen.any(axis=1)
        self._members = [np.flatnonzero(patterns[layout.pattern]) for patterns in self._counted]

    def set_predictors(self, x: Array) -> None:
        self.regressors = Regressors.of(self.layout, x, self.regressors.prior_sd)

    def sweep(self, rng: np.random.Generator) -> None:
        for _ in range(PROBIT_STEPS if any(self.is_probit) else STEPS):
            self.step(rng)

    def step(self, rng: np.random.Generator) -> None:
        self.locations, self.sd = self._system().draw(rng)
        residuals = self.response - self.fitted()
        for censoring in self.censoring:
            self._draw_latent(censoring, residuals, rng)
        self._draw_covariance(residuals, rng)

    def fitted(self, locations: Locations | None = None) -> Array:
        """(history, response): the means without the person's own residuals, by default at the present draw."""
        locations = locations or self.locations
        cells = locations.cell_values[self.layout.cell]
        return self.layout.root[:, None] * cells + self.regressors.times(locations.slopes)

    def best_fitted(self) -> Array:
        return self.fitted(self._system().best())

    def expected(self) -> Array:
        """(history, response): the present draw of each one's mean, given the person's responses that were seen."""
        fitted = self.fitted()
        return fitted + self.layout.apply(self.conditionals.gain, self.response - fitted)

    def given_others(self, residuals: Array, histories: Array, response: int) -> tuple[Array, Array]:
        """The mean and standard deviation of a response that was seen, given the person's others."""
        rows = self.conditionals.precision[:, response][self.layout.pattern[histories]]
        own = rows[:, response]
        return self.response[histories, response] - np.vecdot(rows, residuals[histories]) / own, own**-0.5

    def misfits(self, histories: Array, linear: Array, by_cluster: bool) -> Array:
        """Minus twice the log likelihood of other predictors, whose `linear` part is (candidate, history, response).

        Returns (candidate, history); or (candidate, cluster) `by_cluster`, with the effects integrated out.
        """
        layout, locations = self.layout, self.locations
        values = (layout.means @ locations.means).ravel() if by_cluster else locations.cell_values
        residuals = self.response[histories] - values[layout.cell[histories]] - linear
        weighted = np.matvec(self.conditionals.precision[layout.pattern[histories]], residuals)
        squares = np.vecdot(residuals, weighted)
        if not by_cluster:
            return squares
        projection = Effects.of(layout, self.conditionals.precision, self.sd).projection
        clusters, cells = layout.cluster[histories], layout.cell[histories].ravel()
        totals = np.array([np.bincount(cells, one.ravel(), len(values)) for one in weighted])
        explained = np.matvec(projection, totals.reshape(len(totals), len(layout.mean), -1))
        return np.array([np.bincount(clusters, one, len(layout.mean)) for one in squares]) - (explained**2).sum(axis=2)

    def deviations(self) -> dict[str, float]:
        """The last part's standard deviations, for the trace. A probit's are in units of its residual's."""
        part = self.layout.parts - 1
        person, residual = self.covariance.variances(part)
        found = {f"{kind} sd": sd for (kind, at), sd in self.sd.items() if at == part}
        if self.layout.responses > self.layout.parts:
            found["person sd"] = math.sqrt(person)
        unit = math.sqrt(residual) if self.is_probit[part] else 1.0
        return {name: sd / unit for name, sd in found.items()}

    def _system(self) -> System:
        return System.of(self.layout, self.regressors, self.response, self.conditionals.precision, self.sd)

    def _draw_latent(self, censoring: Censoring, residuals: Array, rng: np.random.Generator) -> None:
        at = censoring.histories, censoring.response
        centre, sd = self.given_others(residuals, *at)
        drawn = centre + sd * truncated_normal((censoring.low - centre) / sd, (censoring.high - centre) / sd, rng)
        residuals[at] += drawn - self.response[at]
        self.response[at] = drawn

    def _draw_covariance(self, residuals: Array, rng: np.random.Generator) -> None:
        layout, conditionals = self.layout, self.conditionals
        if not layout.seen.all():
            noise = layout.apply(conditionals.root, rng.standard_normal(residuals.shape))
            residuals = layout.apply(conditionals.gain, residuals) + noise
        own = (residuals.take(histories, axis=0) for histories in self._members)
        scatter = np.array([part.T @ part for part in own])
        if layout.spare.any():
            extra = wishart_roots(layout.spare, layout.responses, rng) @ conditionals.root.mT
            scatter += np.tensordot(self._counted, extra.mT @ extra, 1)
        self.covariance.draw(scatter, self._counted @ layout.spare + [*map(len, self._members)], rng)
        self.conditionals = Conditionals.of(self.covariance.matrices, layout.sequence, layout.seen)


def truncated_normal(low: Array, high: Array, rng: np.random.Generator) -> Array:
    from scipy.special import ndtr, ndtri

    # Mirrored into the lower tail, where probabilities keep their digits.
    mirror = low > -high
    low, high = np.where(mirror, -high, low), np.where(mirror, -low, high)
    start = ndtr(low)
    share = start + rng.random(len(low)) * (ndtr(high) - start)
    draws = ndtri(share.clip(1e-300, 1 - 1e-16)).clip(low, high)
    return np.where(mirror, -draws, draws)
