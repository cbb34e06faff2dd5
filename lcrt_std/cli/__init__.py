"""The `lcrt-std` command. Results go to stdout and messages to stderr."""

import argparse
import gc
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from lcrt_std._version import __version__
from lcrt_std.cli import (
    check_command,
    explain_command,
    fit_command,
    impute_command,
    permute_command,
    power_command,
    run_command,
    sample_size_command,
    simulate_command,
    sql_command,
    summarize_command,
)
from lcrt_std.cli.streams import logging_to_stderr, tell, write_stderr, write_stdout
from lcrt_std.common.redaction import redacted
from lcrt_std.errors import (
    FormulaError,
    LcrtError,
    LcrtWarning,
    ModelError,
    OptionError,
    OutputError,
    SourceChangedError,
    suggestion,
)

COMMANDS = (
    fit_command,
    check_command,
    run_command,
    explain_command,
    impute_command,
    summarize_command,
    permute_command,
    simulate_command,
    power_command,
    sample_size_command,
    sql_command,
)

BAD_DATA, BAD_USAGE, NO_MEMORY, DEFECT, INTERRUPTED, CLOSED_PIPE = 1, 2, 6, 70, 130, 141
EXIT_CODES = {OptionError: BAD_USAGE, FormulaError: BAD_USAGE, ModelError: 3, OutputError: 4, SourceChangedError: 5}

EPILOG = """\
examples:
  lcrt-std fit examples/trial.csv --formula 'y ~ factor(period) + trt + x1 + x2'
  lcrt-std run examples/plan.toml
  lcrt-std fit --help

exit codes:
  0 done, perhaps with warnings     4 an output could not be written
  1 the data cannot be analysed     5 the data changed while it was read
  2 a wrong option, formula, plan   6 out of memory
  3 the model could not be fitted   70 a defect; 130 interrupted; 141 closed pipe"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, where argparse would bury the mistake under a screen of usage."""
        raise OptionError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # The process is the command's own. Searching its modules for garbage would take a tenth of a small fit's time.
        gc.freeze()
    try:
        try:
            _run(sys.argv[1:] if argv is None else argv)
        finally:
            write_stdout("")
    except LcrtError as error:
        tell("error", error)
        return next((code for kind, code in EXIT_CODES.items() if isinstance(error, kind)), BAD_DATA)
    except KeyboardInterrupt:
        tell("error", "Interrupted.")
        return INTERRUPTED
    except MemoryError:
        tell("error", "Out of memory. Use fewer model columns, or a Parquet file, which is read in pieces.")
        return NO_MEMORY
    except BrokenPipeError:
        return CLOSED_PIPE
    except Exception:
        import traceback

        write_stderr(traceback.format_exc())
        tell("error", f"This is a defect in lcrt-std {__version__}. Please report it with the lines above.")
        return DEFECT
    return 0


def _run(argv: Sequence[str]) -> None:
    arguments = _parse(argv)
    told: set[str] = set()

    def tell_once(message: object, *_: object, **__: object) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell("warning", message)

    with warnings.catch_warnings(), logging_to_stderr(getattr(arguments, "verbose", 0)):
        warnings.simplefilter("always", LcrtWarning)
        warnings.showwarning = tell_once
        arguments.run(arguments)


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="lcrt-std",
        description="Analyse longitudinal cluster-randomized trials by model-robust standardization.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", title="commands")
    for command in COMMANDS:
        command.add_to(commands)
    if garbled := [word for word in argv if re.search("[\\ud800-\\udfff]", word)]:
        raise OptionError(f"{garbled[0]!r} is not valid text in this locale. Retype it, or set PYTHONUTF8=1.")
    words = _keep_negative_lists(argv)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        chosen = next(commands.choices[word] for word in words if word in commands.choices)
        hint = " Put quotes around a formula, an expression or a glob."
        if unknown[0].startswith("--"):
            hint = suggestion(unknown[0].partition("=")[0], re.findall(r"--[a-z-]+", chosen.format_usage()))
        raise OptionError(f"Unexpected {redacted(' '.join(unknown))!r}.{hint} See {chosen.prog} --help.")
    return arguments


def _keep_negative_lists(argv: Sequence[str]) -> list[str]:
    """argparse would take the value in `--contrast -1,1,0,0` for a flag."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in ("--contrast", "--period-order") and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
