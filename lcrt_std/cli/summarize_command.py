"""`lcrt-std summarize`"""

import argparse
from typing import Any

from lcrt_std.cli import options
from lcrt_std.cli.fit_command import FIT_OPTIONS, add_analysis
from lcrt_std.cli.streams import write_stdout
from lcrt_std.common.atomic import check_writable
from lcrt_std.errors import DataError, OptionError, OutputError
from lcrt_std.pipeline.summaries import as_summary, total_of
from lcrt_std.pipeline.summarize import summarize
from lcrt_std.reporting.summary import printable
from lcrt_std.sources.formats.folders import reads
from lcrt_std.spec import require_count
from lcrt_std.summaries.summary import Summary

EXAMPLES = (
    "lcrt-std summarize examples/trial.csv --formula 'y ~ factor(period) + trt + x2' --where 'period < 3' \\\n"
    "      -o early.parquet",
    "lcrt-std summarize examples/trial.csv --formula 'y ~ factor(period) + trt + x2' --where 'period > 2' \\\n"
    "      --add early.parquet -o total.parquet",
    "lcrt-std fit total.parquet --formula 'y ~ factor(period) + trt + x2'",
)


def add_to(commands: Any) -> None:
    parser = options.add_command(commands, "summarize", "reduce some rows to sums that add up, for fit", EXAMPLES)
    add_analysis(parser)
    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--output", "-o", required=True, metavar="FILE", help="the .parquet file to write")
    add("--add", action="append", default=[], metavar="FILE", help="summaries to add to this one; repeatable")
    add("--name", help="tells this part from others, so that it cannot be added twice")
    add("--min-cell-size", type=int, default=1, metavar="N", help="write nothing if a cell holds fewer people")
    options.add_overwrite(output)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    if not arguments.output.lower().endswith(".parquet"):
        raise OptionError(f"--output {arguments.output!r} must end in .parquet, the format summaries are saved in.")
    require_count("--min-cell-size", arguments.min_cell_size, 1)
    target = check_writable(arguments.output, arguments.overwrite)
    if reads(arguments.file, target):
        raise OutputError(f"{target} is the input. Choose another name for the output.")
    earlier = [_stored(path) for path in arguments.add]
    part = summarize(
        options.source_of(arguments), arguments.formula, **options.given(arguments, (*FIT_OPTIONS, "name"))
    )
    total = total_of([*earlier, part])
    total.save(target, arguments.overwrite, min_cell_size=arguments.min_cell_size)
    write_stdout(printable(f"{total}\n"))


def _stored(path: str) -> Summary:
    if (summary := as_summary(path)) is None:
        raise DataError(f"--add {path!r} matches no summary. Give a file that lcrt-std summarize wrote.")
    return summary
