"""The first stage: from one table to its model matrix."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from lcrt_std.engine.assembly import model_matrix
from lcrt_std.engine.cohort import Attendance, attendance_of, scan_attendance, scan_attendance_and_totals
from lcrt_std.engine.derived import with_own_scans
from lcrt_std.engine.diagnose import missing_counts, warn_of_dropped
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.planner import scan_rows
from lcrt_std.engine.row_source import EngineRows, RowSource
from lcrt_std.engine.rows import Rows, State, prepare_rows, request_of
from lcrt_std.engine.scan import Scanned
from lcrt_std.engine.view import row_view
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import Formula
from lcrt_std.pipeline.subgroups import subgroup_tables
from lcrt_std.results.findings import ImputationModel
from lcrt_std.sources.engines.watch import blaming_any_change
from lcrt_std.sources.table import Table, open_table
from lcrt_std.sources.values.coding import Coding
from lcrt_std.spec import Spec
from lcrt_std.summaries.digest import Digest, digest


@dataclass(frozen=True)
class DataSet:
    matrix: ModelMatrix
    rows: RowSource
    digest: Digest


@dataclass(frozen=True)
class DataSets:
    """A trial's one data set, or its imputations. The `others` are made one at a time, and can be read only once."""

    spec: Spec
    engine: str
    codings: dict[str, Coding]
    attendance: Attendance | None
    first: DataSet
    # To be called after the last scan of any of them.
    confirm_unchanged: Callable[[], None]
    others: Iterable[DataSet] = ()
    count: int = 1
    imputation_model: ImputationModel | None = None
    # Each scans one subgroup's rows, when it is called with the options and the notes of that analysis.
    subgroups: Mapping[str, Callable[[Spec, Notes], "DataSets"]] = field(default_factory=dict)


def from_table(data: Any, formula: Formula, spec: Spec, needs_rows: bool, notes: Notes) -> DataSets:
    """`needs_rows` says that the working model will read every row."""
    table = open_table(data, request_of(formula, spec), notes, keeps_nan=True)
    with blaming_any_change(table.confirm_unchanged):
        whole, parts = _scanned(table, formula, needs_rows, spec, notes), subgroup_tables(table, spec, notes)
    return replace(
        whole, subgroups={name: partial(_scanned, rows, formula, needs_rows) for name, rows in parts.items()}
    )


def _scanned(table: Table, formula: Formula, needs_rows: bool, spec: Spec, notes: Notes) -> DataSets:
    if needs_rows:
        table.expect_scans()
    rows, variables = with_own_scans(prepare_rows(table, formula, spec, notes))
    scanned = scan_rows(rows, variables)
    note_dropped_rows(rows, scanned, notes)
    moments = scanned.moments()
    matrix = model_matrix(moments, variables, notes)
    view, attendance, totals = row_view(scanned, rows, matrix.features), None, None
    if spec.subject:
        all_used, cells, counts = moments.unused.is_empty(), matrix.cells, scanned.compiled_groups
        if not needs_rows and _has_person_intercept(formula, spec):
            patterns, totals = scan_attendance_and_totals(view, matrix, all_used, counts)
        else:
            patterns = scan_attendance(rows, cells, all_used, counts)
        attendance = attendance_of(patterns, matrix.cells, moments.unused, spec, notes)
    if needs_rows:
        table.expect_scans()
    first = DataSet(matrix, EngineRows(view, matrix, totals), digest(moments))
    return DataSets(spec, table.backend.name, rows.codings, attendance, first, table.confirm_unchanged)


def _has_person_intercept(formula: Formula, spec: Spec) -> bool:
    """In a linear model, and no other effect of the person."""
    of_person = [term for term in formula.random if spec.subject in term.group]
    return spec.distribution.is_linear and bool(of_person) and all(term.time is None for term in of_person)


def note_dropped_rows(rows: Rows, scanned: Scanned, notes: Notes) -> None:
    counts, state = (scanned.groups[name].to_numpy() for name in ("rows", "state"))
    if dropped := int(counts[state == State.INCOMPLETE].sum()):
        warn_of_dropped(dropped, int(counts.sum()), missing_counts(rows), rows.spec, notes)
