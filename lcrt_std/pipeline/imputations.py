"""The first stage for imputed data: from a stack of imputations to a model matrix for each."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.engine.assembly import model_matrix
from lcrt_std.engine.cells import Cells
from lcrt_std.engine.cohort import Attendance, attendance_of, scan_attendance
from lcrt_std.engine.derived import needs_own_scans, variables_of, with_own_scans
from lcrt_std.engine.diagnose import refuse_missing_key
from lcrt_std.engine.planner import scan_rows
from lcrt_std.engine.row_source import EngineRows
from lcrt_std.engine.rows import Rows, State, prepare_rows, request_of
from lcrt_std.engine.scan import Scanned
from lcrt_std.engine.view import row_view
from lcrt_std.errors import DataError, Notes, listing
from lcrt_std.formula.terms import Formula
from lcrt_std.imputation.sums.completed import ImputedSums
from lcrt_std.pipeline.data_sets import DataSet, DataSets, note_dropped_rows
from lcrt_std.pipeline.imputed_sums import from_imputed_sums
from lcrt_std.pipeline.stack import SHARED, Stack, as_stack, opened_imputations
from lcrt_std.pipeline.subgroups import subgroup_tables
from lcrt_std.sources.engines.backends import distinct_rows
from lcrt_std.sources.engines.watch import blaming_any_change
from lcrt_std.sources.table import Table, open_table
from lcrt_std.spec import Spec
from lcrt_std.summaries.digest import digest


def from_imputations(data: Any, formula: Formula, spec: Spec, is_custom: bool, notes: Notes) -> DataSets:
    data = opened_imputations(data)
    if isinstance(data, ImputedSums):
        return from_imputed_sums(data, formula, spec, is_custom, notes)
    stack = as_stack(data, spec, request_of(formula, spec), notes)
    spec, column = stack.spec, str(stack.spec.imputation)
    table = open_table(stack.data, request_of(formula, spec), notes)
    with blaming_any_change(table.confirm_unchanged):
        numbers = _imputation_numbers(table, column, stack.shared)
        whole = _scanned(stack, table, formula, numbers, spec, notes)
        parts = subgroup_tables(table, spec, notes, _is_in(table.column(column), numbers[0]))
    return replace(
        whole, subgroups={name: partial(_scanned, None, part, formula, numbers) for name, part in parts.items()}
    )


def _scanned(
    stack: Stack | None, table: Table, formula: Formula, numbers: list[Any], spec: Spec, notes: Notes
) -> DataSets:
    """A subgroup has no `stack`, since attendance and the imputation model are reported for the whole trial."""
    scanned = _data_sets(table, formula, spec, numbers, notes)
    first, rows, unused = next(scanned)
    attendance, model = None, None if stack is None else stack.model
    if stack and spec.subject:
        attendance = _attendance(stack, table, rows, numbers[0], first.matrix.cells, unused, notes)
    others = (_of_same_trial(first, other, numbers[0], k) for k, (other, _, _) in zip(numbers[1:], scanned))
    engine = table.backend.name
    return DataSets(spec, engine, rows.codings, attendance, first, table.confirm_unchanged, others, len(numbers), model)


def _imputation_numbers(table: Table, column: str, shared: bool) -> list[Any]:
    table.expect_scans()
    distinct = distinct_rows(table.frame.select(copy=table.column(column))).head(limits.IMPUTATIONS + 2)
    values = table.backend.collect(distinct)["copy"]
    if values.null_count():
        nulls = table.frame.filter(table.column(column).is_null()).select(nw.len())
        refuse_missing_key(column, "number of its imputation", table.backend.collect(nulls).item())
    numbers = [n for n in values.sort().to_list() if n != 0 and not (shared and n == SHARED)]
    if len(numbers) > limits.IMPUTATIONS or any(n < 0 or n % 1 for n in numbers) or len(numbers) < 2:
        raise DataError(
            f"Column {column!r} must number from 2 to {limits.IMPUTATIONS:,} imputations as 1, 2, ..., with 0 for "
            f"the original, but holds {listing(values.sort().to_list()) or 'nothing'}."
        )
    return numbers


def _is_in(copy: nw.Expr, number: Any) -> nw.Expr:
    return (copy == number) | (copy == SHARED)


def _data_sets(
    table: Table, formula: Formula, spec: Spec, numbers: list[Any], notes: Notes
) -> Iterator[tuple[DataSet, Rows, pl.DataFrame]]:
    """Each imputation, with the rows it was scanned from and its unused ones. One scan covers all, if it can."""
    copy = table.column(str(spec.imputation))
    completed = prepare_rows(table.where(copy != 0), formula, spec, notes)
    is_one_scan = not needs_own_scans(variables_of(completed)) and not isinstance(spec.implementation, int)
    for batch in [numbers] if is_one_scan else [[number] for number in numbers]:
        rows = completed if is_one_scan else prepare_rows(table.where(_is_in(copy, batch[0])), formula, spec, notes)
        rows, variables = with_own_scans(rows)
        scanned = scan_rows(rows, variables)
        copies = scanned.groups["copy"].to_numpy()
        _note_dropped_rows(rows, scanned, batch, notes)
        shared = scanned.moments(copies == SHARED)
        for number in batch:
            moments = shared + scanned.moments(copies == number)
            if moments.cells.is_empty():
                raise DataError(f"Imputation {listing([number])} has no complete row. Each must be a completed copy.")
            matrix = model_matrix(moments, variables, notes)
            view = row_view(scanned, rows, matrix.features).where(_is_in(nw.col("copy"), number))
            yield DataSet(matrix, EngineRows(view, matrix), digest(moments)), rows, moments.unused


def _note_dropped_rows(rows: Rows, scanned: Scanned, numbers: list[Any], notes: Notes) -> None:
    """Those of one imputation, the one that loses most."""
    incomplete = scanned.groups.filter(state=State.INCOMPLETE)
    if len(incomplete):
        number = max(numbers, key=lambda number: incomplete.filter(copy=number)["rows"].sum())
        own = replace(scanned, groups=scanned.groups.filter((pl.col("copy") == number) | (pl.col("copy") == SHARED)))
        note_dropped_rows(replace(rows, frame=rows.frame.filter(_is_in(nw.col("copy"), number))), own, notes)


def _of_same_trial(first: DataSet, other: DataSet, first_number: Any, number: Any) -> DataSet:
    a, b = first.matrix.cells, other.matrix.cells
    same_grid = a.clusters.equals(b.clusters) and a.periods.equals(b.periods)
    if not same_grid or not all(
        np.array_equal(getattr(a, name), getattr(b, name)) for name in ("present", "treated", "implementation")
    ):
        raise DataError(
            f"Imputations {listing([first_number, number])} differ in their clusters, periods or treatment. "
            "Each must be a completed copy of the same trial."
        )
    return other


def _attendance(
    stack: Stack, table: Table, completed: Rows, number: Any, cells: Cells, unused: pl.DataFrame, notes: Notes
) -> Attendance | None:
    """Before any imputation; None if only the completed tables are at hand."""
    spec, formula = stack.spec, completed.formula
    if stack.original is not None:
        plain = replace(spec, imputation=None)
        rows = prepare_rows(open_table(stack.original, request_of(formula, plain), Notes()), formula, plain, notes)
    else:
        # Only to check that no one has two rows in a period.
        scan_attendance(replace(completed, frame=completed.frame.filter(_is_in(nw.col("copy"), number))), cells, True)
        original = table.where(table.column(str(spec.imputation)) == 0)
        if not original.distinct(str(spec.imputation), 1):
            return None
        rows = prepare_rows(original, formula, spec, notes)
    return attendance_of(scan_attendance(rows, cells, all_used=False), cells, unused, spec, notes)
