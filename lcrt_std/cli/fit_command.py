"""`lcrt-std fit`"""

import argparse
import json
from typing import Any

from lcrt_std.api import fit
from lcrt_std.sources.files import Source
from lcrt_std.spec import CHOICES

COLUMNS = ("cluster", "period", "treatment", "subject", "trials", "weights", "imputation", "treated", "event")


def add_to(commands: Any) -> None:
    parser = commands.add_parser("fit", help="estimate the treatment effects", argument_default=argparse.SUPPRESS)
    parser.add_argument("file")
    parser.add_argument("--formula", required=True)
    for name in COLUMNS:
        parser.add_argument(f"--{name}")
    for name, choices in CHOICES.items():
        parser.add_argument(f"--{name.replace('_', '-')}", choices=choices)
    parser.add_argument("--implementation", type=lambda text: int(text) if text.isdecimal() else text)
    parser.add_argument("--derive", action="append", default=[])
    parser.add_argument("--where", default=None)
    parser.add_argument("--format", choices=("text", "json", "csv"), default="text")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    options = vars(arguments)
    del options["run"]
    derive = dict(item.split("=", 1) for item in options.pop("derive"))
    form = options.pop("format")
    result = fit(Source(options.pop("file"), derive, options.pop("where")), **options)
    if form == "json":
        print(json.dumps({"estimates": result.tidy().to_dicts(), "size_tests": result.size_tests().to_dicts()}))
    else:
        print(result.tidy().write_csv().rstrip() if form == "csv" else result)
