"""Whether a covariate follows the treatment more closely than randomization can explain.

docs/covariates.md describes each test, and gives the measured rate of false alarms.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.cells import Cells
from lcrt_std.engine.matrix import Covariate
from lcrt_std.inference.allocations import UNKNOWN, filled_states

# The chance of a false alarm that each kind of test may spend on a whole formula. The first two are exact tests of
# discrete patterns, which use only a small part of theirs; the third rests on approximations.
SEQUENCE_LEVEL, PATTERN_LEVEL, SHIFT_LEVEL = 0.008, 0.002, 0.0002
# So many people in one arm with a value that nobody has in the other is no accident of a rare covariate.
MANY_PEOPLE = 20
ARMS = ("control", "treated")


@dataclass(frozen=True)
class Tie:
    """`pattern` completes the sentence "The covariate ...". It `separates` if its value tells the arm."""

    pattern: str
    beyond_chance: bool
    separates: bool
    of_cluster: bool


class Assignment:
    """The trial's allocation. Arrays are (cluster, period)."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.present = cells, cells.counted
        self.arms = self.present & ~cells.treated, self.present & cells.treated
        self.kept = cells.both_arms
        self.switches = np.logical_and(self.arms[0].any(axis=1), self.arms[1].any(axis=1))

    @cached_property
    def sequence(self) -> Array:
        """(cluster,): a number for each sequence, earlier switches first, or -1 if absent cells hide it."""
        states = filled_states(self.cells, None)
        number = np.unique(-states, axis=0, return_inverse=True)[1]
        return np.where((states == UNKNOWN).any(axis=1), -1, number)

    @cached_property
    def since_switch(self) -> Array:
        """Periods since the cluster's first treated one; one value in clusters that never switch, NaN if unknown."""
        periods = self.present.shape[1]
        treated = self.cells.treated | self.cells.implementation
        first = treated.argmax(axis=1)
        seen: Array = (first == 0) | self.present[np.arange(len(first)), first - 1]
        time = np.where(seen[:, None], np.arange(periods) - first[:, None], np.nan)
        return np.where(treated.any(axis=1, keepdims=True), time, -periods)

    def by_period(self, values: Array) -> Array:
        """`values` (cluster, period, ...) less the mean of each period's cells, and 0 in absent cells."""
        present = self.present.reshape(self.present.shape + (1,) * (values.ndim - 2))
        return (values - ratio((values * present).sum(axis=0), present.sum(axis=0))) * present

    def by_cluster_and_period(self, values: Array) -> Array:
        """`values` (cluster, period, k) less their least-squares cluster and period effects."""
        present, counts = self.present * 1.0, np.maximum(self.present.sum(axis=1), 1)

        def within(x: Array) -> Array:
            return (x - (x * present[..., None]).sum(axis=1, keepdims=True) / counts[:, None, None]) * present[
                ..., None
            ]

        gram = np.diag(present.sum(axis=0)) - present.T @ (present / counts[:, None])
        return within(values - np.linalg.lstsq(gram, within(values).sum(axis=0), rcond=1e-10)[0])


def find_ties(covariates: list[Covariate], cells: Cells) -> list[tuple[Covariate, Tie]]:
    assignment = Assignment(cells)
    tested = [one for one in (_Candidate(covariate, assignment) for covariate in covariates) if one.differs.any()]
    if not tested:
        return []
    columns = sum(one.means.shape[2] for one in tested)
    shifted = _shifted(np.concatenate([one.means for one in tested], axis=2), assignment)
    ends = np.cumsum([one.means.shape[2] for one in tested])
    of_cells = max(sum(one.of_cell for one in tested), 1)
    found = []
    for one, is_shifted in zip(tested, np.split(shifted, ends[:-1])):
        tie = one.tie(SEQUENCE_LEVEL / of_cells, PATTERN_LEVEL / columns, bool(is_shifted.any()))
        if tie is not None:
            found.append((one.covariate, tie))
    return found


def differs_within_periods(covariate: Covariate, cells: Cells) -> bool:
    return bool(covariate.variances.any() or _Candidate(covariate, Assignment(cells)).differs.any())


class _Candidate:
    """One covariate on the grid: `means` and `variances` are (cluster, period, level)."""

    def __init__(self, covariate: Covariate, assignment: Assignment) -> None:
        self.covariate, self.assignment = covariate, assignment
        present = assignment.present
        means = covariate.means.reshape(*present.shape, -1) * present[..., None]
        variances = covariate.variances.reshape(means.shape) * present[..., None]
        unit = np.sqrt((means**2 + variances).max(axis=(0, 1))) + 1e-150
        # Rounded, so that equal values compare equal whatever order their rows were summed in.
        self.means, self.variances = (means / unit).round(10), variances / unit**2
        self.of_cell = not self.variances.any()
        self.of_cluster = self.of_cell and _is_function(self.codes[present], np.nonzero(present)[0])
        self.differs = np.abs(assignment.by_period(self.means)[:, assignment.kept]) > 1e-9

    @cached_property
    def codes(self) -> Array:
        """(cluster, period): the value, or the level's number, of a covariate that is constant in a cell."""
        return self.means.argmax(axis=2) if self.covariate.is_factor else self.means[..., 0]

    def tie(self, sequence_level: float, pattern_level: float, is_shifted: bool) -> Tie | None:
        if self._is_of_stratum():
            return None
        patterns = self._one_value_in_an_arm()
        if self.of_cell:
            patterns += self._follows_the_switch()
            patterns += [(text, chance * pattern_level / sequence_level) for text, chance in self._follows_sequence()]
        sure = [text for text, chance in patterns if chance <= pattern_level]
        if is_shifted:
            sure.append("differs between treated and control cells far more than chance allows")
        separates = self._separates()
        counts = [(int(a), int(b)) for a, b in zip(*(arm.sum(axis=0) for arm in self.assignment.arms))]
        # Values that come in the order of the arms, in the period where that is least likely.
        if (
            separates
            and not self.covariate.is_factor
            and 2 / pattern_level < max(math.comb(a + b, a) for a, b in counts)
        ):
            sure.append("has no value in treated cells that reaches the range of the control cells")
        if not sure and not (patterns and separates):
            return None
        return Tie(sure[0] if sure else patterns[0][0], bool(sure), separates, self.of_cluster)

    def _is_of_stratum(self) -> bool:
        """Whether it only repeats the strata or chances, which are meant to differ between the arms."""
        cells, present = self.assignment.cells, self.assignment.present
        if cells.chance is None or not self.of_cell:
            return False
        cluster, period = np.nonzero(present)
        group = cells.chance[present] if cells.allocation.stratum is None else cells.allocation.stratum[cluster]
        keys = np.unique(np.column_stack([period, group]), axis=0, return_inverse=True)[1]
        return keys.max() < len(keys) / 2 and _is_function(self.codes[present], keys)

    def _separates(self) -> bool:
        """Whether, in every period with both arms, the covariate's value tells the arm."""
        (control, treated), sides = self.assignment.arms, []
        for period in np.flatnonzero(self.assignment.kept):
            cells = control[:, period], treated[:, period]
            first, second = (self.means[arm, period] for arm in cells)
            if self.covariate.is_factor:
                sides.append(not (first.any(axis=0) & second.any(axis=0)).any())
                continue
            apart = (first.max(axis=0) < second.min(axis=0)) | (first.min(axis=0) > second.max(axis=0))
            # People's values may overlap although their cells' means do not, unless one arm has a single value.
            uniform = ~self.variances[cells[0], period].any(axis=0) | ~self.variances[cells[1], period].any(axis=0)
            sides.append(bool((apart & uniform).any()))
        return all(sides)

    def _one_value_in_an_arm(self) -> list[tuple[str, float]]:
        """Such as a dose, which is zero in every control cell. Each pattern comes with its chance."""
        assignment, found = self.assignment, []
        for arm, (inside, outside) in enumerate([assignment.arms, assignment.arms[::-1]]):
            uniform = (np.ptp(self.means[inside], axis=0) == 0) & ~self.variances[inside].any(axis=0)
            for level in np.flatnonzero(uniform & self.differs.any(axis=(0, 1))):
                distance, variance = self.means[..., level] - self.means[inside][0, level], self.variances[..., level]
                other = outside & ((distance != 0) | (variance > 0))
                is_common = variance.any() and _is_common(
                    assignment.cells.heads[other], distance[other], variance[other]
                )
                is_certain = np.array_equal(other, outside) and (assignment.switches.sum() > 1 or is_common)
                chance = 0.0 if is_certain else 4 * _chance_of_avoiding(other, inside, assignment.present)
                lacks = self.covariate.is_factor and self.means.shape[2] > 2 and not self.means[inside][0, level]
                pattern = "has a level that occurs in no" if lacks else "has the same value in every"
                found.append((f"{pattern} {ARMS[arm]} cell", chance))
        return found

    def _follows_the_switch(self) -> list[tuple[str, float]]:
        """A value that changes over time on the same schedule in every cluster, counted from the cluster's switch."""
        assignment = self.assignment
        if self.of_cluster or assignment.switches.sum() < 2 or not assignment.cells.order_known:
            return []
        known = assignment.present & np.isfinite(assignment.since_switch)
        times, values = assignment.since_switch[known], self.codes[known]
        # The commonest value repeats by itself, so only the repeats of the others are evidence.
        distinct, counts = np.unique(values, return_counts=True)
        rare = values != distinct[counts.argmax()]
        if rare.sum() - len(np.unique(times[rare])) < 3 or not _is_function(values, times):
            return []
        return [("is a function of the time since the switch to treatment", 0.0)]

    def _follows_sequence(self) -> list[tuple[str, float]]:
        assignment = self.assignment
        present, kept = assignment.present, assignment.kept
        if self.of_cluster:
            known = present.any(axis=1) & (assignment.sequence >= 0)
            values = self.codes[np.arange(len(present)), present.argmax(axis=1)][known]
        else:
            known = present[:, kept].all(axis=1) & (assignment.sequence >= 0)
            values = np.unique(self.codes[known][:, kept], axis=0, return_inverse=True)[1]
        sequence = assignment.sequence[known]
        counts = np.unique(values, return_counts=True)[1]
        if len(counts) < 2 or not _is_function(values, sequence):
            return []
        chance = _chance_of_function(np.unique(sequence, return_counts=True)[1].tolist(), counts.tolist())
        steps = np.diff(values[np.argsort(sequence)] * 1.0)
        if self.of_cluster and (len(counts) == 2 or not self.covariate.is_factor) and steps.min() * steps.max() >= 0:
            in_order = sum(math.lgamma(count + 1) for count in counts) - math.lgamma(len(values) + 1)
            chance = min(chance, 2 * math.exp(in_order))
        return [("is a function of the assigned sequence", chance)]


def _is_common(people: Array, means: Array, variances: Array) -> bool:
    """Whether many people in these cells have a value other than zero."""
    # At least so many in each cell do, by the Cauchy-Schwarz inequality. Under one shows values of both signs, as
    # in a centred measurement, which a rare count or indicator never has.
    least = people * means**2 / (means**2 + variances)
    return bool(least.sum() >= MANY_PEOPLE or least.min() < 0.99)


def _is_function(values: Array, keys: Array) -> bool:
    """Whether equal keys always have equal values."""
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return bool(np.array_equal(values, values[first][group]))


def _chance_of_avoiding(marked: Array, arm: Array, present: Array) -> float:
    """That no `marked` cell is in `arm`: if sequences are dealt to clusters, or a cluster's periods are shuffled."""
    rows, counts = np.unique(arm, axis=0, return_counts=True)
    patterns, repeats = np.unique(marked[marked.any(axis=1)], axis=0, return_counts=True)
    allowed = np.sort(np.repeat((patterns * 1.0 @ rows.T == 0) @ counts, repeats))
    # Exact when one cluster's allowed sequences include or exclude all of another's, as in every usual design.
    dealt = np.arange(len(allowed))
    by_cluster = np.prod(np.maximum(allowed - dealt, 1) / (len(marked) - dealt))
    before = (marked.cumsum(axis=1) - 1)[marked]
    cluster = np.nonzero(marked)[0]
    free, total = (present & ~arm).sum(axis=1)[cluster], present.sum(axis=1)[cluster]
    return float(min(by_cluster, np.prod((free - before) / (total - before))))


def _chance_of_function(sequences: list[int], values: list[int]) -> float:
    """That the clusters dealt to each sequence share a value, given how many have each sequence and each value."""
    chances, left = {tuple(sorted(values)): 1.0}, sum(values)
    for size in sorted((size for size in sequences if size > 1), reverse=True):
        following: dict[tuple[int, ...], float] = {}
        for counts, chance in chances.items():
            for count, ties in Counter(counts).items():
                if count >= size:
                    at = counts.index(count)
                    rest = tuple(sorted((*counts[:at], count - size, *counts[at + 1 :])))
                    share = math.comb(count, size) / math.comb(left, size)
                    following[rest] = following.get(rest, 0.0) + chance * ties * share
        chances, left = following, left - size
        if sum(chances.values()) < 1e-7:
            break
    return sum(chances.values())


def _shifted(means: Array, assignment: Assignment) -> Array:
    """(column,): whether treated cells differ from control cells, between clusters or within them."""
    from scipy.special import ndtri, stdtrit

    level = SHIFT_LEVEL / means.shape[2]
    treated = assignment.arms[1] * 1.0
    chance = assignment.cells.chance
    arm, x = assignment.by_period(treated if chance is None else treated - chance), assignment.by_period(means)
    by_cluster = np.einsum("ij,ijk->ik", arm, x)
    # The variance under reallocation, or the sandwich if that is larger, as it is when one cluster dominates.
    reallocated = np.einsum("ijk,ijk->k", x, (arm.T @ arm) @ x) / (len(arm) - 1)
    variance = np.maximum(reallocated, (by_cluster**2).sum(axis=0))
    shifted = np.abs(by_cluster.sum(axis=0)) > -ndtri(level / 2) * np.sqrt(variance) + 1e-9

    # That test cannot reject with under 15 clusters. A cluster that switches is also its own control.
    within = assignment.by_cluster_and_period(np.concatenate([treated[..., None], means], axis=2))
    information, scores = (within[..., 0] ** 2).sum(axis=1), np.einsum("ij,ijk->ik", within[..., 0], within[..., 1:])
    if assignment.switches.sum() < 2 or len(arm) < 4 or information.sum() - information.max() < 1e-9:
        return shifted
    slopes = (scores.sum(axis=0) - scores) / (information.sum() - information)[:, None]
    errors = np.sqrt(slopes.var(axis=0) * (len(arm) - 1))
    # With few distinct values the clusters' changes can agree exactly by chance, which no t distribution allows for.
    cells = np.sort(means[assignment.present], axis=0)
    continuous = (np.diff(cells, axis=0) > 0).mean(axis=0) > 0.4
    freedom = min(len(arm) - 2, information.sum() ** 2 / (information**2).sum())
    critical = -stdtrit(freedom, level / 2)
    return shifted | (continuous & (np.abs(scores.sum(axis=0)) / information.sum() > critical * errors + 1e-9))
