"""The compiled loops that add rows to their groups."""

from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled.jit import DOUBLE, SINGLE, compiled
from lcrt_std.engine.compiled.program import BLOCK, run
from lcrt_std.engine.compiled.vectors import LANES, LINE, add_square, column_at, prefetch

# If at least so many rows together are of one group, they are summed as columns.
STRETCH = 32
# The sums of the row so far ahead are fetched early.
AHEAD = 16
ITEM = 8


@compiled()
def add_batch(
    sums: Array,
    rows: int,
    inputs: Array,
    indices: Array,
    registers: Array,
    instructions: Array,
    table: Array,
    parts: Array,
    products: Array,
) -> None:
    """Runs a `Program` on each block of rows, and adds the `products` of its columns to the `parts` of a `Layout`.

    `inputs` and `indices` are as from `described`.
    """
    columns, block_indices = np.empty(len(registers), np.intp), np.empty(len(indices), np.intp)
    target, sides = np.zeros(BLOCK + AHEAD, np.intp), np.empty(len(products), np.intp)
    for k in range(len(registers)):
        columns[k] = registers[k].ctypes.data
    for first in range(0, rows, BLOCK):
        count, ahead = min(BLOCK, rows - first), min(BLOCK + AHEAD, rows - first)
        for k in range(len(inputs)):
            address, item = inputs[k, 0] + first * inputs[k, 1], inputs[k, 1]
            # The engine wrote the batch on another core, and the processor does not foresee so many columns.
            for byte in range(BLOCK * item, min(2 * BLOCK, rows - first) * item, ITEM * LINE):
                prefetch(address + byte)
            if inputs[k, 2] == DOUBLE:
                columns[k] = address
            else:
                _convert(address, item, inputs[k, 2] == SINGLE, columns[k], count)
        for k in range(len(indices)):
            block_indices[k] = indices[k, 0] + first * indices[k, 1]
        group, changes = column_at(block_indices[0], np.int32), 0
        for row in range(count):
            changes |= group[row] ^ group[0]
        run(instructions, table, columns, block_indices, count, not changes)
        for k in range(len(products)):
            sides[k] = columns[products[k]]
        for k in range(len(parts)):
            own, width = sides.ctypes.data + 2 * ITEM * parts[k, 0], parts[k, 1]
            start, by_group = sums.ctypes.data + ITEM * parts[k, 2], sums.strides[0]
            one, by_one = column_at(block_indices[parts[k, 3]], np.int32), ITEM * parts[k, 4]
            other, by_other = column_at(block_indices[parts[k, 5]], np.int32), ITEM * parts[k, 6]
            if not changes and not by_one:
                _add_run(start + group[0] * by_group, np.intp(0), count, own, width)
                continue
            for row in range(ahead):
                target[row] = start + group[row] * by_group
            for row in range(ahead if by_one else 0):
                target[row] += one[row] * by_one + other[row] * by_other
            _add_products(target.ctypes.data, count, own, width)


@compiled(is_inner=True)
def _convert(address: int, item: int, is_float: bool, into: int, rows: int) -> None:
    """An engine that made these doubles would take them through memory."""
    out = column_at(into, np.float64)
    if is_float:
        for row in range(rows):
            out[row] = column_at(address, np.float32)[row]
    elif item == 1:
        for row in range(rows):
            out[row] = column_at(address, np.int8)[row]
    elif item == 2:
        for row in range(rows):
            out[row] = column_at(address, np.int16)[row]
    elif item == 4:
        for row in range(rows):
            out[row] = column_at(address, np.int32)[row]
    else:
        for row in range(rows):
            out[row] = column_at(address, np.int64)[row]


@compiled({"reassoc", "contract"}, is_inner=True)
def _add_run(target: int, start: int, stop: int, sides_at: int, count: int) -> None:
    """To the sums at the address `target`, adds each product's total over some rows. The rest is as below."""
    sums, sides, whole = column_at(target, np.float64), column_at(sides_at, np.intp), count // LANES * LANES
    for k in range(0, whole, LANES):
        x = column_at(sides_at + 2 * ITEM * k, np.intp)
        first = second = third = fourth = 0.0
        for row in range(start, stop):
            first += column_at(x[0], np.float64)[row] * column_at(x[1], np.float64)[row]
            second += column_at(x[2], np.float64)[row] * column_at(x[3], np.float64)[row]
            third += column_at(x[4], np.float64)[row] * column_at(x[5], np.float64)[row]
            fourth += column_at(x[6], np.float64)[row] * column_at(x[7], np.float64)[row]
        sums[k] += first
        sums[k + 1] += second
        sums[k + 2] += third
        sums[k + 3] += fourth
    for k in range(whole, count):
        total = 0.0
        for row in range(start, stop):
            total += column_at(sides[2 * k], np.float64)[row] * column_at(sides[2 * k + 1], np.float64)[row]
        sums[k] += total


@compiled(is_inner=True)
def _add_products(targets_at: int, rows: int, sides_at: int, count: int) -> None:
    """Adds so many products in each row to that row's sums. The arguments point to addresses: of each row's sums, and
    of each product's two columns. The targets go on for AHEAD more rows, whose sums are fetched early."""
    target, sides = column_at(targets_at, np.intp), column_at(sides_at, np.intp)
    start: Any = np.intp(0)
    while start < rows:
        stop = start + 1
        while stop < rows and target[stop] == target[start]:
            stop += 1
        if stop - start >= STRETCH:
            _add_run(target[start], start, stop, sides_at, count)
            start = stop
            continue
        stop = min(start + STRETCH, rows)
        whole = count // LANES * LANES if (stop - start) % LANES == 0 else 0
        for row in range(start, stop, LANES):
            targets, later = (target[row], target[row + 1], target[row + 2], target[row + 3]), row + AHEAD
            for k in range(0, whole, LANES):
                # Two vectors share a line of the cache, so each fetches it for half the rows.
                prefetch(target[later + (k >> 1 & 2)] + ITEM * k)
                prefetch(target[later + (k >> 1 & 2) + 1] + ITEM * k)
                add_square(targets, k, sides, row)
        for k in range(whole, count):
            left, right = column_at(sides[2 * k], np.float64), column_at(sides[2 * k + 1], np.float64)
            for row in range(start, stop):
                column_at(target[row], np.float64)[k] += left[row] * right[row]
        start = stop


@compiled()
def widen_ranges(ranges: Array, group: Array, address: int) -> None:
    """`ranges` (group, 2) holds the lowest and the highest of a column. A NaN stays the highest."""
    values = column_at(address, np.float64)
    for row in range(len(group)):
        own, x = np.uintp(group[row]), values[row]
        if x < ranges[own, 0]:
            ranges[own, 0] = x
        if x > ranges[own, 1] or x != x:
            ranges[own, 1] = x


@compiled()
def add_rows(target: Array, index: Array, source: Array) -> None:
    """target[index] += source, where `index` may repeat. NumPy's add.at takes many times as long."""
    for row in range(len(index)):
        for k in range(target.shape[1]):
            target[index[row], k] += source[row, k]
