"""The pipeline: source, scan, working model, standardization, jackknife, pooling."""

from typing import Any

from lcrt_std import assemble
from lcrt_std._version import __version__
from lcrt_std.engine.rows import column_needs
from lcrt_std.engine.summarize import imputation_numbers, summarize
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import parse_formula
from lcrt_std.imputation.stack import as_stack
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.jackknife import leave_one_out
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.models.choose import choose_model
from lcrt_std.result import Result
from lcrt_std.sources.table import open_table
from lcrt_std.spec import Spec


def analyse(data: Any, spec: Spec, custom: Any = None) -> Result:
    notes = Notes()
    formula = parse_formula(spec.formula)
    stack = as_stack(data, spec, column_needs(formula, spec), notes)
    spec = stack.spec
    table = open_table(stack.data, column_needs(formula, spec), notes)
    copies = imputation_numbers(table, spec.imputation, stack.shared) if spec.imputation else [None]
    estimates, fits = [], []
    for summary in summarize(table, formula, spec, notes, copies):
        standardizer = Standardizer(summary, spec.v_cate)
        check_identified(summary.cells, standardizer.eligible, spec, notes)
        model = choose_model(summary, formula, spec)
        replicates = leave_one_out(model, standardizer, spec.scale, spec.refits)
        estimates.append(assemble.estimates_of(summary.cells, standardizer, replicates.means, {}, spec))
        fits.append(assemble.fitted_model(model, replicates, notes))
    design = assemble.design_of(summary, standardizer.eligible[-1], None, spec, notes)
    report = assemble.model_report(fits, summary.cells, notes)
    found = assemble.stacked(estimates, notes)
    return Result(spec, design, report, found, notes.warnings, notes.remarks, table.backend.name, __version__)
