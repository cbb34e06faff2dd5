"""A checksum of a live source, which ties each scan of it to the others."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import narwhals as nw

from lcrt_std.errors import LcrtError, SourceChangedError
from lcrt_std.sources.engines.backends import Backend, Frame

CHECKSUM = "checksum"
# Ends the alias of a column's copy that has not been made plain.
AS_STORED = "_stored"
GOLDEN = (math.sqrt(5) - 1) / 2
LARGEST, PRIME = 1e12, 1_000_003


def source_changed() -> SourceChangedError:
    return SourceChangedError(
        "The data changed between two scans of it. Analyse a snapshot: a file that nothing is writing to, "
        "a table inside a transaction, or a query without sampling or random numbers."
    )


@contextmanager
def blaming_any_change(confirm_unchanged: Callable[[], None]) -> Iterator[None]:
    """Scans that saw different rows can fail in any way, and then the change is the error to report."""
    try:
        yield
    except (SourceChangedError, MemoryError):
        raise
    except Exception:
        try:
            confirm_unchanged()
        except SourceChangedError:
            raise
        except LcrtError:
            # The source cannot be read now, which the first error explains better.
            pass
        raise


def multiplier(column: int) -> float:
    """So unlike the others' that no change in one column is undone by a like change in another."""
    return 0.05 + (column + 1) ** 1.5 * GOLDEN % 1


def _with_checksum(backend: Backend, frame: Frame, aliases: Sequence[str]) -> Frame:
    """Adds each row's share of the checksum: a zigzag function of a weighted sum of its values.

    It is continuous in the doubles, unlike a hash, because a query that sums doubles may round them differently each
    time it runs. It is not linear, so that values which swap rows are noticed.
    """
    schema = frame.collect_schema()
    numbers = [alias for alias in aliases if schema[alias].is_numeric() or schema[alias] == nw.Boolean]
    others = [alias for alias in aliases if alias not in numbers and not schema[alias].is_nested()]
    terms = []
    for alias in numbers:
        value = nw.col(alias).cast(nw.Int32) if schema[alias] == nw.Boolean else nw.col(alias)
        if schema[alias] in (nw.Int64, nw.UInt64):
            value = value % PRIME
        value = value.cast(nw.Float64)
        terms.append(nw.when(value.abs() < LARGEST).then(value).otherwise(-math.pi))
    if others:
        frame = backend.with_hash(frame, others, CHECKSUM)
        terms.append((nw.col(CHECKSUM) % PRIME).cast(nw.Float64))
    total = nw.lit(0.0, nw.Float64)
    for at, term in enumerate(terms):
        total = total + term * nw.lit(multiplier(at), nw.Float64)
    frame = frame.with_columns(total.alias(CHECKSUM))
    return frame.with_columns((nw.col(CHECKSUM) - nw.col(CHECKSUM).floor() - 0.5).abs())


@dataclass
class Watch:
    """The checksum that the scans of one live source have seen. An analysis of a single scan never computes it."""

    backend: Backend
    frame: Frame
    aliases: Sequence[str]
    seen: tuple[int, float] | None = None
    # Whether the source may have been read since the checksum was last compared.
    is_open: bool = False

    def with_checksum(self, frame: Frame) -> Frame:
        """Only a query that sums it gets the column, since even planning its long expression is slow."""
        with self.backend.reading():
            # Once the columns have been made plain, it is their copies that are as stored.
            suffix = AS_STORED if self.aliases[0] + AS_STORED in frame.collect_schema() else ""
            return _with_checksum(self.backend, frame, [alias + suffix for alias in self.aliases])

    def begin(self) -> None:
        """Before a scan that cannot carry the checksum itself."""
        if self.seen is None:
            self._scan()
        self.is_open = True

    def compare(self, rows: int, checksum: float, is_last: bool = False) -> None:
        """After a scan that summed the checksum over every row."""
        first_rows, first = self.seen = self.seen or (rows, checksum)
        if rows != first_rows or abs(checksum - first) > 1e-7 + 1e-12 * rows:
            raise source_changed()
        self.is_open = not is_last

    def end(self) -> None:
        if self.is_open:
            self._scan()
        self.is_open = False

    def _scan(self) -> None:
        query = self.with_checksum(self.frame).select(nw.len(), nw.col(CHECKSUM).sum())
        rows, checksum = self.backend.collect(query).row(0)
        self.compare(int(rows), float(checksum or 0))
