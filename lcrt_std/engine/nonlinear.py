"""The scans of models with a nonlinear link: covariate patterns, or kernel sums at given coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array, batches
from lcrt_std.engine.aggregate import CELL, attach_in_parts, sums_of_parts, symmetric, upper_pairs
from lcrt_std.engine.fingerprint import Fingerprint
from lcrt_std.engine.kernels import KernelSum, Requests, Totals, half_exponential, needs_half, row_kernel, row_mean
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.view import RowView
from lcrt_std.families import ETA_LIMIT, Family
from lcrt_std.formula.compiler import constant

INTERCEPT_DECIMALS = 13


@dataclass(frozen=True)
class PatternTable:
    """Sets of people in one cell with equal covariates. Features are 1, then centred in the cell."""

    cell: Array  # (pattern,)
    features: Array  # (pattern, feature)
    totals: Totals  # each (pattern,)


def _totals(matrix: ModelMatrix) -> Totals:
    size, y = nw.col("size"), nw.col("y")
    return Totals(size, y, y * y / size, size * nw.col("omega") if matrix.weight is not None else size)


def collect_patterns(view: RowView, matrix: ModelMatrix, most: int, collapse: bool = True) -> PatternTable | None:
    """None if there are over `most`. Without `collapse`, each row is its own pattern."""
    totals = dict(zip(Totals._fields, _totals(matrix)))
    keys = [*CELL, *view.features]
    if collapse:
        query = view.frame.group_by(keys).agg(**{name: value.sum() for name, value in totals.items()})
    else:
        query = view.frame.select(*keys, **totals)
    table = view.backend.collect(query.head(most + 1))
    if len(table) > most:
        return None
    # Sorted, so that even rounding does not depend on the order of the rows.
    table = table.with_columns(cell=matrix.cells.locate(table)).sort("cell", *view.features, "y", "people")
    cell = table["cell"].to_numpy()
    sums = Totals(*(table[name].to_numpy() for name in Totals._fields))
    matrix.cells.confirm(cell, sums.people, sums.y)
    features = np.column_stack([np.ones(len(cell)), *(table[name].to_numpy() for name in view.features)])
    if fingerprint := Fingerprint.of(view, matrix):
        values = fingerprint.values(features @ fingerprint.mixture, sums)
        fingerprint.confirm(np.column_stack([np.bincount(cell, x, len(matrix.means)) for x in values]))
    features[:, 1:] -= matrix.means[cell, 1:-1]
    return PatternTable(cell, features, sums)


def _column(lookup: dict[str, Array], values: Array) -> nw.Expr:
    """The column of `lookup` with these values, which is added if there is none."""
    name = next((name for name, known in lookup.items() if np.array_equal(known, values)), f"g{len(lookup)}")
    lookup[name] = values
    return nw.col(name)


def _intercept(lookup: dict[str, Array], values: Array) -> nw.Expr:
    """As `_column`, but values that differ only by the rounding of their centring, or by a constant, are sent once."""
    for name, known in lookup.items():
        if np.ptp(values - known) < 10.0**-INTERCEPT_DECIMALS:
            return nw.col(name) + constant(np.mean(values - known))
    _, first, same = np.unique(values.round(INTERCEPT_DECIMALS), return_index=True, return_inverse=True)
    return _column(lookup, values[first][same])


def scan_kernels(
    view: RowView, matrix: ModelMatrix, family: Family, requests: Requests
) -> dict[tuple[str, KernelSum], Array]:
    """Sum each term over each cell, in one pass.

    A request gives the coefficients (cell, feature) of the centred features, and the terms wanted there.
    """
    centres = matrix.means[:, 1:-1]
    uncentred = {
        name: (np.column_stack([gamma[:, 0] - (gamma[:, 1:] * centres).sum(axis=1), gamma[:, 1:]]), terms)
        for name, (gamma, terms) in requests.items()
    }
    twins = _twins(uncentred, matrix.cells.present.ravel())
    if twins:
        whole, first, second, is_first_observed = twins
        other = np.where(is_first_observed[:, None], uncentred[second][0], uncentred[first][0])
        uncentred[second] = other, uncentred.pop(first)[1]
    if view.is_compiled:
        from lcrt_std.engine.compiled.kernel_sums import scan_kernel_sums

        found = scan_kernel_sums(view, matrix.cells, family, uncentred, Fingerprint.of(view, matrix))
    else:
        found = _kernels_in_engine(view, matrix, family, uncentred)
    for sums in found.values():
        _centre(sums, centres)
    for term in requests[second][1] if twins else ():
        observed, other = _part_of(found, whole, term), found[second, term]
        chosen = np.expand_dims(is_first_observed, tuple(range(1, other.ndim)))
        found[first, term], found[second, term] = np.where(chosen, observed, other), np.where(chosen, other, observed)
    return found


def _twins(requests: Requests, present: Array) -> tuple[str, str, str, Array] | None:
    """A fit and its predictions under two arms, if in each cell one of those is the fit itself and needs no sums of its
    own. The last value says in which cells it is the first."""
    if len(requests) != 3:
        return None
    (whole, (fit, known)), (first, (one, terms)), (second, (other, same)) = requests.items()
    is_known = all(any(x[:2] == term[:2] and x.degree >= term.degree for x in known) for term in terms)
    is_first, is_second = np.isclose([one, other], fit, rtol=1e-14, atol=1e-14).all(axis=2).reshape(2, -1)
    return (
        (whole, first, second, is_first)
        if is_known and terms == same and (is_first | is_second)[present].all()
        else None
    )


def _part_of(found: Mapping[tuple[str, KernelSum], Array], name: str, term: KernelSum) -> Array:
    """Feature 0 is the constant, so a sum contains those of a lower degree."""
    degree = next(degree for degree in range(term.degree, 3) if (name, term._replace(degree=degree)) in found)
    index: Any = (slice(None), *[0] * (degree - term.degree))
    return found[name, term._replace(degree=degree)][index]


def _centre(sums: Array, centres: Array) -> None:
    """In place, along each axis of features."""
    for axis in range(1, sums.ndim):
        along = np.moveaxis(sums, axis, -1)
        for part in batches(len(sums), 16 * sums[0].size):
            along[part, ..., 1:] -= along[part, ..., :1] * np.expand_dims(centres[part], tuple(range(1, sums.ndim - 1)))


def _kernels_in_engine(
    view: RowView, matrix: ModelMatrix, family: Family, requests: Requests
) -> dict[tuple[str, KernelSum], Array]:
    cells = matrix.cells
    present = cells.present.ravel()
    u = [nw.col(name) for name in view.features]
    lookup: dict[str, Array] = {}
    etas: dict[str, nw.Expr] = {}
    for at, (gamma, _) in enumerate(requests.values()):
        eta = _intercept(lookup, gamma[present, 0])
        for feature, slope in zip(u, gamma[present, 1:].T):
            eta = eta + feature * (constant(slope[0]) if np.all(slope == slope[0]) else _column(lookup, slope))
        etas[f"eta{at}"] = eta.clip(lower_bound=-ETA_LIMIT)
    small = cells.keys().filter(present).with_columns(pl.Series(name, x) for name, x in lookup.items())

    links: dict[str, nw.Expr] = {}
    kernels: dict[str, nw.Expr] = {}
    wanted: dict[str, tuple[str, KernelSum]] = {}
    for at, (name, (_, terms)) in enumerate(requests.items()):
        eta = nw.col(f"eta{at}")
        links[f"mean{at}"] = row_mean(family, eta)
        if any(map(needs_half, terms)):
            links[f"half{at}"] = half_exponential(eta)
        for term in terms:
            column = f"k{len(kernels)}"
            kernels[column] = row_kernel(family, term, eta, nw.col(f"mean{at}"), nw.col(f"half{at}"), _totals(matrix))
            wanted[column] = (name, term)
    marks: dict[str, nw.Expr] = {}
    if fingerprint := Fingerprint.of(view, matrix):
        first, *slopes = map(constant, fingerprint.mixture)
        etas["mixed"] = sum((slope * feature for slope, feature in zip(slopes, u)), first)
        marks = {f"mark{at}": x for at, x in enumerate(fingerprint.values(nw.col("mixed"), _totals(matrix)))}
    frames = (
        part.with_columns(**etas).with_columns(**links).select(*CELL, "size", "y", *view.features, **marks, **kernels)
        for part in attach_in_parts(view.backend, view.frame, small)
    )

    pairs = upper_pairs(len(u) + 1)
    widths = (1, len(u) + 1, len(pairs))
    values = [nw.col(name) for name in ("size", "y", *marks)]
    for column, (_, term) in wanted.items():
        once = [nw.col(column), *(nw.col(column) * x for x in u)]
        values += [once[b] * u[a - 1] if a else once[b] for a, b in pairs[: widths[term.degree]]]
    groups, sums = sums_of_parts(view.backend, frames, CELL, values)
    cell = cells.locate(groups)
    cells.confirm(cell, sums[:, 0], sums[:, 1])
    by_cell = np.zeros((len(present), sums.shape[1]))
    by_cell[cell] = sums

    found, start = {}, 2 + len(marks)
    if fingerprint:
        fingerprint.confirm(by_cell[:, 2:start])
    for name, term in wanted.values():
        block = by_cell[:, start : start + widths[term.degree]]
        start += block.shape[1]
        if term.degree == 2:
            found[name, term] = symmetric(block, pairs, len(u) + 1)
        else:
            found[name, term] = block if term.degree else block[:, 0]
    return found
