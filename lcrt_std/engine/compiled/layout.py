"""Where each sum lies in a group's row of numbers, and the products that the loop adds there."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled import loops
from lcrt_std.engine.compiled.jit import addresses
from lcrt_std.engine.compiled.program import ONE, Program, Tables, Value, aligned_zeros
from lcrt_std.engine.compiled.vectors import LANES

# The place of a sum that is always 0, such as that of two levels of one factor.
NOWHERE = -1
# So few sums are added one by one, and not padded to a vector.
FEW_SUMS = 2


class Layout:
    """Each weight is summed by itself, times u, or times u u', as its degree is 0, 1 or 2.

    A group's row has parts: one for the sums of dense features, and one for each factor and each pair of factors.
    """

    def __init__(
        self,
        weights: Sequence[tuple[Value, int]],
        variables: Sequence[Value],
        sizes: Sequence[int],
        inputs: int,
        tables: Tables | None = None,
    ) -> None:
        """`variables` and `sizes` are as in `Features`, and the values are made of so many `inputs`."""
        self.size, self.sizes, self.dense = 0, list(sizes), 1 + len(variables) - len(sizes)
        # Where each variable's stretch of u begins, the constant's included.
        self.first = np.cumsum([0, *[1] * self.dense, *sizes])
        # For each weight, with an axis of u for each degree.
        self.places = [np.full((self.first[-1],) * degree, NOWHERE) for _, degree in weights]
        by_factors: dict[tuple[int, ...], list[tuple[int, tuple[int, ...]]]] = {}
        for weight, (_, degree) in enumerate(weights):
            for chosen in itertools.combinations_with_replacement(range(1 + len(variables)), degree):
                factors = tuple(sorted({at - self.dense for at in chosen if at >= self.dense}))
                by_factors.setdefault(factors, []).append((weight, chosen))
        parts, products = [], np.zeros((0, 3), np.intp)
        for factors, sums in by_factors.items():
            description, own = self._add_part(factors, sums)
            parts.append([len(products), len(products) + len(own), *description])
            products = np.vstack([products, own])
        self.program = Program.of([ONE, *variables, *(value for value, _ in weights)], inputs, tables)
        # (part, 7): its range of the products, its start, and the index and stride of two factors' levels.
        self.parts = np.array(parts, np.intp)
        self.products, self.inputs = self.program.outputs[products], inputs

    def _add_part(self, factors: tuple[int, ...], sums: list[tuple[int, tuple[int, ...]]]) -> tuple[list[int], Array]:
        width = len(sums) if len(sums) <= FEW_SUMS else _padded(len(sums))
        # One level more takes the rows that have none of the factor's features.
        counts = [self.sizes[factor] + 1 for factor in factors]
        strides = [width * math.prod(counts[at + 1 :]) for at in range(len(factors))]
        levels = dict(zip(factors, np.ix_(*(np.arange(count - 1) for count in counts))))
        start = self.size + sum(level * stride for level, stride in zip(levels.values(), strides))
        products = np.zeros((width, 3), np.intp)
        for at, (weight, chosen) in enumerate(sums):
            products[at, : len(chosen) + 1] = [self.dense + len(self.sizes) + weight, *chosen]
            index = tuple(self.first[variable] + levels.get(variable - self.dense, 0) for variable in chosen)
            self.places[weight][index] = self.places[weight][index[::-1]] = start + at
        description = [self.size, *(x for factor, stride in zip(factors, strides) for x in (factor + 1, stride))]
        self.size += _padded(width * math.prod(counts))
        return [*description, 0, 0, 0, 0][:5], products

    def zeros(self, groups: int) -> Array:
        return aligned_zeros(groups, self.size)

    def with_room(self, sums: Array, groups: int) -> Array:
        if groups <= len(sums):
            return sums
        larger = self.zeros(groups)
        larger[: len(sums)] = sums
        return larger

    def add(self, sums: Array, group: Array, levels: Sequence[Array], inputs: Sequence[Array]) -> None:
        """Every `group` must be a row of `sums`."""
        program, rows = self.program, len(group)
        if (len(levels), len(inputs), sums.shape[1]) != (len(self.sizes), self.inputs, self.size):
            raise TypeError("The columns are not those of this layout.")
        columns = addresses(inputs, rows, np.float64), addresses([group, *levels], rows, np.intp), program.registers()
        loops.add_batch(sums, rows, *columns, program.instructions, program.table, self.parts, self.products)


def _padded(count: int) -> int:
    return math.ceil(count / LANES) * LANES


def taken(sums: Array, places: Array) -> Array:
    """(group, ...): the sums at some of a layout's places."""
    found = sums.take(places, axis=1)
    found[:, places == NOWHERE] = 0
    return found
