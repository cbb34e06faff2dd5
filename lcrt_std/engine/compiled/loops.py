"""The compiled loops that add rows to their groups."""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled.jit import compiled
from lcrt_std.engine.compiled.program import BLOCK, run
from lcrt_std.engine.compiled.vectors import LANES, add_square, column_at, prefetch

# Rows are scattered so many at a time. If at least so many in a row are of one group, they are summed as columns.
STRETCH = 32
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
    """Runs a `Program` on each block of rows, and adds the `products` of its columns to the `parts` of a `Layout`."""
    columns = np.empty(len(inputs) + len(registers), np.intp)
    block_indices, factors = np.empty(len(indices), np.intp), np.empty((len(products), 3), np.intp)
    place, flat = np.empty(BLOCK + STRETCH, np.intp), sums.reshape(-1)
    for k in range(len(registers)):
        columns[len(inputs) + k] = registers[k].ctypes.data
    for first in range(0, rows, BLOCK):
        count, ahead = min(BLOCK, rows - first), min(BLOCK + STRETCH, rows - first)
        for k in range(len(inputs)):
            columns[k] = inputs[k] + first * ITEM
            # The engine wrote the batch on another core, and the processor does not foresee so many columns.
            for row in range(BLOCK, min(2 * BLOCK, rows - first), LANES):
                prefetch(column_at(columns[k], np.float64), row)
        for k in range(len(indices)):
            block_indices[k] = indices[k] + first * ITEM
        run(instructions, table, columns, block_indices, count)
        for k in range(len(products)):
            for side in range(3):
                factors[k, side] = columns[products[k, side]]
        for k in range(len(parts)):
            group, size, start = column_at(block_indices[0], np.intp), sums.shape[1], parts[k, 2]
            one, by_one = column_at(block_indices[parts[k, 3]], np.intp), parts[k, 4]
            other, by_other = column_at(block_indices[parts[k, 5]], np.intp), parts[k, 6]
            for row in range(ahead):
                place[row] = start + group[row] * size + one[row] * by_one + other[row] * by_other
            _add_products(flat, place[:ahead], count, factors[parts[k, 0] : parts[k, 1]])


@compiled({"reassoc", "contract"})
def _add_products(sums: Array, place: Array, rows: int, factors: Array) -> None:
    """To `sums[place[row] + k]`, adds the product in that row of the three columns at the addresses `factors[k]`.

    `place` may go on past the `rows`, so that the next block's sums are fetched early.
    """
    start = 0
    while start < rows:
        stop = start + 1
        while stop < rows and place[np.uintp(stop)] == place[start]:
            stop += 1
        is_run, done = stop - start >= STRETCH, 0
        if not is_run:
            stop = min(start + STRETCH, rows)
            done = len(factors) // LANES * LANES if stop - start == STRETCH else 0
        for k in range(0, done, LANES):
            for row in range(stop, min(stop + STRETCH, len(place))):
                prefetch(sums, place[np.uintp(row)] + k)
            for row in range(start, stop, LANES):
                add_square(sums, place, factors, row, k)
        for k in range(done, len(factors)):
            a, b = column_at(factors[k, 0], np.float64), column_at(factors[k, 1], np.float64)
            c, total = column_at(factors[k, 2], np.float64), 0.0
            if is_run:
                for row in range(start, stop):
                    total += a[row] * b[row] * c[row]
                sums[place[start] + k] += total
            else:
                for row in range(start, stop):
                    sums[np.uintp(place[np.uintp(row)] + k)] += a[row] * b[row] * c[row]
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
