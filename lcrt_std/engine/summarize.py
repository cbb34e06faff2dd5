"""From a table to one `ModelMatrix`, or one for each imputation of it."""

from collections.abc import Iterator
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.engine.cells import Cells, ModelMatrix
from lcrt_std.engine.columns import Columns, needs_own_scans
from lcrt_std.engine.diagnose import missing_counts, refuse_missing_key
from lcrt_std.engine.reduction import SHARED, Reduction
from lcrt_std.engine.rows import Rows, State, prepare_rows
from lcrt_std.engine.scan import scan_cells
from lcrt_std.errors import DataError, Notes, listing, plural
from lcrt_std.formula.terms import Formula
from lcrt_std.sources.table import Table
from lcrt_std.spec import Spec

MOST_IMPUTATIONS = 2_000


def imputation_numbers(table: Table, column: str, shared: bool) -> list[Any]:
    table.expect_scans()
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


def summarize(table: Table, formula: Formula, spec: Spec, notes: Notes, copies: list[Any]) -> Iterator[ModelMatrix]:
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
        reduction = Reduction(rows, columns, scan, notes)
        for copy in batch:
            matrix = reduction.matrix(copy)
            first = first or matrix.cells
            if matrix.cells is not first:
                _require_same_trial(first, matrix.cells, copies[0], copy)
            yield matrix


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
