"""From a table to one `Summary`, or one for each imputation of it."""

from collections.abc import Iterator
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.arrays import Array, ratio
from lcrt_std.engine.aggregate import CELL, symmetric
from lcrt_std.engine.cells import Cells, RowView, Summary, positions
from lcrt_std.engine.columns import ARM, VALUE, Columns, Product, needs_own_scans
from lcrt_std.engine.diagnose import missing_counts, refuse_missing_key, refuse_mixed_cell
from lcrt_std.engine.rows import Rows, State, prepare_rows
from lcrt_std.engine.scan import Scan, far_centre, key_of, scan_cells, sorted_levels, too_many_moments
from lcrt_std.errors import DataError, LimitError, Notes, listing, plural
from lcrt_std.formula.compiler import constant
from lcrt_std.formula.terms import Formula
from lcrt_std.sources.table import Table
from lcrt_std.spec import Spec

# In a stack made by this package, the number of the rows that every imputation has in common.
SHARED = -1
MOST_IMPUTATIONS = 2_000


def imputation_numbers(table: Table, column: str, shared: bool) -> list[Any]:
    values = table.backend.collect(table.frame.select(copy=table.column(column)).unique().head(MOST_IMPUTATIONS + 2))[
        "copy"
    ]
    if values.null_count():
        nulls = table.frame.filter(table.column(column).is_null()).select(nw.len())
        refuse_missing_key(column, "number of its imputation", table.backend.collect(nulls).item())
    numbers = [n for n in values.sort().to_list() if n != 0 and not (shared and n == SHARED)]
    if len(numbers) > MOST_IMPUTATIONS or any(n < 0 or n % 1 for n in numbers) or len(numbers) < 2:
        raise DataError(
            f"Column {column!r} must number from 2 to {MOST_IMPUTATIONS:,} imputations as 1, 2, ..., with 0 for "
            f"the original, but holds {listing(values.sort().to_list()) or 'nothing'}."
        )
    return numbers


def one_imputation(table: Table, column: str, number: Any) -> Table:
    return table.where((table.column(column) == number) | (table.column(column) == SHARED))


def summarize(table: Table, formula: Formula, spec: Spec, notes: Notes, copies: list[Any]) -> Iterator[Summary]:
    """`copies` are the imputations' numbers, or [None] without imputation."""
    first: Cells | None = None
    batches = [copies]
    if needs_own_scans(formula, spec.level) or isinstance(spec.implementation, int):
        batches = [[copy] for copy in copies]
    for batch in batches:
        part = table
        if spec.imputation:
            completed = table.where(table.column(spec.imputation) != 0)
            part = completed if len(batch) > 1 else one_imputation(table, spec.imputation, batch[0])
        rows = prepare_rows(part, formula, spec, notes)
        columns = Columns(rows, formula)
        scan = scan_cells(rows, columns)
        _warn_of_dropped(rows, scan.groups, notes)
        for copy in batch:
            summary = _summary(rows, columns, scan, copy, notes)
            first = first or summary.cells
            if summary.cells is not first:
                _require_same_trial(first, summary.cells, copies[0], copy)
            yield summary


def _require_same_trial(first: Cells, other: Cells, first_number: Any, number: Any) -> None:
    same_grid = first.clusters.equals(other.clusters) and first.periods.equals(other.periods)
    if not same_grid or not all(
        np.array_equal(getattr(first, name), getattr(other, name)) for name in ("present", "treated", "implementation")
    ):
        raise DataError(
            f"Imputations {listing([first_number, number])} differ in their clusters, periods or treatment. "
            "Each must be a completed copy of the same trial."
        )


def _warn_of_dropped(rows: Rows, groups: pl.DataFrame, notes: Notes) -> None:
    if dropped := int(groups["rows"].filter(groups["state"] == State.INCOMPLETE).sum()):
        remedy = (
            "They are still missing after imputation; impute those columns too."
            if rows.spec.imputation
            else "If they are not missing completely at random, use lcrt_std.impute (--impute)."
        )
        notes.warn(
            f"Dropped {dropped:,} of {plural(int(groups['rows'].sum()), 'row')} with a missing model value "
            f"({missing_counts(rows)}). {remedy}"
        )


def _summary(rows: Rows, columns: Columns, scan: Scan, copy: Any, notes: Notes) -> Summary:
    groups, sums = scan.groups, scan.sums
    everyone = rows.frame
    if copy is not None:
        mine = ((groups["copy"] == copy) | (groups["copy"] == SHARED)).to_numpy()
        groups, sums = groups.filter(mine), sums[mine]
        everyone = everyone.filter((nw.col("copy") == copy) | (nw.col("copy") == SHARED))
    cells, used, cell, totals = _grid(rows, groups, sums, scan.outcome.centre, len(scan.features) + 1, notes)

    count = len(scan.features) + 1
    if len(totals) * count**2 > limits.ARRAY_ENTRIES:
        raise too_many_moments(len(totals), count)
    people = totals[:, :1]
    means = ratio(totals[:, : count + 1], people)
    end = count + 1 + len(scan.pairs)
    scatter = symmetric(totals[:, count + 1 : end], scan.pairs, count)
    scatter -= people[:, :, None] * means[:, 1:, None] * means[:, None, 1:]

    atoms = _CellAtoms(rows, columns, cells, used, cell)
    layout = columns.layout()
    if 2 * len(totals) * len(layout.slots) > limits.ARRAY_ENTRIES:
        raise LimitError(
            f"{len(totals):,} cells by {len(layout.names):,} model columns is over the limit of "
            f"{limits.ARRAY_ENTRIES // 2:,} entries. Use fewer columns, such as a constant treatment effect."
        )
    loading = np.ones((len(layout.slots) + 1, 2, len(totals)))
    for slot, (product, _) in enumerate(layout.slots):
        loading[slot] = atoms.product(product)
    feature_index = {product: k for k, product in enumerate([(), *scan.features])}
    mix = np.zeros((len(layout.slots) + 1, len(layout.names) + 2))
    mix[:-1, :-1] = layout.mix
    mix[0, -1], mix[-1, -1] = scan.outcome.centre, 1.0

    slopes: dict[Any, Array | None] = {}
    for node in (slope for term in columns.formula.random for slope in term.slopes):
        column = columns.slope(node)
        slopes[node] = None if column is None else sum(w * atoms.product(p) for p, w in column.items())  # type: ignore[assignment]

    spec = rows.spec
    carried = [*CELL, "y", *(["subject"] if spec.subject else []), *(["omega"] if spec.weights else [])]
    size = nw.col("size") if spec.trials else constant(1)
    view_columns = {name: nw.col(name) for name in carried} | {"size": size} | scan.values
    is_used = nw.col("state") < int(State.INCOMPLETE)
    return Summary(
        cells=cells,
        names=layout.names,
        uses_treatment=layout.uses_treatment,
        uses_covariates=layout.uses_covariates,
        loading=np.ascontiguousarray(loading.transpose(1, 2, 0)),
        feature=np.array([*(feature_index[product] for _, product in layout.slots), count]),
        mix=mix,
        means=means,
        scatter=scatter,
        weight=totals[:, end] if spec.weights else None,
        weighted_means=ratio(totals[:, end:], totals[:, end : end + 1]) if spec.weights else None,
        slopes=slopes,
        view=RowView(rows.table.backend, everyone, is_used, view_columns, scan.patterns_per_cell),
        coding=rows.coding,
        imputation=copy,
    )


def _grid(
    rows: Rows, groups: pl.DataFrame, sums: Array, centre: float, outcome: int, notes: Notes
) -> tuple[Cells, pl.DataFrame, Array, Array]:
    """The grid, the groups used, the cell of each, and their sums by cell."""
    is_used = (groups["state"] < State.INCOMPLETE).to_numpy()
    clusters = groups["cluster"].filter(is_used).unique().sort()
    if clusters.is_empty():
        raise DataError("One imputation has no complete rows. Check the column that numbers them.")
    known = groups["cluster"].is_in(clusters.implode()).to_numpy()
    if not known.all():
        lost = groups["cluster"].filter(~known).unique().sort().to_list()
        notes.warn(f"Cluster(s) {listing(lost)} have no usable rows and are left out.")
        groups, sums, is_used = groups.filter(known), sums[known], is_used[known]
    ordered, order_known = rows.order(groups["period"].unique().to_list())
    periods = pl.Series(ordered, dtype=groups["period"].dtype)
    shape = (len(clusters), len(periods))
    cell = positions(groups["cluster"], clusters) * shape[1] + positions(groups["period"], periods)
    state, count = groups["state"].to_numpy(), groups["rows"].to_numpy()

    def rows_in(*states: State) -> Array:
        chosen = np.isin(state, states)
        return np.bincount(cell[chosen], count[chosen], shape[0] * shape[1]).reshape(shape)

    control = rows_in(State.CONTROL, State.FITTED_CONTROL)
    treated = rows_in(State.TREATED, State.FITTED_TREATED)
    if (clash := ((control > 0) & (treated > 0)).ravel()[cell] & is_used).any():
        refuse_mixed_cell(rows, groups.filter(clash))
    totals = np.column_stack([np.bincount(cell[is_used], x, control.size) for x in sums[is_used].T])
    people = totals[:, 0].reshape(shape)
    cells = Cells(
        clusters=clusters,
        periods=periods,
        order_known=order_known,
        rows=control + treated,
        people=people,
        outcome=ratio(totals[:, outcome].reshape(shape), people) + centre * (people > 0),
        treated=treated > 0,
        implementation=rows_in(State.FITTED_CONTROL, State.FITTED_TREATED, State.IMPLEMENTATION) > 0,
        dropped=rows_in(State.INCOMPLETE),
    )
    return cells, groups.filter(is_used), cell[is_used], totals


class _CellAtoms:
    """Values of the cell-level measures. Making it settles their levels and centres."""

    def __init__(self, rows: Rows, columns: Columns, cells: Cells, used: pl.DataFrame, cell: Array) -> None:
        self.size = cells.people.size
        self.values: dict[int, Array] = {}
        for k, measure in enumerate(columns.measures):
            if measure.varies:
                continue
            found = used[key_of(rows, measure) or f"low{k}"]
            self.values[k] = np.zeros(self.size)
            if measure.is_label:
                measure.levels = sorted_levels(rows, measure, found.unique().to_list())
                as_stored = pl.Series(measure.levels).cast(found.dtype)
                self.values[k][cell] = positions(found, as_stored)
            else:
                numbers = found.cast(pl.Float64).to_numpy()
                measure.centre = far_centre(numbers.min(), numbers.max())
                self.values[k][cell] = numbers - measure.centre

    def product(self, atoms: Product) -> Array:
        """(arm, cell)"""
        result = np.ones((2, self.size))
        for measure, level in atoms:
            if measure == ARM:
                result[1 - level] = 0
            else:
                result *= self.values[measure] if level == VALUE else self.values[measure] == level
        return result
