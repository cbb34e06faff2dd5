"""`lcrt-std check`: every stage of an analysis that comes before the working model."""

import argparse
from dataclasses import replace
from itertools import chain
from typing import Any, cast

from lcrt_std.cli import options
from lcrt_std.cli.fit_command import FIT_OPTIONS, add_analysis
from lcrt_std.cli.streams import write_stdout
from lcrt_std.errors import Notes, pass_on
from lcrt_std.pipeline import assemble
from lcrt_std.pipeline.summaries import with_inherited_options
from lcrt_std.pipeline.trial import Trial, for_each_subgroup, open_trial
from lcrt_std.reporting import wording
from lcrt_std.reporting.summary import facts_text, printable
from lcrt_std.results.findings import Findings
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
    data, given = with_inherited_options(options.source_of(arguments), options.given(arguments, FIT_OPTIONS))
    report(data, Spec.from_options(arguments.formula, given), as_json=arguments.format == "json")


def _check_means(trial: Trial) -> None:
    """Refuses a ratio of means that are out of range."""
    for data_set in chain([trial.data_sets.first], trial.data_sets.others):
        standardizer = trial.standardizer.for_imputation(data_set.matrix)
        assemble.estimates_of(data_set.matrix.cells, standardizer, standardizer.unadjusted.means, {}, trial.spec)


def report(data: Any, spec: Spec, as_json: bool) -> None:
    """Print the design. No estimate is shown, so a trial can be checked while it is blinded."""
    notes = Notes()
    trial = open_trial(data, spec, notes)
    _check_means(trial)
    for_each_subgroup(trial, lambda part, _: _check_means(part), notes)
    trial.data_sets.confirm_unchanged()
    design = assemble.design_of(trial.data_sets, notes)
    pass_on(notes.warnings)
    if as_json:
        from lcrt_std.results import storage

        document = {"design": storage.design_overview(design), "warnings": notes.warnings, "notes": notes.remarks}
        write_stdout(storage.json_text(document))
        return
    unfitted = Findings(replace(spec, imputation=None), design, cast(Any, None), cast(Any, None))
    facts = [*wording.design_facts(unfitted), *(("Note", remark) for remark in notes.remarks)]
    write_stdout(printable(f"{facts_text(facts)}\n\nThe table can be analysed. No model was fitted.\n"))
