"""Data on stdout, messages on stderr."""

import io
import logging
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lcrt_std.common.redaction import redacted
from lcrt_std.errors import OutputError
from lcrt_std.reporting.summary import printable
from lcrt_std.sources.engines.scan_log import LOGGER


def write_stdout(text: str) -> None:
    """Write and flush. A file or a pipe gets UTF-8, whatever the locale."""
    if sys.stdout is None:
        if text:
            raise OutputError("Standard output is closed. Name a file with --output.")
        return
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
        is_replaced = sys.stdout is not sys.__stdout__
        if not is_replaced and not sys.stdout.isatty():
            sys.stdout.flush()
            _write_whole(sys.stdout.fileno(), text.replace("\n", os.linesep).encode(errors="backslashreplace"))
        else:
            sys.stdout.write(text)
            sys.stdout.flush()
    except OSError as error:
        # Python flushes stdout once more as it exits, and would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise OutputError(f"Cannot write to standard output: {error.strerror}.") from error


def _write_whole(descriptor: int, content: bytes) -> None:
    """Unbuffered Python ignores a short write. A table that was cut short would pass for whole, so it is taken back."""
    before, written = os.fstat(descriptor), 0
    try:
        while written < len(content):
            written += os.write(descriptor, memoryview(content)[written:])
    except OSError:
        with suppress(OSError):
            # Unless something else has written to the file meanwhile.
            if stat.S_ISREG(before.st_mode) and os.fstat(descriptor).st_size == before.st_size + written:
                os.ftruncate(descriptor, before.st_size)
                os.lseek(descriptor, 0, os.SEEK_END)
        raise


def tell(kind: str, message: object) -> None:
    write_stderr(f"{kind}: {printable(str(message))}\n")


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell("scan", record.getMessage())


@contextmanager
def logging_to_stderr(verbosity: int) -> Iterator[None]:
    handler, before = _Teller(), LOGGER.level
    if verbosity:
        LOGGER.addHandler(handler)
        LOGGER.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(before)


def write_stderr(text: str) -> None:
    if sys.stderr is not None:
        with suppress(OSError):
            sys.stderr.write(redacted(text))
