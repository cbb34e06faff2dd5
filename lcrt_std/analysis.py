"""The pipeline: source, scan, working model, standardization, jackknife, pooling."""

from dataclasses import replace
from typing import Any

from lcrt_std import assemble
from lcrt_std._version import __version__
from lcrt_std.engine.cells import Cells
from lcrt_std.engine.cohort import Attendance, scan_attendance
from lcrt_std.engine.rows import column_needs, prepare_rows
from lcrt_std.engine.summarize import imputation_numbers, one_imputation, summarize
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import Formula, parse_formula
from lcrt_std.imputation.stack import Stack, as_stack
from lcrt_std.inference.comparators import comparators
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.jackknife import leave_one_out
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.models.choose import choose_model
from lcrt_std.models.support import check_supported
from lcrt_std.result import Result
from lcrt_std.sources.table import Table, open_table
from lcrt_std.spec import Spec


def analyse(data: Any, spec: Spec, custom: Any = None) -> Result:
    notes = Notes()
    formula = parse_formula(spec.formula)
    check_supported(formula, spec, custom is not None)
    stack = as_stack(data, spec, column_needs(formula, spec), notes)
    spec = stack.spec
    table = open_table(stack.data, column_needs(formula, spec), notes)
    copies = imputation_numbers(table, spec.imputation, stack.shared) if spec.imputation else [None]
    fits: list[assemble.FittedModel] = []
    estimates, attendance = [], None
    for summary in summarize(table, formula, spec, notes, copies):
        standardizer = Standardizer(summary, spec.v_cate)
        check_identified(summary.cells, standardizer.eligible, spec, notes)
        if spec.subject and not fits:
            attendance = follow_up(stack, table, copies[0], formula, summary.cells, notes)
        model = choose_model(summary, formula, spec, custom, notes)
        replicates = leave_one_out(model, standardizer, spec.scale, spec.refits)
        others = comparators(model, replicates.parameters, standardizer, spec, notes) if spec.comparators else {}
        estimates.append(assemble.estimates_of(summary.cells, standardizer, replicates.means, others, spec))
        fits.append(assemble.fitted_model(model, replicates, notes))
    table.confirm_unchanged()
    design = assemble.design_of(summary, standardizer.eligible[-1], attendance, spec, notes)
    report = assemble.model_report(fits, summary.cells, notes)
    found = assemble.stacked(estimates, spec, notes)
    return Result(spec, design, report, found, notes.warnings, notes.remarks, table.backend.name, __version__)


def follow_up(
    stack: Stack, table: Table, first: Any, formula: Formula, cells: Cells, notes: Notes
) -> Attendance | None:
    """Attendance before any imputation; None if only the completed tables are at hand."""
    spec, imputed = stack.spec, stack.spec.imputation is not None
    if stack.original is not None:
        spec = replace(spec, imputation=None)
        table = open_table(stack.original, column_needs(formula, spec), Notes())
    elif spec.imputation:
        # Only to check that no one has two rows in a period.
        completed = prepare_rows(one_imputation(table, spec.imputation, first), formula, spec, notes)
        scan_attendance(completed, cells, Notes(), imputed)
        table = table.where(table.column(spec.imputation) == 0)
        if not table.distinct(spec.imputation, 1):
            return None
    return scan_attendance(prepare_rows(table, formula, spec, notes), cells, notes, imputed)
