"""`lcrt-std simulate`"""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any

import polars as pl

from lcrt_std.cli import options
from lcrt_std.cli.streams import write_stdout
from lcrt_std.common.atomic import atomic_path
from lcrt_std.errors import OptionError
from lcrt_std.reporting import tables
from lcrt_std.spec import CHOICES
from lcrt_std.studies.simulation.generate import simulate
from lcrt_std.studies.simulation.scenarios import DESIGNS, SCENARIOS, Plan
from lcrt_std.studies.simulation.truth import true_effects

EXAMPLES = (
    "lcrt-std simulate --design crossover --clusters 12 --periods 4 --seed 1 --output crossover.csv",
    "lcrt-std simulate --scenario C2 --truth difference",
    "lcrt-std simulate --effect 0.1 0.3 0.5 --strata 2 --treated-share 0.3 0.7 --stratum-effect 1 --truth difference",
)
PLAN_OPTIONS = tuple(field.name for field in fields(Plan))
NUMBERS = {
    "control_mean": "in the first period, for a typical person",
    "icc": "within a period",
    "cluster_autocorrelation": "the share of the ICC that lasts across periods",
    "person_correlation": "in a cohort, the lasting share of the remaining variance",
    "covariate_effect": "the slope of x1 and x2",
}
SIMULATED_NUMBERS = {
    "informative": "how much the effect grows with the cell's size",
    "dropout": "the share of outcomes made missing",
    "stratum_effect": "how far the last stratum lies above the first",
}


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "simulate", "generate a trial, as CSV on stdout or in a file", EXAMPLES)
    add_plan(parser)
    parser.add_argument("--truth", choices=CHOICES["scale"], help="give the true effects on this scale, not a trial")
    parser.add_argument("--exposure", type=int, metavar="N", help="with --truth, give them at this exposure time")
    parser.add_argument("--output", "-o", metavar="FILE", help=".csv or .parquet")
    options.add_overwrite(parser)
    parser.set_defaults(run=run)


def add_plan(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the simulated trial")
    add = group.add_argument
    add("--scenario", choices=SCENARIOS, help="one of the paper's, as printed or as inferred from its tables")
    add("--clusters", type=int, metavar="N", help=f"(default: {Plan.clusters})")
    add("--size", type=int, nargs="+", metavar="N", help="people in a cell, or their range (default: 20 100)")
    effect = f"on the link scale, or at each exposure time from 1 on (default: {Plan.effect[0]})"
    add("--effect", type=float, nargs="+", metavar="X", help=effect)
    add_trial(group)
    add("--strata", type=options.count_or_name, metavar="N|pairs", help="randomize within so many strata, or in pairs")
    _add_numbers(group, SIMULATED_NUMBERS)
    add("--seed", type=int, help="makes the result repeatable")


def add_trial(group: Any) -> None:
    """The flags that mean the same to `sample-size`."""
    add = group.add_argument
    add("--design", choices=DESIGNS, help=f"(default: {Plan.design})")
    add("--family", choices=CHOICES["family"], help=f"(default: {Plan.family})")
    add("--periods", type=int, metavar="N", help=f"(default: {Plan.periods})")
    add("--cohort", action="store_true", help="follow the same people")
    add("--implementation", type=int, metavar="N", help="periods after a switch with half the effect")
    share = "of the clusters, or of each stratum's, that is treated or treated early (default: 0.5)"
    add("--treated-share", type=float, nargs="+", metavar="X", help=share)
    _add_numbers(group, NUMBERS)


def _add_numbers(group: Any, meanings: dict[str, str]) -> None:
    for name, meaning in meanings.items():
        default = "" if getattr(Plan, name) is None else f" (default: {getattr(Plan, name)})"
        group.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning + default)


def run(arguments: argparse.Namespace) -> None:
    plan = options.given(arguments, PLAN_OPTIONS)
    if "truth" in arguments:
        truth = true_effects(scale=arguments.truth, **plan, **options.given(arguments, ["exposure"]))
        table = pl.DataFrame({"estimand": list(truth), "true_effect": list(truth.values())})
    elif "exposure" in arguments:
        raise OptionError("--exposure chooses among the true effects, so it needs --truth.")
    else:
        table = simulate(**plan, **options.given(arguments, ["seed"]))
    if "output" not in arguments:
        write_stdout(tables.csv_text(table))
        return
    form = Path(arguments.output).suffix.lower().removeprefix(".")
    if form not in ("csv", "parquet"):
        raise OptionError(f"Cannot tell the format of {arguments.output!r}. End its name in .csv or .parquet.")
    with atomic_path(arguments.output, arguments.overwrite) as path:
        tables.write_content(table, form, path)
