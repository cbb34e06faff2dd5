"""What the package raises, and the notes it keeps when it can carry on."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from lcrt_std.common.lineage import Input
from lcrt_std.common.redaction import redact_chain, redacted


class LcrtError(Exception):
    """Base of every error that bad input can cause. Neither it nor the error that led to it shows a password."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(arg) if isinstance(arg, str) else arg for arg in args))
        redact_chain(sys.exception())


class OptionError(LcrtError, ValueError):
    """An argument is unknown, out of range, or does not go with another."""


class FormulaError(LcrtError, ValueError):
    """The formula cannot be parsed or uses something unsupported."""


class DataError(LcrtError, ValueError):
    """The table cannot be read, or holds a value the analysis cannot use."""


class DesignError(DataError):
    """The layout of clusters, periods and arms does not identify the effect."""


class LimitError(DataError):
    """The table or the model is larger than a documented limit."""


class SourceChangedError(DataError):
    """Two scans of the same source saw different rows."""


class ModelError(LcrtError):
    """The working model could not be fitted."""


class OutputError(LcrtError):
    """A result could not be written."""


class LcrtWarning(UserWarning):
    """Something the reader of a result should know. It is also kept in the result."""


@dataclass
class Notes:
    """Collects warnings, plain remarks and the inputs that were read during one analysis, each once."""

    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)

    def warn(self, text: str) -> None:
        if (text := redacted(text)) not in self.warnings:
            self.warnings.append(text)

    def remark(self, text: str) -> None:
        if (text := redacted(text)) not in self.remarks:
            self.remarks.append(text)

    def record(self, inputs: Iterable[Input]) -> None:
        self.inputs[:] = {repr(one): one for one in [*self.inputs, *map(Input.without_secrets, inputs)]}.values()


def pass_on(messages: Iterable[str]) -> None:
    """Raise each as a warning that points at the user's own line, the first outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lcrt_std."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, LcrtWarning, stacklevel=level)


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest known name, or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def label(value: object) -> str:
    """A data value as R would print it: ids stored as floats lose their `.0`."""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value)


def listing(values: Sequence[object], most: int = 6) -> str:
    shown = ", ".join(label(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def plural(count: int, noun: str, nouns: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"
