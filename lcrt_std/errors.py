"""What the package raises, and the notes it keeps when it can carry on."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from lcrt_std.common.lineage import Input
from lcrt_std.common.redaction import redact_chain, redacted


class LcrtError(Exception):
    """Base of every error that bad input can cause. Neither it nor the error that led to it shows a password.

    Examples:
        >>> import lcrt_std
        >>> try:
        ...     lcrt_std.fit("no such file.csv", "y ~ trt")
        ... except lcrt_std.LcrtError as error:
        ...     print(type(error).__name__)
        DataError
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*(redacted(arg) if isinstance(arg, str) else arg for arg in args))
        redact_chain(sys.exception())


class OptionError(LcrtError, ValueError):
    """An argument is unknown, out of range, or does not go with another.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> lcrt_std.fit(trial, "y ~ trt", clusters="site")
        Traceback (most recent call last):
        lcrt_std.errors.OptionError: Unknown option 'clusters'. Did you mean 'cluster'?
    """


class FormulaError(LcrtError, ValueError):
    """The formula cannot be parsed or uses something unsupported.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> lcrt_std.fit(trial, "y ~ trt + (x1")
        Traceback (most recent call last):
        lcrt_std.errors.FormulaError: Expected ) in the formula:...
    """


class DataError(LcrtError, ValueError):
    """The table cannot be read, or holds a value the analysis cannot use.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> lcrt_std.fit(trial, "y ~ trt", cluster="clusters")
        Traceback (most recent call last):
        lcrt_std.errors.DataError: There is no column 'clusters'. Did you mean 'cluster'? ...
    """


class DesignError(DataError):
    """The layout of clusters, periods and arms does not identify the effect.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> lcrt_std.fit(trial.filter(period=1), "y ~ trt")
        Traceback (most recent call last):
        lcrt_std.errors.DesignError: No period holds both arms: 'trt' is 0 everywhere, ...
    """


class LimitError(DataError):
    """The table or the model is larger than a documented limit.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> lcrt_std.fit(trial, "y ~ trt + factor(x2)")
        Traceback (most recent call last):
        lcrt_std.errors.LimitError: x2 has over 500 distinct values, the limit on a factor's levels. ...
    """


class SourceChangedError(DataError):
    """Two scans of the same source saw different rows. Running the analysis again may work.

    Examples:
        >>> import lcrt_std
        >>> lcrt_std.simulate(clusters=12, periods=4, seed=1).write_parquet("visits.parquet")
        >>> try:
        ...     result = lcrt_std.fit("visits.parquet", "y ~ trt")
        ... except lcrt_std.SourceChangedError:  # Another job wrote to the file meanwhile.
        ...     result = lcrt_std.fit("visits.parquet", "y ~ trt")
        >>> result.design.name
        'stepped wedge'
    """


class ModelError(LcrtError):
    """The working model could not be fitted.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> lcrt_std.fit(trial.with_columns(dose=10 * trial["trt"]), "y ~ factor(period) + dose")
        Traceback (most recent call last):
        lcrt_std.errors.ModelError: dose determines the treatment 'trt', alone or with the period. ...
    """


class OutputError(LcrtError):
    """A result could not be written.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> result = lcrt_std.fit(trial, "y ~ trt")
        >>> result.save("result.json")
        >>> result.save("result.json")
        Traceback (most recent call last):
        lcrt_std.errors.OutputError: result.json already exists. ...
    """


class LcrtWarning(UserWarning):
    """Something the reader of a result should know. It is also kept in the result.

    Examples:
        >>> import warnings
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, dropout=0.1, seed=1)
        >>> with warnings.catch_warnings(action="ignore", category=lcrt_std.LcrtWarning):
        ...     result = lcrt_std.fit(trial, "y ~ factor(period) + trt")
        >>> print(result.warnings[0])
        Dropped 280 of 2,800 rows with a missing model value (y: 280). ...
    """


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
