"""The scans of models with a nonlinear link: covariate patterns, or kernel sums at given coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL, attach, grouped_sums, symmetric, upper_pairs
from lcrt_std.engine.kernels import KernelSum, Totals, kernel, needs_half
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.view import RowView
from lcrt_std.families import ETA_LIMIT, Family
from lcrt_std.formula.compiler import constant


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
    features[:, 1:] -= matrix.means[cell, 1:-1]
    return PatternTable(cell, features, sums)


def scan_kernels(
    view: RowView, matrix: ModelMatrix, family: Family, requests: Mapping[str, tuple[Array, Sequence[KernelSum]]]
) -> dict[tuple[str, KernelSum], Array]:
    """Sum each term over each cell, in one pass.

    A request gives the coefficients (cell, feature) of the centred features, and the terms wanted there.
    """
    cells = matrix.cells
    present = cells.present.ravel()
    u = [nw.col(name) for name in view.features]
    centres = matrix.means[:, 1:-1]
    lookup: dict[str, Array] = {}
    etas: dict[str, nw.Expr] = {}
    for at, (gamma, _) in enumerate(requests.values()):
        raw = np.column_stack([gamma[:, 0] - (gamma[:, 1:] * centres).sum(axis=1), gamma[:, 1:]])[present]
        lookup[f"g{at}"] = raw[:, 0]
        eta = nw.col(f"g{at}")
        for k, slope in enumerate(raw[:, 1:].T):
            shared = bool(np.all(slope == slope[0]))
            if not shared:
                lookup[f"g{at}_{k}"] = slope
            eta = eta + u[k] * (constant(slope[0]) if shared else nw.col(f"g{at}_{k}"))
        # Only the exponentials need an upper limit. The logistic cumulant must go on rising with eta.
        etas[f"eta{at}"] = eta.clip(lower_bound=-ETA_LIMIT)
    small = cells.keys().filter(present).with_columns(pl.Series(name, x) for name, x in lookup.items())
    frame = attach(view.backend, view.frame, small).with_columns(**etas)

    links: dict[str, nw.Expr] = {}
    kernels: dict[str, nw.Expr] = {}
    wanted: dict[str, tuple[str, KernelSum]] = {}
    for at, (name, (_, terms)) in enumerate(requests.items()):
        eta = nw.col(f"eta{at}")
        bounded = eta.clip(upper_bound=ETA_LIMIT)
        links[f"mean{at}"] = family.inverse_link_expression(bounded)
        if any(map(needs_half, terms)):
            links[f"half{at}"] = (bounded * 0.5).exp()
        for term in terms:
            column = f"k{len(kernels)}"
            mean = nw.col(f"mean{at}")
            if term.order < 0:
                kernels[column] = nw.col("size") * family.cumulant_expression(eta, mean)
            else:
                kernels[column] = kernel(family, term, mean, nw.col(f"half{at}"), _totals(matrix))
            wanted[column] = (name, term)
    frame = frame.with_columns(**links).select(*CELL, "size", "y", *view.features, **kernels)

    pairs = upper_pairs(len(u) + 1)
    widths = (1, len(u) + 1, len(pairs))
    values = [nw.col("size"), nw.col("y")]
    for column, (_, term) in wanted.items():
        once = [nw.col(column), *(nw.col(column) * x for x in u)]
        values += [once[b] * u[a - 1] if a else once[b] for a, b in pairs[: widths[term.degree]]]
    groups, sums = grouped_sums(view.backend, frame, CELL, values)
    cell = cells.locate(groups)
    cells.confirm(cell, sums[:, 0], sums[:, 1])
    by_cell = np.zeros((len(present), sums.shape[1]))
    by_cell[cell] = sums

    centring = np.tile(np.eye(len(u) + 1), (len(present), 1, 1))
    centring[:, 1:, 0] = -centres
    found, start = {}, 2
    for name, term in wanted.values():
        block = by_cell[:, start : start + widths[term.degree]]
        start += block.shape[1]
        if term.degree == 2:
            found[name, term] = centring @ symmetric(block, pairs, len(u) + 1) @ centring.mT
        else:
            found[name, term] = (centring @ block[:, :, None])[:, :, 0] if term.degree else block[:, 0]
    return found
