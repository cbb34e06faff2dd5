"""Arithmetic on a row's values, recorded as instructions that a compiled loop runs on a block of rows at a time.

A `Value` has the operators of an engine's expression, so the code that writes a model's kernels for an engine writes
them for the loop too. NumPy would take each instruction through memory, which costs three times as much.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled.jit import compiled
from lcrt_std.engine.compiled.vectors import LINE, column_at

INPUT, CONSTANT, LOOK_UP, ADD, SUBTRACT, MULTIPLY, DIVIDE, AT_LEAST, AT_MOST, EXP, LOG, ADD_PRODUCT = range(12)
# The rows of a block, whose values stay in the processor's first cache.
BLOCK = 256
# log(2), in a part whose whole multiples are exact, and the rest.
LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
LOG_2_LOW = 1.9082149292705877e-10
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(14))
LOG_SERIES = tuple(2 / k for k in range(1, 22, 2))
# Adding it rounds a double to a whole number, which is then in the lowest bits.
ROUNDER = 1.5 * 2**52
MANTISSA, BIAS = 52, 1023
ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


@dataclass(frozen=True)
class Value:
    """Equal values are computed once."""

    operation: int
    operands: tuple["Value", ...] = ()
    # An input's number; a constant; or for a look-up its start, and the strides of the group and of one factor's level.
    detail: Any = None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.operation, self.operands, self.detail))

    def _with(self, operation: int, other: "Value | float") -> "Value":
        return Value(operation, (self, as_value(other)))

    def __add__(self, other: "Value | float") -> "Value":
        if (added := as_value(other)).operation == MULTIPLY:
            return Value(ADD_PRODUCT, (*added.operands, self))
        return self._with(ADD, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._with(SUBTRACT, other)

    def __mul__(self, other: "Value | float") -> "Value":
        return as_value(other) if self == ONE else self if as_value(other) == ONE else self._with(MULTIPLY, other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._with(DIVIDE, other)

    def __rsub__(self, other: float) -> "Value":
        return as_value(other) - self

    def __rtruediv__(self, other: float) -> "Value":
        return as_value(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def clip(self, lower_bound: float | None = None, upper_bound: float | None = None) -> "Value":
        bounded = self if lower_bound is None else self._with(AT_LEAST, lower_bound)
        return bounded if upper_bound is None else bounded._with(AT_MOST, upper_bound)

    def exp(self) -> "Value":
        """Of a value between -700 and 700."""
        return Value(EXP, (self,))

    def log(self) -> "Value":
        """Of a positive and finite value that is over 1e-300."""
        return Value(LOG, (self,))


def as_value(value: Value | float) -> Value:
    return value if isinstance(value, Value) else Value(CONSTANT, detail=float(value))


ONE = as_value(1)


def column(number: int) -> Value:
    return Value(INPUT, detail=number)


class Tables:
    """Numbers that a row looks up by its group, and by its level of a factor."""

    def __init__(self) -> None:
        self.parts: list[Array] = [np.zeros(1)]

    def look_up(self, table: Array, factor: int | None = None) -> Value:
        """`table` is (level, group), where either axis may have one entry for all."""
        if table.size == 1:
            return as_value(table.item())
        levels, groups = table.shape
        start = sum(map(len, self.parts))
        self.parts.append(table.ravel())
        return Value(
            LOOK_UP, detail=(start, int(groups > 1), 0 if factor is None else factor + 1, groups * (levels > 1))
        )


class Program(NamedTuple):
    """Each column has a register. The inputs come first, and use theirs only if they are not doubles."""

    instructions: Array  # (instruction, 6): the operation, the column it writes, and its operands or details
    table: Array
    constants: Array  # (register,): what each starts with
    outputs: Array  # (output,): its column

    @classmethod
    def of(cls, outputs: Sequence[Value], inputs: int, tables: Tables | None = None) -> "Program":
        order = _in_order(outputs)
        last_use = {operand: at for at, value in enumerate(order) for operand in value.operands}
        last_use |= dict.fromkeys(outputs, len(order))
        place = {value: value.detail for value in order if value.operation == INPUT}
        constants = [value.detail for value in order if value.operation == CONSTANT]
        place |= {as_value(number): at for at, number in enumerate(constants, inputs)}
        constants = [0.0] * inputs + constants
        instructions, free = [], list[int]()
        for at, value in enumerate(order):
            if value in place:
                continue
            if not free:
                free.append(len(constants))
                constants.append(0.0)
            # Never an operand's register, since the loops are vectorized only if their columns do not overlap.
            place[value] = free.pop()
            operands = value.detail or [place[operand] for operand in (value.operands * 4)[:4]]
            instructions.append([value.operation, place[value], *operands])
            free += {place[x] for x in value.operands if last_use[x] == at and x.operation not in (INPUT, CONSTANT)}
        return cls(
            np.array(instructions, np.intp).reshape(-1, 6),
            np.concatenate((tables or Tables()).parts),
            np.array(constants, float),
            np.array([place[value] for value in outputs], np.intp),
        )

    def registers(self) -> Array:
        """(register, BLOCK), for one thread."""
        registers = aligned_zeros(len(self.constants), BLOCK + LINE)
        registers[:] = self.constants[:, None]
        return registers


def _in_order(outputs: Sequence[Value]) -> list[Value]:
    """Each value after its operands."""
    order: dict[Value, None] = {}
    waiting = list(outputs[::-1])
    while waiting:
        if lacking := [operand for operand in waiting[-1].operands if operand not in order]:
            waiting += lacking[::-1]
        else:
            order[waiting.pop()] = None
    return list(order)


def aligned_zeros(rows: int, width: int) -> Array:
    """So that no vector lies across two lines of the cache, if `width` is a multiple of the vector's."""
    room = np.zeros(rows * width + LINE)
    start = -room.ctypes.data // room.itemsize % LINE
    return room[start : start + rows * width].reshape(rows, width)


@compiled({"contract"}, is_inner=True)
def run(instructions: Array, table: Array, columns: Array, indices: Array, rows: int, is_one_group: bool) -> None:
    """`columns` are the addresses of a block's doubles, and `indices` those of its groups and its factors' levels.

    The C library's exp and log take one number at a time, and ten times as long as these series. Their terms are
    grouped so that few multiplications wait for another.
    """
    for at in range(len(instructions)):
        operation, out = instructions[at, 0], column_at(columns[instructions[at, 1]], np.float64)
        if operation == LOOK_UP:
            start, by_group, by_level = instructions[at, 2], instructions[at, 3], instructions[at, 5]
            group, level = column_at(indices[0], np.int32), column_at(indices[instructions[at, 4]], np.int32)
            if is_one_group and not by_level:
                shared = table[start + group[0] * by_group]
                for row in range(rows):
                    out[row] = shared
            else:
                for row in range(rows):
                    out[row] = table[np.uintp(start + group[row] * by_group + level[row] * by_level)]
            continue
        a, b = column_at(columns[instructions[at, 2]], np.float64), column_at(columns[instructions[at, 3]], np.float64)
        if operation == ADD:
            for row in range(rows):
                out[row] = a[row] + b[row]
        elif operation == ADD_PRODUCT:
            total = column_at(columns[instructions[at, 4]], np.float64)
            for row in range(rows):
                out[row] = a[row] * b[row] + total[row]
        elif operation == SUBTRACT:
            for row in range(rows):
                out[row] = a[row] - b[row]
        elif operation == MULTIPLY:
            for row in range(rows):
                out[row] = a[row] * b[row]
        elif operation == DIVIDE:
            for row in range(rows):
                out[row] = a[row] / b[row]
        elif operation == AT_LEAST:
            for row in range(rows):
                out[row] = b[row] if a[row] < b[row] else a[row]
        elif operation == AT_MOST:
            for row in range(rows):
                out[row] = b[row] if a[row] > b[row] else a[row]
        elif operation == EXP:
            for row in range(rows):
                # exp(a) = 2^k exp(r), where |r| is at most log(2) / 2.
                rounded = a[row] * (1 / math.log(2)) + ROUNDER
                k, c = rounded - ROUNDER, EXP_SERIES
                r = a[row] - k * LOG_2_HIGH - k * LOG_2_LOW
                r2 = r * r
                r4 = r2 * r2
                low = c[2] + c[3] * r + (c[4] + c[5] * r) * r2
                middle = c[6] + c[7] * r + (c[8] + c[9] * r) * r2
                high = c[10] + c[11] * r + (c[12] + c[13] * r) * r2
                series = 1 + (r + (low + (middle + high * r4) * r4) * r2)
                out[row] = series * np.int64((np.float64(rounded).view(np.int64) + BIAS) << MANTISSA).view(np.float64)
        else:
            for row in range(rows):
                # log(2^power m) = power log(2) + 2 atanh(s), where m is near 1. The last term keeps a NaN.
                bits, c = np.float64(a[row]).view(np.int64), LOG_SERIES
                power = (bits - ROOT_HALF) >> MANTISSA
                m = np.int64(bits - (power << MANTISSA)).view(np.float64)
                s = (m - 1) / (m + 1)
                s2 = s * s
                s4 = s2 * s2
                s8 = s4 * s4
                low = c[1] + c[2] * s2 + (c[3] + c[4] * s2) * s4
                middle = c[5] + c[6] * s2 + (c[7] + c[8] * s2) * s4
                series = c[0] + (low + (middle + (c[9] + c[10] * s2) * s8) * s8) * s2
                out[row] = series * s + np.int32(power) * math.log(2) + (a[row] - a[row])
