"""Data on stdout, messages on stderr."""

import io
import os
import sys
from contextlib import suppress

from lcrt_std.errors import OutputError
from lcrt_std.reporting.summary import printable


def write_stdout(text: str) -> None:
    """Write and flush. A file or a pipe gets UTF-8, whatever the locale."""
    if sys.stdout is None:
        if text:
            raise OutputError("Standard output is closed. Name a file with --output.")
        return
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Python flushes stdout once more as it exits, and would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise OutputError(f"Cannot write to standard output: {error.strerror}.") from error


def tell(kind: str, message: object) -> None:
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"{kind}: {printable(str(message))}", file=sys.stderr)
