"""`lcrt-std power`"""

import argparse
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.simulate_command import PLAN_OPTIONS, add_plan
from lcrt_std.cli.streams import write_stdout
from lcrt_std.reporting import tables
from lcrt_std.spec import CHOICES, ESTIMANDS
from lcrt_std.studies.power import FORMULA, power

EXAMPLES = ("lcrt-std power --clusters 12 --periods 4 --size 20 --effect 0.4 --estimand h-iATE --simulations 20",)
ANALYSIS = ("formula", "estimand", "scale", "corstr", "level", "by_exposure", "alpha", "simulations", "seed")


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "power", "estimate a planned trial's power by simulation, as CSV", EXAMPLES)
    add_plan(parser)
    add = parser.add_argument_group("its analysis").add_argument
    add("--formula", help=f"the working model (default: '{FORMULA}')")
    add("--estimand", choices=ESTIMANDS, help="(default: all four)")
    for name in ("scale", "corstr", "level"):
        add(f"--{name}", choices=CHOICES[name], help="as for fit")
    add("--by-exposure", action="store_true", help="add each exposure time, and their average")
    add("--alpha", type=float, help="the two-sided level (default: 0.05)")
    add("--simulations", type=int, metavar="N", help="(default: 500)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    write_stdout(tables.csv_text(power(**options.given(arguments, (*PLAN_OPTIONS, *ANALYSIS)))))
