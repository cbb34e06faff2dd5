"""`lcrt-std permute`"""

import argparse
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.fit_command import FIT_OPTIONS, add_analysis
from lcrt_std.cli.streams import write_stdout
from lcrt_std.reporting import tables
from lcrt_std.studies.randomization import randomization_test

EXAMPLES = ("lcrt-std permute examples/trial.csv --formula 'y ~ factor(period) + trt + x2' --permutations 99 --seed 1",)
PERMUTING = ("permutations", "seed", "interval", "allocations", "weighted")


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "permute", "run a randomization test, as CSV", EXAMPLES)
    add_analysis(parser)
    add = parser.add_argument_group("allocations").add_argument
    add("--allocations", metavar="FILE", help="those that were allowed: a row for each, and a column for each cluster")
    add("--weighted", action="store_true", help="with --strata, weight cells by their chances as fit does")
    add("--interval", action="store_true", help="add the constant effects that the test does not reject")
    add("--permutations", type=int, metavar="N", help="how many to draw; all are used if no more (default: 999)")
    add("--seed", type=int, help="makes the draws repeatable")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    chosen = options.given(arguments, (*FIT_OPTIONS, *PERMUTING))
    write_stdout(tables.csv_text(randomization_test(options.source_of(arguments), arguments.formula, **chosen)))
