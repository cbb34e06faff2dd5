"""Noise for the missing outcomes that is like the observed residuals, drawn period by period.

A gap between observed visits is judged by all the person's other visits, and a visit after dropout by the past.
"""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.rows.forest import matched_residuals
from lcrt_std.imputation.rows.placement import Placement
from lcrt_std.imputation.rows.shape import FEWEST_RESIDUALS, Shape, bend
from lcrt_std.imputation.rows.visits import Visits
from lcrt_std.imputation.sampler.gibbs import Sampler


@dataclass(frozen=True)
class _People:
    """At one response: the donors who were seen, or the people who want a draw."""

    level: Array  # (person,): the expected value, given the other visits
    personal: Array  # (person, 2): as `bend` wants
    features: Array  # (person, feature): for a forest


@dataclass(frozen=True)
class Innovations:
    sampler: Sampler
    placement: Placement
    visits: Visits
    missing: Array  # (row,)
    is_skewed: bool
    covariates: Array | None  # (row, covariate), if forests are grown

    def draw(self, expected: Array, noise: Array, rng: np.random.Generator) -> None:
        """Replaces the standard normal `noise` of the missing rows. Both arrays are (history, response)."""
        sampler, layout, parts = self.sampler, self.sampler.layout, self.sampler.layout.parts
        conditionals, fitted, best = sampler.conditionals, sampler.fitted(), sampler.best_fitted()
        residuals = sampler.response - best
        innovations = layout.apply(conditionals.whitening, residuals)
        # What was seen or drawn so far. A gap keeps its fitted value, since its draw would tell of a donor's future.
        past = fitted.copy()
        for response in range(layout.responses):
            rows = np.flatnonzero(self.placement.visit == response // parts)
            who = self.placement.history[rows]
            pattern = layout.pattern[who]
            root = conditionals.root[pattern, response]
            centre = expected[who, response] + np.vecdot(root[:, :response], noise[who, :response])
            spread, features = self._history(past[who], fitted[who], response, rows)
            is_donor, returns = layout.seen[pattern, response], layout.seen[pattern, response:].any(axis=1)
            donors, seen = who[is_donor], sampler.response[who[is_donor], response]
            past_sd = 1 / conditionals.whitening[pattern[is_donor], response, response]
            given_past = seen - innovations[donors, response] * past_sd, past_sd
            for is_gap, (mean, sd) in ((False, given_past), (True, sampler.given_others(residuals, donors, response))):
                if (wanted := self.missing[rows] & (returns == is_gap)).any():
                    at = who[wanted], response
                    theirs = np.column_stack([mean - best[donors, response], spread[is_donor]])
                    own = np.column_stack([centre[wanted] - fitted[at], spread[wanted]])
                    both = _People(mean, theirs, features[is_donor]), _People(centre[wanted], own, features[wanted])
                    noise[at] = self._like((seen - mean) / sd, *both, noise[at], response % parts == parts - 1, rng)
            is_known = is_donor | (self.missing[rows] & ~returns)
            if response % parts:
                is_known &= past[who, response - 1] > 0  # An amount exists only off the spike.
            past[who[is_known], response] = (centre + root[:, response] * noise[who, response])[is_known]

    def _history(self, past: Array, fitted: Array, response: int, rows: Array) -> tuple[Array, Array]:
        """The spread of each person's earlier amounts, and the features of a forest, of which the first is the arm."""
        parts = self.sampler.layout.parts
        earlier = (past - fitted)[:, parts - 1 : response : parts]
        features = [self.visits.arm[rows], self.visits.period[rows], past[:, max(response - parts, 0) : response]]
        if self.covariates is not None:
            features.append(self.covariates[rows])
        return earlier.std(axis=1) if earlier.size else np.zeros(len(rows)), np.column_stack(features)

    def _like(
        self,
        residuals: Array,
        donors: _People,
        wanted: _People,
        noise: Array,
        is_amount: bool,
        rng: np.random.Generator,
    ) -> Array:
        """Noise for the `wanted` that is like the donors' standardized `residuals`."""
        if not self.is_skewed or not is_amount or len(residuals) < FEWEST_RESIDUALS:
            return self._matched(residuals, donors, wanted, noise, rng)
        donors_bend, wanted_bend = bend(donors.personal, residuals, wanted.personal, rng)
        shape = Shape.of(donors.level, residuals - donors_bend)
        return wanted_bend + shape.residuals(wanted.level, self._matched(shape.scores, donors, wanted, noise, rng))

    def _matched(
        self, scores: Array, donors: _People, wanted: _People, noise: Array, rng: np.random.Generator
    ) -> Array:
        if self.covariates is None:
            return noise
        theirs, own = (np.column_stack([people.level, people.features]) for people in (donors, wanted))
        return matched_residuals(scores, donors.features[:, 0].astype(np.int64), theirs, own, rng)
