"""`lcrt-std fit`"""

import argparse
from dataclasses import fields
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.job import FORMATS, Job, Outputs
from lcrt_std.errors import OptionError
from lcrt_std.reporting.tables import CONTENTS
from lcrt_std.spec import CHOICES, ESTIMANDS, WEIGHTED_ESTIMAND, Spec

EXAMPLES = (
    "lcrt-std fit examples/trial.csv --formula 'y ~ factor(period) + trt + x1 + x2'",
    "lcrt-std fit examples/trial.csv --formula 'y ~ factor(period) + trt + (1|cluster)' --format json",
    "lcrt-std fit examples/trial.csv --derive 'high=y > 2' --formula 'high ~ factor(period) + trt + x2' \\\n"
    "      --family binomial --scale log_odds_ratio --exponentiate --output odds.parquet",
)
FIT_OPTIONS = tuple(field.name for field in fields(Spec) if field.name != "formula")


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "fit", "estimate the treatment effects", EXAMPLES)
    add_analysis(parser)

    imputing = parser.add_argument_group("missing values")
    imputing.add_argument("--impute", type=int, metavar="M", help="impute M times, and pool the results")
    options.add_imputing(imputing)
    imputing.add_argument("--iterations", type=int, metavar="N", help="sweeps over the incomplete variables")

    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--format", choices=FORMATS, help="of stdout (default: text, or nothing with --output)")
    add("--exponentiate", action="store_true", help="give ratios, not their logs, in tables and JSON")
    add("--contrast", type=_numbers, action="append", metavar="A,B,C,D", help="a row of a contrast to test; repeatable")
    add(
        "--estimand",
        choices=(*ESTIMANDS, WEIGHTED_ESTIMAND),
        help="mark this one as pre-specified; the report opens with it",
    )
    add(
        "--characteristics",
        type=options.comma_list,
        action="extend",
        metavar="A,B,...",
        help="more columns for the baseline tables; write factor(A) for numeric codes",
    )
    add("--show", choices=CONTENTS, help="the table that CSV, Parquet and DuckDB get (default: estimates)")
    add("--output", "-o", action="append", metavar="FILE", help=".parquet, .csv, .json, .txt or .duckdb; repeatable")
    add("--output-table", metavar="NAME", help="the table to create, in a .duckdb output or the database read")
    add("--report", metavar="FILE", help="write a self-contained HTML report")
    options.add_overwrite(output)
    parser.set_defaults(run=run)


def add_analysis(parser: argparse.ArgumentParser) -> None:
    """The file, and every option of `lcrt_std.fit`."""
    group = options.add_columns(parser)
    add = group.add_argument
    add("--trials", metavar="COLUMN", help="how many people a row stands for; the outcome is their sum")
    add("--outcome-is", choices=CHOICES["outcome_is"], help="of the people in --trials (default: total)")
    add("--imputation", metavar="COLUMN", help="numbers stacked imputed data sets; 0 is the original")
    options.add_weighting(group)
    options.add_reading(parser)

    add = parser.add_argument_group("analysis").add_argument
    meanings = {
        "scale": "of the effect",
        "corstr": "a GEE's working correlation",
        "level": "fit the working model to rows or to cell means",
        "v_cate": "what has equal weight in v-cATE when cells are absent",
        "marginal": "how a generalized mixed model's mean is integrated",
        "refits": "whether the jackknife may take shortcuts",
    }
    for name, meaning in meanings.items():
        add(f"--{name.replace('_', '-')}", choices=CHOICES[name], help=f"{meaning} (default: {getattr(Spec, name)})")
    add("--reml", action=argparse.BooleanOptionalAction, help="fit a linear mixed model by REML (the default) or ML")
    add("--fit-implementation", action="store_true", help="keep implementation cells in the working model's fit")
    add("--comparators", action="store_true", help="add the estimators coef, ancova1 and ancova3")
    add("--aggregates-only", action="store_true", help="let only sums and counts leave the engine, or refuse")
    add("--confidence", type=float, metavar="LEVEL", help=f"of the intervals (default: {Spec.confidence})")


def _numbers(text: str) -> list[list[float]]:
    try:
        return [[float(number) for number in row.replace(",", " ").split()] for row in text.split(";")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 1,-1,0,0") from None


def run(arguments: argparse.Namespace) -> None:
    imputing = options.given(arguments, (*options.IMPUTING, "iterations"))
    if imputing and "impute" not in arguments:
        raise OptionError(f"--{next(iter(imputing))} only applies with --impute M, such as --impute 20.")
    outputs = Outputs(
        files=getattr(arguments, "output", []),
        table=getattr(arguments, "output_table", None),
        **options.given(arguments, ("format", "show", "exponentiate", "report", "overwrite")),
    )
    is_saved = any(file.lower().endswith(".json") for file in outputs.files)
    if "characteristics" in arguments and not (outputs.report or is_saved or outputs.show.startswith("baseline")):
        raise OptionError(
            "No output would hold --characteristics. Add --report, --show baseline or --output FILE.json."
        )
    Job(
        options.source_of(arguments),
        arguments.formula,
        options.given(arguments, FIT_OPTIONS),
        imputing={"m": arguments.impute, **imputing} if "impute" in arguments else None,
        contrast=[row for rows in getattr(arguments, "contrast", []) for row in rows] or None,
        estimand=getattr(arguments, "estimand", None),
        outputs=outputs,
        characteristics=getattr(arguments, "characteristics", ()),
    ).run()
