"""`lcrt-std sample-size`"""

import argparse
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.simulate_command import PLAN_OPTIONS, add_trial
from lcrt_std.cli.streams import write_stdout
from lcrt_std.reporting import tables
from lcrt_std.spec import CHOICES, ESTIMANDS
from lcrt_std.studies.power import FORMULA
from lcrt_std.studies.sizing.solve import sample_size

EXAMPLES = (
    "lcrt-std sample-size --periods 5 --size 40 --effect 0.3 --icc 0.05 --power 0.9",
    "lcrt-std sample-size --family binomial --clusters 24 --size 20 100 --decrease",
)
ANALYSIS = ("formula", "estimand", "scale", "alpha", "power", "decrease")


def add_to(commands: Any) -> None:
    summary = "solve for whichever of --clusters, --size and --effect is left out, as CSV"
    parser = options.add_command(commands, "sample-size", summary, EXAMPLES)
    add = parser.add_argument_group("give two, or all three for their power").add_argument
    add("--clusters", type=int, metavar="N")
    add("--size", type=int, nargs="+", metavar="N", help="people in a cell, or their range")
    add("--effect", type=float, metavar="X", help="on the link scale")
    add_trial(parser.add_argument_group("the trial"))
    add = parser.add_argument_group("its analysis").add_argument
    add("--formula", help=f"the working model (default: '{FORMULA}')")
    add("--estimand", choices=ESTIMANDS, help="(default: h-iATE)")
    add("--scale", choices=CHOICES["scale"], help="as for fit")
    add("--alpha", type=float, help="the two-sided level (default: 0.05)")
    add("--power", type=float, help="the power to reach (default: 0.8)")
    add("--decrease", action="store_true", help="solve for a negative effect")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    write_stdout(tables.csv_text(sample_size(**options.given(arguments, (*PLAN_OPTIONS, *ANALYSIS)))))
