"""The sampler on made-up people, and the exact law of a completed data set's sums. See docs/mathematics.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.sampler.covariance import wishart_roots
from lcrt_std.imputation.sampler.gibbs import Sampler
from lcrt_std.imputation.sampler.layout import Layout, condensed, patterns_of
from lcrt_std.imputation.sampler.terms import sequences, treated_less_control

# A pivot under this share of its entry's sum of squares is rounding error.
DEPENDENT = 1e-11


def triangular_roots(gram: Array) -> Array:
    """(group, entry, entry): rows R with R'R = `gram`, whose first entry is the constant. Rows of 0 come last.

    Unlike eigenvectors, a Cholesky factor changes little when the sums are rounded otherwise, so a seed gives the
    same draws on every engine.
    """
    left, roots = gram.copy(), np.zeros(gram.shape)
    rank = np.zeros(len(gram), np.int64)
    for at in range(gram.shape[1]):
        pivot = left[:, at, at]
        who = np.flatnonzero((pivot > DEPENDENT * gram[:, at, at]) & (rank < gram[:, 0, 0].round()))
        row = left[who, at, at:] / np.sqrt(pivot[who, None])
        roots[who, rank[who], at:] = row
        left[who, at:, at:] -= row[:, :, None] * row[:, None, :]
        rank[who] += 1
    return roots


@dataclass(frozen=True)
class MadeUp:
    """For each group of `Patterns`, a few made-up people with the real ones' sums. The first is their mean."""

    cluster: Array  # (group,)
    cell: Array  # (group, period): its row in the cohort's cells, or -1 where no visit is due
    seen: Array  # (group, period)
    jumps: Array  # (group, period)
    endings: Array  # (group, period, k): predictors that are the same for everyone in the group
    roots: Array  # (group, person, entry): U for each made-up person
    place: Array  # (period, width)

    @cached_property
    def people(self) -> Array:
        return (self.roots[:, 0, 0] ** 2).round()

    @cached_property
    def is_person(self) -> Array:
        """(group, person): no group has more made-up people than real ones."""
        return np.arange(self.roots.shape[1]) < self.people[:, None]

    @property
    def imputed(self) -> Array:
        return (self.cell >= 0) & ~self.seen

    @property
    def outcomes(self) -> Array:
        """(group, person, period)"""
        return self.roots[:, :, self.place[:, -1]]

    def features(self, groups: Array, people: Array) -> Array:
        """(k, period, feature), for k pairs of a group and one of its made-up people; 0 where no visit is due."""
        roots = self.roots[groups, people]
        features = np.concatenate([roots[:, self.place[:, :-1]], roots[:, :1, None] * self.endings[groups]], axis=2)
        return features * (self.cell[groups] >= 0)[:, :, None]

    def products(self, cells: int) -> Array:
        """(cell, feature, feature)"""
        groups, people = np.nonzero(self.is_person)
        count = self.place.shape[1] - 1 + self.endings.shape[2]
        total = np.zeros((cells, count, count))
        for person in range(people.max() + 1):
            who = groups[people == person]
            features, cell = self.features(who, np.full(len(who), person)).reshape(-1, count), self.cell[who].ravel()
            for first in range(count):
                for second in range(count):
                    total[:, first, second] += np.bincount(
                        cell.clip(0), features[:, first] * features[:, second], cells
                    )
        return total

    def values(self, lines: Array) -> Array:
        """(group, person, period): the features times each cell's one of the `lines` (cell, feature)."""
        line = lines[self.cell] * (self.cell >= 0)[:, :, None]
        known, periods = self.place.shape[1] - 1, np.arange(len(self.place))
        weights = np.zeros((len(line), self.roots.shape[2], len(periods)))
        weights[:, self.place[:, :-1], periods[:, None]] = line[:, :, :known]
        weights[:, 0] += np.vecdot(line[:, :, known:], self.endings)
        return self.roots @ weights


@dataclass(frozen=True)
class CellPlaces:
    """Where each of the cohort's cells lies."""

    cluster: Array  # (cell,)
    period: Array  # (cell,)
    arm: Array  # (cell,)
    code: Array  # (cell,): its `mean_code`


class SumsModel:
    """`coefficients` is (arm, cell, feature, predictor). The outcome is modelled as (outcome - centre) / spread."""

    def __init__(self, people: MadeUp, cells: CellPlaces, coefficients: Array, prior_sd: Array) -> None:
        self.people, self.cells, self.coefficients = people, cells, coefficients
        self.codes, self.mean = np.unique(cells.code, return_inverse=True)
        root, outcomes = people.roots[:, :, :1], people.outcomes
        count = people.people @ people.seen.sum(axis=1)
        self.centre = float((root * outcomes).sum() / count)
        centred = (outcomes - root * self.centre) * people.seen[:, None]
        self.spread = float(np.sqrt((centred**2).sum() / count))
        self.response = centred / (self.spread or 1.0)
        sequence = sequences(cells.cluster, cells.period, cells.arm)[people.cluster]
        self.seen, self.sequence, self.pattern = patterns_of(people.seen, sequence)
        self.sampler = self._sampler(prior_sd)

    def _sampler(self, prior_sd: Array) -> Sampler:
        """On each group's mean, and for each pattern as few people as have the spread about those means."""
        people, cells, groups = self.people, self.cells, np.arange(len(self.pattern))
        histories, patterns = [self._histories(groups, np.zeros_like(groups))], [self.pattern]
        others, person = np.nonzero(people.is_person[:, 1:])
        for number in np.flatnonzero(self.seen.any(axis=1)):
            chosen, spread = np.flatnonzero(self.pattern[others] == number), histories[0][:0]
            for part in np.array_split(chosen, len(chosen) // 10_000 + 1):
                spread = condensed(np.concatenate([spread, self._histories(others[part], person[part] + 1)]))
            histories.append(spread)
            patterns.append(np.full(len(spread), number))
        both, pattern = np.concatenate(histories), np.concatenate(patterns)
        mean = np.zeros((cells.cluster.max() + 1, len(people.place)), np.int64)
        mean[cells.cluster, cells.period] = self.mean
        extra = 0, len(pattern) - len(groups)
        layout = Layout(
            cluster=np.pad(people.cluster, extra),
            first_slot=np.zeros(len(pattern), np.int64),
            pattern=pattern,
            root=np.pad(people.roots[:, 0, 0], extra),
            seen=self.seen,
            sequence=self.sequence,
            spare=np.bincount(self.pattern, people.people) - np.bincount(pattern),
            mean=mean,
        )
        return Sampler(layout, both[..., -1].copy(), both[..., :-1].copy(), prior_sd)

    def _histories(self, groups: Array, people: Array) -> Array:
        """(k, period, predictor + 1): the predictors, then the response."""
        cell, features = self.people.cell[groups], self.people.features(groups, people)
        x = np.zeros((*cell.shape, self.coefficients.shape[3] + 1))
        for feature in range(features.shape[2]):
            x[..., :-1] += features[..., feature, None] * self.coefficients[self.cells.arm[cell], cell, feature]
        x[..., -1] = self.response[groups, people]
        return x

    def _lines(self) -> tuple[Array, Array]:
        """(cell, feature): the present draw's mean, and its treated-minus-control mean if anyone jumps."""
        cells, locations = self.cells, self.sampler.locations
        by_arm = self.coefficients @ locations.slopes
        line, effect = by_arm[cells.arm, np.arange(len(cells.arm))], by_arm[1] - by_arm[0]
        line[:, 0] += locations.cell_values[cells.cluster * len(self.people.place) + cells.period]
        if self.people.jumps.any():
            effect[:, 0] += treated_less_control(locations.means[:, None], self.codes)[self.mean, 0]
        return line, effect

    def expected_mean(self) -> float:
        """Of the imputed outcomes at random, less the cohort's centre."""
        people = self.people
        totals = self.sampler.expected()[: len(self.pattern)] * people.roots[:, 0, :1]
        return self.centre + self.spread * totals[people.imputed].sum() / (people.people @ people.imputed).sum()

    @cached_property
    def known(self) -> Array:
        """(group, person, entry): the completed vector of `ImputedSums`, with 0 for its outcomes."""
        people = self.people
        known = np.concatenate([people.roots, people.roots[:, :, :1] * people.imputed[:, None]], axis=2)
        known[:, :, people.place[:, -1]] = 0
        return known

    def completed(self, rng: np.random.Generator) -> Array:
        """(group, period, entry): the present draw's sums of each period's outcome times the completed vector."""
        people, conditionals = self.people, self.sampler.conditionals
        line, effect = self._lines()
        fitted, root = people.values(line), conditionals.root[self.pattern].mT
        noise = rng.standard_normal(fitted.shape) * people.is_person[:, :, None]
        drawn = fitted + (self.response - fitted) @ conditionals.gain[self.pattern].mT + noise @ root
        if people.jumps.any():
            drawn -= people.values(effect) * people.jumps[:, None]
        drawn = people.roots[:, :, :1] * self.centre + self.spread * drawn
        vectors, outcome = self.known.copy(), people.place[:, -1]
        vectors[:, :, outcome] = np.where(people.imputed[:, None], drawn, people.outcomes)
        sums = vectors[:, :, outcome].mT @ vectors
        # The people beyond the made-up ones add noise that is unrelated to anything observed.
        rest = wishart_roots(people.people - people.is_person.sum(axis=1), len(outcome), rng) @ root
        rest *= self.spread * people.imputed[:, None]
        sums[:, :, outcome] += rest.mT @ rest
        return sums
