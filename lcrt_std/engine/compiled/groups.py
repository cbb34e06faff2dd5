"""Numbering the distinct combinations of some columns, batch by batch."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled.box import EMPTY, Box, rows_to_look_up, widen
from lcrt_std.engine.compiled.jit import compiled, described
from lcrt_std.engine.compiled.vectors import prefetch

FIRST_CAPACITY = 1024
# A table this empty seldom needs a second probe. One that is far larger than the cache is fuller, to save memory.
SLOTS_PER_GROUP, SLOTS_PER_GROUP_OF_MANY, MANY_GROUPS = 4, 2, 2**20
BYTES_OF_GROUP = 40
# The loop takes exactly this many keys, which is three times as fast as taking any number.
WIDTH = 3
BLOCK = 256
# A larger table does not stay in the processor's cache.
CACHED_SLOTS = 2**16
# With a larger share of rows outside the box, it is made again.
FEW_MISSED = 0.02
MIXERS = (0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9)


class KeyCodes:
    """Turns keys of any type into integers that are equal only if the keys are. Threads may share one."""

    def __init__(self) -> None:
        # Its own categories, so that nothing is left in polars' global ones.
        self.text = pl.Categorical(pl.Categories.random())
        # The categories last only as long as some column has them.
        self.keeper = pl.Series([""]).cast(self.text)

    def of(self, column: pl.Series) -> Array:
        """It may hold no null. Only the bits of the codes matter."""
        kind = column.dtype
        if kind.is_float():
            # Adding zero makes -0.0 the same as 0.0.
            return np.add(column.to_numpy(), 0.0, dtype=np.float64)
        if kind == self.text:
            column = column.to_physical()
        elif not (kind.is_integer() or kind in (pl.Boolean, pl.Date, pl.Datetime)):
            column = (column if kind == pl.String else column.cast(pl.String)).cast(self.text).to_physical()
        return np.ascontiguousarray(column.to_numpy())


def picked(values: pl.Series, rows: Array) -> pl.Series:
    """The commonest types do without polars' own threads, which are busy and keep a caller waiting."""
    if values.dtype == pl.String:
        # A copy, since a gathered text would keep all of the batch's text in memory.
        return pl.Series(values.name, [values[row] for row in rows.tolist()], pl.String)
    if values.dtype.is_integer() and not values.null_count():
        return pl.Series(values.name, values.to_numpy()[rows], values.dtype)
    return values[rows]


class Groups:
    """Groups are numbered in the order in which they are first met."""

    def __init__(self, capacity: int = FIRST_CAPACITY) -> None:
        self.count = 0
        self.known = np.empty((capacity, WIDTH), np.int64)
        self.first_row = np.empty(capacity, np.int32)
        slots = capacity * (SLOTS_PER_GROUP if capacity < MANY_GROUPS else SLOTS_PER_GROUP_OF_MANY)
        self.slots = np.full(1 << (slots - 1).bit_length(), EMPTY, np.int32)
        # It makes one key of the first few, if there are too many.
        self.leading: Groups | None = None
        self.box: Box | None = None

    @classmethod
    def fixed(cls, keys: Sequence[Array]) -> "Groups":
        """With no room for others than these distinct rows, so that threads may share it."""
        groups = cls(len(keys[0]))
        groups.number(keys)
        groups.box = Box.around(groups.known)
        return groups

    def clear(self) -> None:
        self.count, self.leading, self.box = 0, None, None
        self.slots.fill(EMPTY)

    def number(self, keys: Sequence[Array]) -> tuple[Array, Array]:
        """Each row's group, and the first row of each new group."""
        if len(keys) > WIDTH:
            self.leading = self.leading or Groups()
            keys = [self.leading.number(keys[: 1 - WIDTH])[0], *keys[1 - WIDTH :]]
        group = np.empty(len(keys[0]), np.int32)
        missed = self.box.fill(described(keys, len(group)), group) if self.box else len(group)
        if not missed:
            return group, self.first_row[:0]
        if missed < len(group) * FEW_MISSED:
            rows = np.flatnonzero(group == EMPTY)
            group[rows], first = self._hashed([key[rows] for key in keys], group[rows])
            return group, rows[first]
        group, first = self._hashed(keys, group)
        # A box pays once most rows are of known groups, which in sorted data they never are.
        is_settled = self.count < len(group) and (group[::16] >= self.count - len(first)).mean() < FEW_MISSED
        self.box = Box.around(self.known[: self.count]) if is_settled else None
        return group, first

    def look_up(self, keys: Sequence[Array]) -> Array | None:
        """Each row's group among the `fixed` ones, or None if some row has none."""
        group = np.empty(len(keys[0]), np.int32)
        if self.box:
            return None if self.box.fill(described(keys, len(group)), group) else group
        return group if self._fill(keys, 0, group) == len(group) else None

    def _hashed(self, keys: Sequence[Array], group: Array) -> tuple[Array, Array]:
        before, reached = self.count, self._fill(keys, 0, group)
        while reached < len(group):
            self._grow()
            reached = self._fill(keys, reached, group)
        return group, self.first_row[before : self.count]

    def _fill(self, keys: Sequence[Array], start: int, group: Array) -> int:
        columns = described(keys, len(group))
        reached, self.count = _number(columns, start, self.slots, self.known, self.first_row, self.count, group)
        return reached

    def _grow(self) -> None:
        larger = Groups(2 * len(self.known))
        larger._fill(list(self.known.T.copy()), 0, np.empty(self.count, np.int32))
        larger.first_row[: self.count] = self.first_row
        self.known, self.first_row, self.slots = larger.known, larger.first_row, larger.slots


@compiled()
def _number(
    keys: Array, start: int, slots: Array, known: Array, first_row: Array, count: int, group: Array
) -> tuple[int, int]:
    """Fills `group` (row,) by a hash table of `slots` that point into `known`. `keys` are as from `described`.

    It stops early at a new group for which `known` has no room. Returns the row reached, and the number of groups.
    """
    block, mask = np.zeros((WIDTH + 1, BLOCK), np.int64), len(slots) - 1
    for first in range(start, len(group), BLOCK):
        rows = min(BLOCK, len(group) - first)
        distinct, found = rows_to_look_up(keys, first, rows), EMPTY
        for k in range(len(keys)):
            widen(keys[k, 0] + first * keys[k, 1], keys[k, 1], block[k], distinct)
        for row in range(distinct):
            a, b, c = block[0, row], block[1, row], block[2, row]
            mixed = (a ^ a >> 32) * MIXERS[0] + (b ^ b >> 32) * MIXERS[1] + (c ^ c >> 32) * MIXERS[2]
            block[WIDTH, row] = (mixed ^ mixed >> 29) * MIXERS[0] >> 32
        if len(slots) > CACHED_SLOTS:
            for row in range(distinct):
                prefetch(slots.ctypes.data + slots.itemsize * (block[WIDTH, row] & mask))
            for row in range(distinct):
                prefetch(known.ctypes.data + known.strides[0] * max(slots[np.uintp(block[WIDTH, row] & mask)], 0))
        for row in range(distinct):
            a, b, c, slot = block[0, row], block[1, row], block[2, row], block[WIDTH, row]
            while True:
                # An unsigned index is not checked for being negative.
                found = slots[np.uintp(slot & mask)]
                if found == EMPTY:
                    if count == len(known):
                        return first + row, count
                    found = slots[slot & mask] = count
                    known[count, 0], known[count, 1], known[count, 2], first_row[count] = a, b, c, first + row
                    count += 1
                    break
                at = np.uintp(found)
                if not (known[at, 0] ^ a) | (known[at, 1] ^ b) | (known[at, 2] ^ c):
                    break
                slot += 1
            group[np.uintp(first + row)] = found
        for row in range(distinct, rows):
            group[np.uintp(first + row)] = found
    return len(group), count
