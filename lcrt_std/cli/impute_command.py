"""`lcrt-std impute`"""

import argparse
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.streams import write_stdout
from lcrt_std.common.atomic import check_writable
from lcrt_std.errors import OptionError, OutputError
from lcrt_std.reporting.summary import printable
from lcrt_std.sources.formats.folders import reads

EXAMPLES = (
    "lcrt-std impute examples/cohort.csv --formula 'y ~ factor(period) + trt + x1 + x2' --subject subject \\\n"
    "      --m 20 --seed 1 --output imputed.parquet",
    "lcrt-std fit imputed.parquet --formula 'y ~ factor(period) + trt + x1 + x2' --subject subject",
)
OWN = (*options.WEIGHTING, "m", "iterations", "keep")


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "impute", "impute missing values, and save them for fit", EXAMPLES)
    options.add_weighting(options.add_columns(parser))
    options.add_reading(parser)

    imputing = parser.add_argument_group("imputation")
    add = imputing.add_argument
    add("--m", "-m", "--impute", dest="m", type=int, metavar="M", help="the number of imputations (default: 20)")
    options.add_imputing(imputing)
    add("--iterations", type=int, metavar="N", help="sweeps for each imputation (default: 5)")

    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--output", "-o", required=True, metavar="FILE", help="the .parquet file to write")
    add("--keep", type=options.comma_list, action="extend", metavar="A,B,...", help="other columns (default: all)")
    options.add_overwrite(output)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from lcrt_std.imputation.api import impute

    if not arguments.output.lower().endswith(".parquet"):
        raise OptionError(f"--output {arguments.output!r} must end in .parquet, the format imputations are saved in.")
    target = check_writable(arguments.output, arguments.overwrite)
    if reads(arguments.file, target):
        raise OutputError(f"{target} is the input. Choose another name for the output.")
    given = options.given(arguments, (*options.COLUMNS, *options.IMPUTING, *OWN))
    imputed = impute(options.source_of(arguments), arguments.formula, **given)
    imputed.save(target, arguments.overwrite)
    write_stdout(printable(f"{imputed}\n"))
