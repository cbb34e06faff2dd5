"""Flags that several commands share.

A flag that was not given is absent from the parsed arguments, so every default lives in the library alone.
"""

import argparse
from collections.abc import Iterable
from typing import Any

from lcrt_std.errors import OptionError
from lcrt_std.sources.files import Source, read
from lcrt_std.sources.formats.piped import StandardInput
from lcrt_std.spec import CHOICES

READING = ("sheet", "table", "query", "encoding", "separator", "decimal", "where", "engine", "wide_period")
COLUMNS = ("cluster", "period", "treatment", "subject", "family", "treated", "event", "period_order")
WEIGHTING = ("weights", "implementation", "person_time", "strata", "probability", "by_exposure", "sequence", "subgroup")
IMPUTING = ("imputer", "seed", "auxiliary", "closed", "until", "after_dropout", "jump_if")


def add_command(commands: Any, name: str, summary: str, examples: Iterable[str]) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + "\n".join(f"  {example}" for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The options among `names` that the user gave."""
    return {name: getattr(arguments, name) for name in names if hasattr(arguments, name)}


def comma_list(text: str) -> list[str]:
    """Items between commas. One that holds a comma goes in double quotes, as in a CSV file."""
    import csv

    try:
        return [item.strip() for item in next(csv.reader([text], skipinitialspace=True)) if item.strip()]
    except csv.Error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as a,b,c") from None


def count_or_name(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def path_or_stdin(text: str) -> str | StandardInput:
    return StandardInput() if text == "-" else text


def add_reading(parser: argparse.ArgumentParser) -> None:
    kinds = "a data file, a folder, a quoted glob, the URL of a database or in an object store, or - for stdin"
    parser.add_argument("file", type=path_or_stdin, metavar="FILE", help=kinds)
    add = parser.add_argument_group("reading").add_argument
    add("--sheet", type=count_or_name, help="a workbook's sheet, by name or number")
    add("--table", help="the table to read in a database or an R file")
    add("--query", metavar="SQL", help="a SELECT to run on a database")
    add("--encoding", help="of a text file, such as cp1252 (default: detected)")
    add("--separator", metavar="CHAR", help="between fields; 'tab' for a tab (default: detected)")
    add("--decimal", metavar="CHAR", help="the decimal mark, . or , (default: detected)")
    add(
        "--wide",
        action="append",
        metavar="NAME=COLUMNS",
        help="stack a column for each visit, as in 'y=y_*' or 'y=0:base,6:later'; repeatable",
    )
    add("--wide-period", metavar="NAME", help="of the period column that --wide makes (default: period)")
    add("--derive", action="append", metavar="NAME=SQL", help="add a column, as in 'trt=phase > 0'; repeatable")
    add("--where", action="append", metavar="SQL", help="keep the rows where this holds; repeatable")
    add("--engine", choices=("polars", "duckdb"), help="which engine scans the file")
    add_verbose(parser)


def add_verbose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--verbose", "-v", action="count", help="log each scan on stderr; twice, with its query")


def source_of(arguments: argparse.Namespace) -> Source:
    """The file that the flags of `add_reading` describe."""
    derive: dict[str, str] = {}
    for item in getattr(arguments, "derive", []):
        name, _, expression = (part.strip() for part in item.partition("="))
        if not name or not expression or name.endswith(("<", ">", "!")) or expression.startswith("="):
            raise OptionError(f"--derive {item!r} needs a name, = and an expression, as in 'trt=phase > 0'.")
        if name in derive:
            raise OptionError(f"--derive defines {name!r} twice. Give the second another name.")
        derive[name] = expression
    options = given(arguments, READING)
    if conditions := options.get("where"):
        options["where"] = conditions[0] if len(conditions) == 1 else " AND ".join(f"({c})" for c in conditions)
    return read(arguments.file, derive=derive, wide=_wide(getattr(arguments, "wide", [])), **options)


def _wide(items: Iterable[str]) -> dict[str, str | dict[str, str]]:
    wide: dict[str, str | dict[str, str]] = {}
    for item in items:
        name, _, columns = (part.strip() for part in item.partition("="))
        entries = [] if "*" in columns or "\n" in columns else comma_list(columns)
        pairs = [[part.strip() for part in entry.partition(":")] for entry in entries]
        if not name or not ("*" in columns or (pairs and all(map(all, pairs)))):
            raise OptionError(
                f"--wide {item!r} needs a name, = and either a pattern, as in 'y=y_*', or each period with its "
                "column, as in 'y=0:base,6:later'."
            )
        listed = {period: column for period, _, column in pairs}
        if name in wide or len(listed) < len(pairs):
            raise OptionError(f"--wide gives {name!r}, or one of its periods, twice. Give each once.")
        wide[name] = listed or columns
    return wide


def add_columns(parser: argparse.ArgumentParser) -> Any:
    """Adds the formula and the options in COLUMNS. Returns their group, for a command to add its own."""
    group = parser.add_argument_group("formula and columns")
    add = group.add_argument
    add("--formula", required=True, help="the working model as in R, such as 'y ~ factor(period) + trt + x1'")
    add("--family", choices=CHOICES["family"], help="of the outcome (default: gaussian)")
    add("--cluster", metavar="COLUMN", help="the randomized unit (default: cluster)")
    periods = group.add_mutually_exclusive_group()
    periods.add_argument("--period", metavar="COLUMN", help="the period (default: period)")
    periods.add_argument(
        "--no-period", dest="period", action="store_const", const=None, help="one period, and no column for it"
    )
    add("--treatment", metavar="COLUMN", help="1 in treated cells and 0 in the others (default: trt)")
    add("--subject", metavar="COLUMN", help="in a cohort, the person's id within the cluster")
    add("--treated", metavar="VALUE", help="the value that means treated, if treatment is not 0/1")
    add("--event", metavar="VALUE", help="the value that means an event, if a binary outcome is not 0/1")
    add("--period-order", type=comma_list, metavar="A,B,...", help="the periods, earliest first")
    return group


def add_weighting(group: Any) -> None:
    """Adds the options in WEIGHTING."""
    add = group.add_argument
    add("--weights", metavar="COLUMN", help="individual weights, which define the estimand w-ATE")
    add(
        "--implementation",
        type=count_or_name,
        metavar="COLUMN|N",
        help="a 0/1 column marking implementation cells, or how many periods from a switch are",
    )
    add("--person-time", metavar="COLUMN", help="each row's time at risk; the effects are then on rates")
    add("--strata", metavar="COLUMN", help="the strata or pairs within which clusters were randomized")
    add("--probability", metavar="COLUMN", help="in place of --strata, the chance of being treated in that period")
    add("--by-exposure", action="store_true", help="add the effect at each time since the switch")
    add("--sequence", metavar="COLUMN", help="each cluster's sequence, if absent cells hide the switch")
    add("--subgroup", metavar="COLUMN", help="repeat the analysis for each value, and compare them")


def add_imputing(group: Any) -> None:
    """Adds the options in IMPUTING."""
    add = group.add_argument
    add("--imputer", metavar="NAME", help="miceforest (the default), multilevel, or summaries")
    add("--seed", type=int, help="makes the imputations repeatable")
    add("--auxiliary", type=comma_list, action="extend", metavar="A,B,...", help="more columns to impute from")
    add("--closed", action="store_true", help="all were enrolled from the start: impute visits before a first row")
    add("--until", metavar="COLUMN", help="each person's last period alive; nothing is imputed after it")
    add("--after-dropout", metavar="RULE", help="at_random (the default) or jump_to_reference")
    add("--jump-if", metavar="COLUMN", help="a 0/1 column marking who jumps to reference (default: everyone)")


def add_overwrite(group: Any) -> None:
    group.add_argument("--overwrite", action="store_true", default=False, help="replace outputs that already exist")
