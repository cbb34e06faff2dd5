"""The `lcrt-std` command. Results go to stdout and messages to stderr."""

import argparse
import sys
import warnings
from collections.abc import Sequence

from lcrt_std._version import __version__
from lcrt_std.cli import fit_command
from lcrt_std.errors import LcrtError, LcrtWarning

COMMANDS = (fit_command,)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="lcrt-std", description="Analyse longitudinal cluster-randomized trials.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in COMMANDS:
        command.add_to(commands)
    arguments = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", LcrtWarning)
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            arguments.run(arguments)
        except LcrtError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
    return 0
