"""`lcrt-std run`"""

import argparse
from dataclasses import replace
from typing import Any

from lcrt_std.cli import check_command, explain_command, options
from lcrt_std.cli.job import FORMATS
from lcrt_std.errors import OptionError

EXAMPLES = ("lcrt-std run examples/plan.toml --format json", "lcrt-std run examples/plan.toml --check")


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "run", "run an analysis plan written in TOML", EXAMPLES)
    add = parser.add_argument
    add("plan", metavar="PLAN", help="a TOML file; the paths in it are relative to its folder")
    add("--data", metavar="FILE", help="read this file, URL or - in place of the plan's")
    add("--format", choices=FORMATS, help="of stdout, in place of the plan's")
    instead = parser.add_mutually_exclusive_group().add_argument
    instead("--check", action="store_true", help="validate the plan, its data and its outputs, without fitting")
    instead("--explain", action="store_true", help="show the queries and what leaves the engine, as explain does")
    add("--all", action="store_true", help=f"with --explain: {explain_command.ALL}")
    options.add_verbose(parser)
    options.add_overwrite(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lcrt_std.cli.plan import read_plan

    job = read_plan(arguments.plan, getattr(arguments, "data", None))
    overwrite = arguments.overwrite or job.outputs.overwrite
    job = replace(job, outputs=replace(job.outputs, overwrite=overwrite, **options.given(arguments, ["format"])))
    if "explain" in arguments:
        explain_command.explain(job, run_all="all" in arguments)
        return
    if "all" in arguments:
        raise OptionError("--all only applies with --explain.")
    if "check" not in arguments:
        job.run()
        return
    spec = job.check_options()
    job.check_outputs()
    job.check_characteristics(spec)
    check_command.report(job.source, spec, as_json=job.outputs.format == "json")
