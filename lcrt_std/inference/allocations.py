"""The ways in which a trial's treatment sequences could have been given to its clusters."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import DesignError, Notes, listing

CONTROL, IMPLEMENTING_CONTROL, IMPLEMENTING, TREATED, UNKNOWN = range(5)


def sequences_of(cells: Cells, named: Array | None, notes: Notes) -> Array:
    """(cluster, period) states, with absent cells filled in. `named` numbers each cluster's sequence."""
    states = filled_states(cells, named)
    for cluster in np.flatnonzero(states.max(axis=1) == UNKNOWN)[:1]:
        remedy = "Name the column of randomized sequences with sequence=."
        if named is not None:
            remedy = (
                "Nor has any other cluster of its sequence an outcome there, so the test cannot move that sequence "
                "to another cluster. Use the intervals of fit for this design."
            )
        raise DesignError(
            f"The sequence of cluster {listing([cells.clusters[int(cluster)]])} cannot be told, since it has "
            f"absent cells. {remedy}"
        )
    if (guessed := _implied_states(cells, named).max(axis=1) == UNKNOWN).any():
        notes.warn(
            f"Absent cells hide the sequence of cluster(s) {listing(cells.clusters.filter(guessed).to_list())}. Each "
            "was given the only sequence of another cluster that fits it. To be sure, name them with sequence=."
        )
    return states


def filled_states(cells: Cells, named: Array | None) -> Array:
    """The same, leaving UNKNOWN the cells that neither the order of time nor another cluster's sequence tells."""
    states = _implied_states(cells, named)
    whole = np.unique(states[states.max(axis=1) < UNKNOWN], axis=0)
    for cluster in np.flatnonzero(states.max(axis=1) == UNKNOWN):
        fitting = whole[np.all(whole == states[cluster], axis=1, where=states[cluster] != UNKNOWN)]
        if len(fitting) == 1:
            states[cluster] = fitting[0]
    return states


def _implied_states(cells: Cells, named: Array | None) -> Array:
    states = np.select(
        [~cells.present, cells.implementation & cells.treated, cells.implementation, cells.treated],
        [UNKNOWN, IMPLEMENTING, IMPLEMENTING_CONTROL, TREATED],
        CONTROL,
    )
    for name in () if named is None else np.unique(named):
        members = states[named == name]
        if ((members != UNKNOWN) & (members != members.min(axis=0))).any():
            raise DesignError(
                f"Clusters {listing(cells.clusters.filter(named == name).to_list())} share a value of sequence= "
                "but not their treatment. Correct that column."
            )
        states[named == name] = members.min(axis=0)
    known = states != UNKNOWN
    so_far = np.maximum.accumulate(np.where(known, states, CONTROL), axis=1)
    if cells.order_known and np.all(so_far == states, where=known):
        to_come = np.minimum.accumulate(np.where(known, states, TREATED)[:, ::-1], axis=1)[:, ::-1]
        states = np.where(so_far == to_come, so_far, states)
    states[:, ~known.any(axis=0)] = CONTROL
    return states


class Allocations:
    """An allocation gives each cluster the index of a sequence; `observed` is the trial's own."""

    def __init__(self, observed: Array, strata: Array) -> None:
        self.observed = observed
        self.strata = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
        self.count = math.prod(
            math.factorial(len(members)) // math.prod(map(math.factorial, np.bincount(observed[members])))
            for members in self.strata
        )

    def others(self) -> Iterator[Array]:
        """Every allocation but the observed one."""
        for parts in itertools.product(*(_arrangements(self.observed[members].tolist()) for members in self.strata)):
            allocation = self.observed.copy()
            allocation[np.concatenate(self.strata)] = np.concatenate(parts)
            if not np.array_equal(allocation, self.observed):
                yield allocation

    def drawn(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        for _ in range(count):
            allocation = self.observed.copy()
            for members in self.strata:
                allocation[members] = rng.permutation(self.observed[members])
            yield allocation


def _arrangements(values: list[int]) -> Iterator[list[int]]:
    """The distinct orders of `values`."""
    distinct = set(values)
    if len(distinct) == 1:
        yield values
        return
    first = min(distinct)
    for rest in _arrangements([value for value in values if value != first]):
        for places in itertools.combinations(range(len(values)), values.count(first)):
            remaining = iter(rest)
            yield [first if at in places else next(remaining) for at in range(len(values))]
