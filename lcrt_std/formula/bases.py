"""R's bs, ns, poly and scale as piecewise polynomials that an engine can evaluate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.errors import FormulaError
from lcrt_std.formula.functions import basis_options
from lcrt_std.formula.syntax import Call, Node, Piecewise


class Distribution(Protocol):
    """What a basis needs to know about its argument, over the rows analysed."""

    count: int
    low: float
    high: float
    mean: float

    def quantiles(self, probabilities: Sequence[float], low: float, high: float) -> list[float]: ...

    def moments(self, unit: float, highest: int) -> Array:
        """Means of ((x - mean) / unit) ** k for k = 0..highest."""


def is_polynomial(node: Call) -> bool:
    return node.function in ("poly", "scale")


def polynomial_degree(node: Call) -> int:
    return int(basis_options(node).get("degree", [1])[0])


def needs_distribution(node: Call) -> bool:
    """False for raw powers, and for a spline whose knots are all given."""
    options = basis_options(node)
    if is_polynomial(node):
        return not options.get("raw", [0])[0]
    return "Boundary.knots" not in options or ("df" in options and "knots" not in options)


def basis_columns(node: Call, argument: Node, x: Distribution | None) -> list[Piecewise]:
    """`x` may be None unless the basis `needs_distribution`."""
    if x is not None and x.low == x.high:
        raise FormulaError(f"{node} needs a column that varies, but every value is {x.low:g}.")
    columns = _polynomials(node, argument, x) if is_polynomial(node) else _spline(node, argument, x)
    return [replace(column, name=f"{node}{number}") for number, column in enumerate(columns, 1)]


def _polynomials(node: Call, argument: Node, x: Distribution | None) -> list[Piecewise]:
    degree = polynomial_degree(node)
    if x is None or not needs_distribution(node):
        return [Piecewise(argument, (), (0.0,), ((0.0,) * k + (1.0,),)) for k in range(1, degree + 1)]
    unit = x.high - x.low
    moments = x.moments(unit, 2 * degree)
    powers = np.arange(degree + 1)
    gram = moments[powers[:, None] + powers]
    scale = np.sqrt(np.diag(gram))
    if np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] < 1e-12:
        raise FormulaError(f"{node}: the column has too few distinct values for this degree. Lower it.")
    # poly() has columns of unit length, scale() of unit sample variance.
    length = math.sqrt((x.count - 1) / x.count if node.function == "scale" else 1 / x.count)
    rows = np.linalg.inv(np.linalg.cholesky(gram)) * length / unit**powers
    return [Piecewise(argument, (), (x.mean,), (tuple(rows[k, : k + 1].tolist()),)) for k in powers[1:]]


def _spline(node: Call, argument: Node, x: Distribution | None) -> list[Piecewise]:
    from scipy.interpolate import BSpline

    natural, options = node.function == "ns", basis_options(node)
    degree = int(options.get("degree", [3])[0])
    low, high = sorted(options["Boundary.knots"] if x is None else options.get("Boundary.knots", [x.low, x.high]))
    knots = sorted(options.get("knots", []))
    if x is not None and "knots" not in options and "df" in options:
        count = max(int(options["df"][0]) - (1 if natural else degree), 0)
        knots = x.quantiles([(k + 1) / (count + 1) for k in range(count)], low, high) if count else []
    edges = [low, *knots, high]
    if not np.all(np.diff(edges) > 0):
        raise FormulaError(
            f"{node}: the knots {knots} must be distinct and lie inside ({low:g}, {high:g}). "
            "Lower df, or give knots=c(...)."
        )
    padded = np.array([low] * degree + edges + [high] * degree)
    weights = np.eye(len(padded) - degree - 1)[:, 1:]
    if natural:
        curvature = BSpline(padded, weights, degree)([low, high], nu=2)
        weights = weights @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    spline = BSpline(padded, weights, degree)

    def taylor(origin: float, highest: int) -> Array:
        return np.array([spline(origin, nu=k) / math.factorial(k) for k in range(highest + 1)])

    origins, breaks = edges[:-1], knots
    pieces = [taylor(origin, degree) for origin in origins]
    if natural:
        origins, breaks = [low, *edges], edges
        pieces = [taylor(low, 1), *pieces, taylor(high, 1)]
    return [
        Piecewise(argument, tuple(breaks), tuple(origins), tuple(tuple(p[:, k].tolist()) for p in pieces))
        for k in range(weights.shape[1])
    ]
