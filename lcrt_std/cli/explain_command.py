"""`lcrt-std explain`: the queries of an analysis, and what each brings out of the engine."""

import argparse
import textwrap
from dataclasses import replace
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.fit_command import FIT_OPTIONS, add_analysis
from lcrt_std.cli.job import Job, Outputs
from lcrt_std.cli.streams import write_stdout
from lcrt_std.errors import OptionError, plural
from lcrt_std.formula.terms import parse_formula
from lcrt_std.reporting.summary import facts_text, printable
from lcrt_std.sources.engines.scan_log import Scan, observed
from lcrt_std.spec import Spec
from lcrt_std.summaries.support import has_person_effect

EXAMPLES = (
    "lcrt-std explain examples/trial.csv --formula 'y ~ factor(period) + trt + x2' --engine duckdb",
    "lcrt-std explain examples/cohort.csv --formula 'y ~ factor(period) + trt' --subject subject --all",
    "lcrt-std run examples/plan.toml --explain",
)
ALL = "run every query, to show them all; no estimate is shown and nothing is written"


class _Stop(BaseException):
    """Not an Exception, which the readers would report as a failure of the engine."""


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "explain", "show the queries, and what leaves the engine", EXAMPLES)
    add_analysis(parser)
    imputing = parser.add_argument_group("missing values")
    imputing.add_argument("--impute", type=int, metavar="M", help="impute M times")
    options.add_imputing(imputing)
    parser.add_argument("--all", action="store_true", help=ALL)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    imputing = options.given(arguments, options.IMPUTING)
    if imputing and "impute" not in arguments:
        raise OptionError(f"--{next(iter(imputing))} only applies with --impute M, such as --impute 20.")
    job = Job(options.source_of(arguments), arguments.formula, options.given(arguments, FIT_OPTIONS))
    job = replace(job, imputing={"m": arguments.impute, **imputing}) if "impute" in arguments else job
    explain(job, run_all="all" in arguments)


def explain(job: Job, run_all: bool) -> None:
    """Runs the job itself, so that what is shown cannot differ from what it would do."""
    scans: list[Scan] = []

    def observe(scan: Scan) -> None:
        scans.append(scan)
        if not run_all and not scan.purpose.prepares:
            raise _Stop

    ending = ""
    try:
        with observed(observe):
            replace(job, outputs=Outputs()).result()
        ending = f"The analysis takes {plural(len(scans), 'query', 'queries')}. No estimate is shown."
    except _Stop:
        later = [textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in _later(job)]
        ending = "\n".join(["Later queries depend on that one's answer. --all runs and shows them. Expect:", *later])
    finally:
        # After an error too, since the last query is then the one to look at.
        shown = [_described(number, scan) for number, scan in enumerate(scans, 1)]
        write_stdout(printable("\n\n".join(filter(None, [*shown, ending]))) + "\n" * bool(shown or ending))


def _described(number: int, scan: Scan) -> str:
    facts = [("Engine", scan.engine), ("Brings", scan.purpose.brings), ("Ran", scan.outcome or "no")]
    query = textwrap.indent(scan.query.expandtabs(2), "    ")
    return f"Query {number}: {scan.purpose.name}\n{facts_text(facts)}\n\n{query}"


def _later(job: Job) -> list[str]:
    spec = Spec.from_options(job.formula, job.options)
    if job.imputing is not None and job.imputing.get("imputer") != "summaries":
        return ["Nothing more from the source but its checksum, since every row is then in memory."]
    is_linear = spec.distribution.is_linear or spec.level == "cell"
    by_person = job.imputing is not None or has_person_effect(parse_formula(job.formula), spec)
    expected = [
        "The main scan again, if a column that is constant within cells in the first rows varies later.",
        "A count of the missing values in each column, if any row is dropped.",
        "A checksum of a live source, if it was scanned more than once.",
    ]
    if spec.subject:
        expected.append("Counts of people by cluster and attendance pattern, with their lowest and highest numeric id.")
    if is_linear and by_person:
        expected.append("Sums and products for each cluster and attendance pattern.")
    elif by_person:
        expected.append("Each distinct history of covariates and outcomes, which may be ONE ROW A PERSON.")
    elif not is_linear and spec.aggregates_only:
        expected.append("Further sums for each cell, if a covariate varies within cells.")
    elif not is_linear:
        expected.append(
            "If a covariate varies within cells, either further sums for each cell, or each cell's distinct "
            "covariates with their outcome totals, which may be ONE ROW A PERSON. --aggregates-only rules that out."
        )
    if job.characteristics:
        expected.append("The levels or a mean of each further characteristic, and then their sums for each cell.")
    if spec.subgroup:
        expected.append("Each subgroup's name and count, and then the same queries for each subgroup.")
    return expected
