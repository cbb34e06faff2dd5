"""Where each sum lies in a group's row of numbers, and the products that the loop adds there."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled import loops
from lcrt_std.engine.compiled.jit import KINDS, described
from lcrt_std.engine.compiled.program import ONE, Program, Tables, Value, aligned_zeros
from lcrt_std.engine.compiled.vectors import LANES, LINE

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
        parts, sides, u = [], list[Value](), [ONE, *variables]
        for factors, sums in by_factors.items():
            width = len(sums) if len(sums) <= FEW_SUMS else _padded(len(sums), LANES)
            parts.append([len(sides) // 2, width, *self._add_part(factors, sums, width)])
            for weight, chosen in sums:
                first, second = (0, 0, *chosen)[-2:]
                sides += [weights[weight][0] * u[first], u[second]]
            sides += [ONE, ONE] * (width - len(sums))
        self.program = Program.of(sides, inputs, tables)
        # (part, 7): its first product and how many it has, its start, and the index and stride of two factors' levels.
        self.parts = np.array(parts, np.intp)
        self.products, self.inputs = self.program.outputs, inputs

    def _add_part(self, factors: tuple[int, ...], sums: list[tuple[int, tuple[int, ...]]], width: int) -> list[int]:
        # One level more takes the rows that have none of the factor's features.
        counts = [self.sizes[factor] + 1 for factor in factors]
        strides = [width * math.prod(counts[at + 1 :]) for at in range(len(factors))]
        levels = dict(zip(factors, np.ix_(*(np.arange(count - 1) for count in counts))))
        start = self.size + sum(level * stride for level, stride in zip(levels.values(), strides))
        for at, (weight, chosen) in enumerate(sums):
            index = tuple(self.first[variable] + levels.get(variable - self.dense, 0) for variable in chosen)
            self.places[weight][index] = self.places[weight][index[::-1]] = start + at
        description = [self.size, *(x for factor, stride in zip(factors, strides) for x in (factor + 1, stride))]
        self.size += _padded(width * math.prod(counts), LINE)
        return [*description, 0, 0, 0, 0][:5]

    def zeros(self, groups: int) -> Array:
        return aligned_zeros(groups, self.size)

    def with_room(self, sums: Array, groups: int) -> Array:
        if groups <= len(sums):
            return sums
        larger = self.zeros(groups)
        larger[: len(sums)] = sums
        return larger

    def add(self, sums: Array, group: Array, levels: Sequence[Array], inputs: Sequence[Array]) -> None:
        """Every `group` must be a row of `sums`. It and the `levels` are integers of 32 bits."""
        program, rows = self.program, len(group)
        if (len(levels), len(inputs), sums.shape[1]) != (len(self.sizes), self.inputs, self.size):
            raise TypeError("The columns are not those of this layout.")
        columns = described(inputs, rows, KINDS), described([group, *levels], rows, [np.int32]), program.registers()
        loops.add_batch(sums, rows, *columns, program.instructions, program.table, self.parts, self.products)


def _padded(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit


def taken(sums: Array, places: Array) -> Array:
    """(group, ...): the sums at some of a layout's places."""
    found = sums.take(places, axis=1)
    found[:, places == NOWHERE] = 0
    return found
