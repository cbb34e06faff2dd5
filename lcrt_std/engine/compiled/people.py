"""Each person's sums over their visits: cheaply if those are adjacent rows, and otherwise by a table of everyone."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array, batches
from lcrt_std.engine.compiled.box import BLOCK, widen
from lcrt_std.engine.compiled.groups import BYTES_OF_GROUP, Groups, KeyCodes, picked
from lcrt_std.engine.compiled.jit import compiled, described
from lcrt_std.engine.compiled.layout import Layout

# What polars keeps for each id that is text.
BYTES_OF_TEXT = 80


class People(NamedTuple):
    cluster: Array  # (person,): a code
    subject: Array  # (person,): equal for equal ids
    sums: Array  # (person, the layout's size)

    def take(self, people: slice) -> "People":
        return People(*(x[people] for x in self))


@dataclass(frozen=True)
class Visits:
    """Some rows, as a person's `Layout` takes them."""

    cluster: Array  # a code
    subject: pl.Series
    period: Array  # its position on the grid
    inputs: Sequence[Array]

    def take(self, rows: Array | slice) -> "Visits":
        subject = self.subject[rows] if isinstance(rows, slice) else picked(self.subject, rows)
        return Visits(self.cluster[rows], subject, self.period[rows], [x[rows] for x in self.inputs])


def id_keys(subject: pl.Series) -> Array:
    """Equal for equal ids. For text it is a hash, since codes would keep every id in memory."""
    if subject.dtype.is_integer():
        return np.ascontiguousarray(subject.to_numpy())
    if subject.dtype.is_float():
        return (subject.to_numpy() + 0.0).view(np.int64)
    # A category's number may differ between batches.
    return subject.cast(pl.String).hash().to_numpy()


def adjacent_people(visits: Visits, layout: Layout) -> tuple[People, Array]:
    """Takes each run of rows with one cluster and id for a person. Returns them, and the first row of each."""
    rows, keys = len(visits.cluster), [visits.cluster, id_keys(visits.subject)]
    person, first = np.empty(rows, np.int32), np.empty(rows + 1, np.intp)
    first = first[: _number_runs(described(keys, rows), person, first)]
    layout.add(sums := layout.zeros(len(first)), person, [visits.period], visits.inputs)
    return People(keys[0][first], keys[1][first], sums), first


@compiled()
def _number_runs(keys: Array, run: Array, first: Array) -> int:
    values, changes, count = np.empty(BLOCK + 1, np.int64), np.empty(BLOCK, np.int64), 1
    run[0] = first[0] = 0
    for start in range(1, len(run), BLOCK):
        rows = min(BLOCK, len(run) - start)
        for row in range(rows):
            changes[row] = 0
        for k in range(len(keys)):
            widen(keys[k, 0] + (start - 1) * keys[k, 1], keys[k, 1], values, rows + 1)
            for row in range(rows):
                changes[row] |= values[row + 1] ^ values[row]
        for row in range(rows):
            # Writing every time is quicker than a branch that cannot be foreseen.
            first[np.uintp(count)] = start + row
            count += changes[row] != 0
            run[np.uintp(start + row)] = count - 1
    return count


class Register:
    """People whose visits come in any order. They are too many for each thread to keep its own, so threads share it."""

    def __init__(self, layout: Layout, expected: int) -> None:
        self.layout, self.codes = layout, KeyCodes()
        # One thread may number its batch's people while another adds up its own.
        self.numbering, self.adding = threading.Lock(), threading.Lock()
        self.groups, self.sums = Groups(max(expected, 1)), layout.zeros(0)

    @staticmethod
    def bytes_each(layout: Layout, is_text: bool) -> int:
        return 8 * layout.size + BYTES_OF_GROUP + BYTES_OF_TEXT * is_text

    def clear(self) -> None:
        """It keeps its memory, which is slow to get afresh."""
        self.sums[: self.groups.count] = 0
        self.groups.clear()
        self.codes = KeyCodes()

    def add(self, visits: Visits) -> Array:
        """Returns the first row of each new person."""
        keys = [visits.cluster, self.codes.of(visits.subject)]
        with self.numbering:
            person, first = self.groups.number(keys)
            room = len(self.groups.known)
        with self.adding:
            self.sums = self.layout.with_room(self.sums, room)
            self.layout.add(self.sums, person, [visits.period], visits.inputs)
        return first

    def people(self) -> Iterator[People]:
        """In the order in which they were met, some at a time."""
        everyone = People(self.groups.known[:, 0], self.groups.known[:, 1], self.sums)
        return (everyone.take(part) for part in batches(self.groups.count, self.layout.size))
