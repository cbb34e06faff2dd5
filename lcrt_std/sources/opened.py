"""What every reader is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from lcrt_std.common.lineage import Input
from lcrt_std.sources.engines.backends import Backend

# A reader may add this column, which says in words where each row came from. Only error messages read it.
ORIGIN = "__lcrt_origin"


@dataclass(frozen=True)
class Source:
    """A file or a database, and how to read it. `lcrt_std.read` makes one, and documents the fields."""

    path: str | PathLike[str]
    derive: Mapping[str, str] = field(default_factory=dict)
    where: str | None = None
    sheet: str | int | None = None
    table: str | None = None
    query: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    engine: str | None = None
    wide: Mapping[str, str | Mapping[str, str]] = field(default_factory=dict)
    wide_period: str = "period"


@dataclass(frozen=True)
class Request:
    """The columns a reader's caller will use, each with its need. Names are as typed, and may match no column.

    Besides a `Need` there are "text", "any" (a number if it is one, and otherwise text) and "spare" (the same,
    but codes with leading zeros and numbers that could be read in two ways stay text).
    `others` is the need of every other column, or None if they go unused.
    `patterns` are names in which * stands for any text, with the need of the columns that they match.
    `orders` gives the user's order of a column's values. With `aggregates_only`, no value of `ids` leaves the engine.
    """

    needs: Mapping[str, str]
    others: str | None = None
    patterns: Mapping[str, str] = field(default_factory=dict)
    orders: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    aggregates_only: bool = False
    ids: tuple[str, ...] = ()
    # A part of a trial may be left with no row by its filter.
    may_be_empty: bool = False

    def without_others(self) -> "Request":
        return replace(self, others=None)


@dataclass(frozen=True)
class Style:
    """What is known of how a source spells its values."""

    # In a file without types, such as CSV, NA is the only way to write a missing value.
    untyped: bool = False
    separator: str | None = None
    stated_decimal: str | None = None
    seen_decimal: str | None = None


@dataclass(frozen=True)
class Reading:
    """What was decided about a text column from its values, which other rows might have decided otherwise."""

    # The value that each spelling was given, where that may not give the spelling back.
    spellings: dict[str, Any] = field(default_factory=dict)
    # Whether its labels were made numbers, or it was kept as words.
    is_numerals: bool = False
    is_words: bool = False
    # Marks that were read as missing: those that are missing among words too, and those that are values there.
    missing: Sequence[str] = ()
    doubtful: Sequence[str] = ()

    def followed_by(self, later: "Reading") -> "Reading":
        """A column that an expression uses is read before it, and again after it if it is still text."""
        return replace(
            later,
            spellings={text: later.spellings.get(value, value) for text, value in self.spellings.items()}
            | later.spellings,
            missing=[*self.missing, *later.missing],
            doubtful=[*self.doubtful, *later.doubtful],
        )


@dataclass(frozen=True)
class Opened:
    """A lazy table in its engine."""

    native: Any
    backend: Backend
    style: Style = Style()
    in_memory: bool = False
    # Names that head several columns, of which `native` holds the first.
    repeated: frozenset[str] = frozenset()
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    # The unit of each number that is a length of time, or that stands for a month or the like.
    units: Mapping[str, str] = field(default_factory=dict)
    stamps: Mapping[Path, tuple[int, int] | None] = field(default_factory=dict)
    # Temporary folders, which are removed when nothing refers to them.
    held: tuple[Any, ...] = ()
    # Derived columns whose labels are those of other codes, which the user may have reversed on purpose.
    recoded: frozenset[str] = frozenset()
    # Whether its rows can change between scans, with no file to show it.
    is_live: bool = False
    # Of the text columns that have been made plain already.
    readings: Mapping[str, Reading] = field(default_factory=dict)
    # What its reader knows of where it came from.
    input: Input | None = None

    @property
    def columns(self) -> list[str]:
        with self.backend.reading():
            return self.backend.column_names(self.native)
