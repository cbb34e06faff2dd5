"""What the Gibbs sampler holds fixed: where its units lie, and the sums of their predictors.

A cell is a slot of a cluster. People with equally many observed visits form a class: they are shrunk alike, so
their cross-products are summed once.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.errors import LimitError


@dataclass(frozen=True)
class Nesting:
    """Where each unit lies. Its cell has one of the fixed means numbered by `group`."""

    cluster: Array  # (unit,)
    slot: Array  # (unit,)
    group: Array  # (unit,)
    person: Array | None = None  # (unit,)
    cluster_effect: bool = True


@dataclass(frozen=True)
class People:
    observed: Array  # (observed,): each unit's person
    wanted: Array  # (wanted,)
    visits: Array  # (person,): how many were observed
    classes: Array  # (class,): the visits of each of its people
    class_of: Array  # (person,)
    attended: Any  # (class x cell, person), sparse: 1 where the person was observed
    together: Array  # (class, cluster, slot, slot): the people observed in both slots

    @classmethod
    def of(cls, person: Array, observed: Array, wanted: Array, cell: Array, shape: tuple[int, int]) -> "People":
        """`cell` is (observed,), and `shape` counts the clusters and the slots."""
        from scipy.sparse import csr_array

        clusters, slots = shape
        seen = person[observed]
        visits = np.bincount(seen, minlength=int(person.max()) + 1)
        classes, class_of = np.unique(visits, return_inverse=True)
        cells, ones = clusters * slots, np.ones(len(seen))
        attended = csr_array((ones, (class_of[seen] * cells + cell, seen)), shape=(len(classes) * cells, len(visits)))
        in_slot = csr_array((ones, (seen, cell % slots)), shape=(len(visits), slots))
        together = (attended @ in_slot).toarray().reshape(len(classes), clusters, slots, slots)
        return cls(seen, person[wanted], visits, classes, class_of, attended, together)


@dataclass(frozen=True)
class Units:
    """The units that a model is fitted to and those it predicts. `random` names the effects that it has."""

    observed: Array  # (observed,): positions among all units
    wanted: Array  # (wanted,)
    cell: Array  # (observed,)
    wanted_cell: Array  # (wanted,)
    counts: Array  # (cluster, slot): the observed units
    means: Array  # (cluster, slot, group): 1 at the cell's fixed mean
    pattern: Array  # (slot, effect): 1 at the cluster's effect and at the slot's own
    people: People | None
    random: tuple[str, ...]

    @classmethod
    def of(cls, nesting: Nesting, observed: Array, wanted: Array) -> "Units":
        shape = clusters, slots = int(nesting.cluster.max()) + 1, int(nesting.slot.max()) + 1
        if clusters * slots**2 * (2 if nesting.person is None else slots) > limits.ARRAY_ENTRIES:
            raise LimitError(f"{clusters:,} clusters by {slots:,} periods is too many to impute. Use longer periods.")
        cell = nesting.cluster * slots + nesting.slot
        observed_cell = cell[observed]
        means = np.zeros((clusters * slots, int(nesting.group.max()) + 1))
        means[cell, nesting.group] = 1
        people = None
        if nesting.person is not None and np.bincount(nesting.person[observed]).max() > 1:
            people = People.of(nesting.person, observed, wanted, observed_cell, shape)
        has = {"cluster": nesting.cluster_effect and clusters > 1, "cell": slots > 1, "person": people is not None}
        return cls(
            observed=observed,
            wanted=wanted,
            cell=observed_cell,
            wanted_cell=cell[wanted],
            counts=np.bincount(observed_cell, minlength=clusters * slots).reshape(shape),
            means=means.reshape(clusters, slots, -1),
            pattern=np.column_stack([np.ones(slots), np.eye(slots)]),
            people=people,
            random=tuple(effect for effect in has if has[effect]),
        )

    @property
    def slots(self) -> int:
        return self.counts.shape[1]

    @property
    def groups(self) -> int:
        return self.means.shape[2]


@dataclass(frozen=True)
class Regressors:
    """The predictors, and their sums over the observed units. Without person effects there are no classes."""

    x: Array  # (predictor, observed)
    wanted_x: Array  # (predictor, wanted)
    xx: Array  # (predictor, predictor)
    cell_x: Array  # (cluster, slot, predictor)
    class_xx: Array  # (class, predictor, predictor): cross-products of people's totals
    class_cell_x: Array  # (class, cluster, slot, predictor): the totals of the people observed in the cell

    @classmethod
    def of(cls, units: Units, columns: Array) -> "Regressors":
        """`columns` is (unit, predictor)."""
        x, wanted_x = columns.T.take(units.observed, axis=1), columns.T.take(units.wanted, axis=1)
        cell_x = _sums(x, units.cell, units.counts.size).reshape(*units.counts.shape, len(x))
        class_xx, class_cell_x = np.zeros((0, len(x), len(x))), np.zeros((0, *cell_x.shape))
        if (people := units.people) is not None:
            totals = _sums(x, people.observed, len(people.visits))
            members = (totals[people.class_of == k] for k in range(len(people.classes)))
            class_xx = np.array([part.T @ part for part in members])
            class_cell_x = (people.attended @ totals).reshape(len(people.classes), *cell_x.shape)
        return cls(x, wanted_x, x @ x.T, cell_x, class_xx, class_cell_x)


def _sums(columns: Array, groups: Array, count: int) -> Array:
    return np.array([np.bincount(groups, column, count) for column in columns]).reshape(len(columns), count).T
