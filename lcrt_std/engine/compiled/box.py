"""Groups found by their keys' values alone, which is five times as fast as hashing. Most ids are small numbers."""

import math
from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled.jit import compiled
from lcrt_std.engine.compiled.vectors import column_at

EMPTY, BLOCK = -1, 512
MOST_PLACES = 2**20


@dataclass(frozen=True)
class Box:
    """A place for each combination of values within the keys' ranges. Place 0 stands for all outside them."""

    ranges: Array  # (key, 3): the lowest value, how many values, and the stride
    groups: Array  # (place,)

    @classmethod
    def around(cls, known: Array) -> "Box | None":
        """`known` is (group, key). None if the ranges are too wide."""
        low = known.min(axis=0)
        spans = [int(highest) - int(lowest) + 1 for lowest, highest in zip(low, known.max(axis=0))]
        if math.prod(spans) > MOST_PLACES:
            return None
        strides = np.cumprod([1, *spans[:-1]])
        groups = np.full(1 + math.prod(spans), EMPTY, np.int32)
        groups[1 + (known - low) @ strides] = np.arange(len(known))
        return cls(np.column_stack([low, spans, strides]), groups)

    def fill(self, keys: Array, group: Array) -> int:
        """`keys` are as from `described`. Returns how many rows have no group, and are EMPTY."""
        return _fill(keys, self.ranges, self.groups, group)


@compiled(is_inner=True)
def widen(address: int, size: int, into: Array, rows: int) -> None:
    """Reads keys of so many bytes as signed integers."""
    if size == 1:
        for row in range(rows):
            into[row] = column_at(address, np.int8)[row]
    elif size == 2:
        for row in range(rows):
            into[row] = column_at(address, np.int16)[row]
    elif size == 4:
        for row in range(rows):
            into[row] = column_at(address, np.int32)[row]
    else:
        for row in range(rows):
            into[row] = column_at(address, np.int64)[row]


@compiled(is_inner=True)
def rows_to_look_up(keys: Array, first: int, rows: int) -> int:
    """1 if so many rows from the `first` have the same keys, as most blocks of sorted data do, and otherwise `rows`."""
    for k in range(len(keys)):
        size, changes = keys[k, 1], np.uint8(0)
        stored = column_at(keys[k, 0] + first * size, np.uint8)
        for byte in range((rows - 1) * size):
            changes = np.uint8(changes | stored[byte] ^ stored[byte + size])
        if changes:
            return rows
    return 1


@compiled()
def _fill(keys: Array, ranges: Array, groups: Array, group: Array) -> int:
    values, place, missed = np.empty(BLOCK, np.int64), np.empty(BLOCK, np.int64), 0
    for first in range(0, len(group), BLOCK):
        count, found = min(BLOCK, len(group) - first), column_at(group.ctypes.data + first * 4, np.int32)
        rows = rows_to_look_up(keys, first, count)
        for row in range(rows):
            place[row] = 1
        for k in range(len(keys)):
            widen(keys[k, 0] + first * keys[k, 1], keys[k, 1], values, rows)
            low, span, stride = ranges[k, 0], np.uint64(ranges[k, 1]), np.uint32(ranges[k, 2])
            for row in range(rows):
                offset = values[row] - low
                place[row] += np.int64(np.uint32(offset) * stride) if np.uint64(offset) < span else -MOST_PLACES
        for row in range(rows):
            found[row] = groups[np.uintp(max(place[row], 0))]
        shared = found[0]
        for row in range(rows, count):
            found[row] = shared
        for row in range(count):
            missed += found[row] == EMPTY
    return missed
