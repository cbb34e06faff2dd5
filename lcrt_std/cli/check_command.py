"""`lcrt-std check`: every stage of an analysis that comes before the working model."""

import argparse
from dataclasses import replace
from typing import Any, cast

from lcrt_std import assemble
from lcrt_std.analysis import follow_up
from lcrt_std.api import pass_on
from lcrt_std.cli import options
from lcrt_std.cli.fit_command import FIT_OPTIONS, add_analysis
from lcrt_std.cli.streams import write_stdout
from lcrt_std.engine.rows import column_needs
from lcrt_std.engine.summarize import imputation_numbers, summarize
from lcrt_std.errors import Notes
from lcrt_std.findings import Design, Findings
from lcrt_std.formula.terms import parse_formula
from lcrt_std.imputation.stack import as_stack
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.models.support import check_supported
from lcrt_std.reporting import wording
from lcrt_std.reporting.summary import facts_text, printable
from lcrt_std.sources.table import open_table
from lcrt_std.spec import Spec

EXAMPLES = (
    "lcrt-std check examples/trial.csv --formula 'y ~ trt + x1 + x2'",
    "lcrt-std check examples/cohort.csv --formula 'y ~ trt' --subject subject --format json",
)


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "check", "validate a table and show its design, without fitting", EXAMPLES)
    add_analysis(parser)
    parser.add_argument("--format", choices=("text", "json"), default="text", help="of stdout (default: text)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    spec = Spec.from_options(arguments.formula, options.given(arguments, FIT_OPTIONS))
    report(options.source_of(arguments), spec, as_json=arguments.format == "json")


def report(data: Any, spec: Spec, as_json: bool) -> None:
    """Print the design. No estimate is shown, so a trial can be checked while it is blinded."""
    notes = Notes()
    design = _validate(data, spec, notes)
    pass_on(notes.warnings)
    if as_json:
        from lcrt_std.reporting import storage

        document = {"design": storage.design_overview(design), "warnings": notes.warnings, "notes": notes.remarks}
        write_stdout(storage.json_text(document))
        return
    unfitted = Findings(replace(spec, imputation=None), design, cast(Any, None), cast(Any, None))
    facts = [*wording.design_facts(unfitted), *(("Note", remark) for remark in notes.remarks)]
    write_stdout(printable(f"{facts_text(facts)}\n\nThe table can be analysed. No model was fitted.\n"))


def _validate(data: Any, spec: Spec, notes: Notes) -> Design:
    formula = parse_formula(spec.formula)
    check_supported(formula, spec, False)
    stack = as_stack(data, spec, column_needs(formula, spec), notes)
    spec = stack.spec
    table = open_table(stack.data, column_needs(formula, spec), notes)
    copies = imputation_numbers(table, spec.imputation, stack.shared) if spec.imputation else [None]
    attendance = None
    for at, summary in enumerate(summarize(table, formula, spec, notes, copies)):
        standardizer = Standardizer(summary, spec.v_cate)
        check_identified(summary.cells, standardizer.eligible, spec, notes)
        if spec.subject and at == 0:
            attendance = follow_up(stack, table, copies[0], formula, summary.cells, notes)
        # Refuses a ratio of means that are out of range.
        assemble.estimates_of(summary.cells, standardizer, standardizer.unadjusted.means, {}, spec)
    table.confirm_unchanged()
    return assemble.design_of(summary, standardizer.eligible[-1], attendance, spec, notes)
