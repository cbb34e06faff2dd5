"""Polynomials in the values that a formula measures. Every column of a model is one; see docs/mathematics.md."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple


class Primitive(NamedTuple):
    """A measure's value less its centre, or with a `level` the indicator of that level."""

    measure: str
    level: Any = None


# The measure whose levels are the states that a cell is predicted under. 0 is control.
STATE = ""
Monomial = tuple[Primitive, ...]
Polynomial = dict[Monomial, float]


def scalar(value: float) -> Polynomial:
    return {(): value} if value else {}


def primitive(measure: str, level: Any = None) -> Polynomial:
    return {(Primitive(measure, level),): 1.0}


def add(polynomials: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for polynomial in polynomials:
        for monomial, weight in polynomial.items():
            total[monomial] = total.get(monomial, 0.0) + weight
    return total


def multiply(polynomials: Iterable[Polynomial]) -> Polynomial:
    product = scalar(1.0)
    for polynomial in polynomials:
        pairs = itertools.product(product.items(), polynomial.items())
        terms = ((simplified(left[0] + right[0]), math.prod([left[1], right[1]])) for left, right in pairs)
        product = add({monomial: weight} for monomial, weight in terms if monomial is not None)
    return product


def simplified(monomial: Monomial) -> Monomial | None:
    """Repeated indicators merge; two levels of one factor make the product zero, shown as None."""
    indicators = {part for part in monomial if part.level is not None}
    if len({part.measure for part in indicators}) < len(indicators):
        return None
    parts = [*indicators, *(part for part in monomial if part.level is None)]
    return tuple(sorted(parts, key=lambda part: part.measure))


def by_state(versions: list[Polynomial]) -> Polynomial:
    """The polynomial that equals `versions[s]` under state s."""
    if all(version == versions[0] for version in versions):
        return versions[0]
    return add(multiply([primitive(STATE, state), version]) for state, version in enumerate(versions))
