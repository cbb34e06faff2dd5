"""Lengths of time that are stored as numbers, such as R's difftime. Where units meet, all become days."""

from collections.abc import Sequence
from dataclasses import replace

from lcrt_std.errors import listing
from lcrt_std.sources.values.expressions.numbers import divided, exact
from lcrt_std.sources.values.expressions.scope import Scope
from lcrt_std.sources.values.expressions.values import Value, constant, counting, shared_unit
from lcrt_std.sources.values.units import SECONDS


def in_one_unit(scope: Scope, numbers: Sequence[Value]) -> list[Value]:
    lengths = [number for number in numbers if number.units_behind]
    units = frozenset().union(*(length.units_behind for length in lengths))
    if len(lengths) < 2 or len(units) < 2:
        return list(numbers)
    if not all(length.unit for length in lengths):
        _warn_unconverted(scope, units)
        return list(numbers)
    if any(not number.units_behind and number.kind != "null" and number.bound for number in numbers):
        scope.warn(f"sets a plain number beside lengths of time in {listing(sorted(units))}, and takes it as days.")
    return [in_days(scope, number) for number in numbers]


def in_days(scope: Scope, number: Value) -> Value:
    if number.unit and number.unit != "days":
        seconds = exact(scope, "*", number, constant(SECONDS[number.unit]))
        return counting(divided(seconds, constant(SECONDS["days"])), "days")
    if number.units_behind - {"days"}:
        _warn_unconverted(scope, number.units_behind | {"days"})
    return number


def added(scope: Scope, sign: str, left: Value, right: Value) -> Value:
    """+ or - of two numbers, which keeps their unit."""
    sides = in_one_unit(scope, [left, right])
    return replace(exact(scope, sign, *sides), unit=shared_unit(sides))


def _warn_unconverted(scope: Scope, units: frozenset[str]) -> None:
    scope.warn(
        f"mixes times in {listing(sorted(units))}. One has been multiplied, divided or passed to a function, so its "
        "unit is unknown and nothing is converted. Check that they are in one unit, which beside a date is days."
    )
