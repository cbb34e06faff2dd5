"""A user's data as a lazy frame of just the columns an analysis needs, with plain names and types."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import narwhals as nw

from lcrt_std.errors import DataError, Notes, label, listing
from lcrt_std.sources.engines.backends import Backend, Frame, distinct_rows
from lcrt_std.sources.engines.watch import AS_STORED, Watch
from lcrt_std.sources.formats import paths
from lcrt_std.sources.inputs import open_any
from lcrt_std.sources.opened import ORIGIN, Opened, Reading, Request
from lcrt_std.sources.values import wording
from lcrt_std.sources.values.headers import position_of
from lcrt_std.sources.values.labels import Labels
from lcrt_std.sources.values.plain import make_plain
from lcrt_std.sources.values.spelling import SPACES

# "label": values only need telling apart. "number": must be numeric. "value": a number if it is one.
Need = Literal["label", "number", "value"]


@dataclass(frozen=True)
class Table:
    """Columns are integers, doubles with NaN as null, booleans, dates or text."""

    frame: Frame
    backend: Backend
    aliases: dict[str, str]
    kinds: dict[str, str]
    declared_levels: dict[str, list[str]]
    # From a statistics package: what each code of a column stands for.
    value_labels: dict[str, Labels] = field(default_factory=dict)
    opened: Opened | None = None
    # As in `Opened`.
    recoded: frozenset[str] = frozenset()
    notes: Notes = field(default_factory=Notes)
    # For a live source, whose `frame` then has copies of its columns as they are stored.
    watch: Watch | None = None
    # Of the columns that were text in the source.
    readings: dict[str, Reading] = field(default_factory=dict)
    # For a subgroup, the whole trial's rows, and the condition that picks its own.
    part_of: tuple[Frame, nw.Expr] | None = None
    # The columns whose type rules out a fraction. In a database such as SQLite, no type does.
    integers: frozenset[str] = frozenset()
    # The aliases of copies of floats in which a NaN is still a NaN. An engine hands those over in half the time.
    with_nan: dict[str, str] = field(default_factory=dict)

    def column(self, name: str) -> nw.Expr:
        return nw.col(self.aliases[name])

    @property
    def without_copies(self) -> Frame:
        return self.frame.select(*self.aliases.values())

    def as_stored(self, name: str) -> nw.Expr:
        """For a reader to which a NaN is as good as a null."""
        return nw.col(self.with_nan.get(name) or self.aliases[name])

    def where(self, condition: nw.Expr) -> "Table":
        part_of = self.part_of and (self.part_of[0].filter(condition), self.part_of[1])
        return replace(self, frame=self.frame.filter(condition), part_of=part_of)

    def distinct(self, name: str, most: int) -> list[Any]:
        """Up to `most` of a column's values, sorted."""
        self.expect_scans()
        alias = self.aliases[name]
        values = distinct_rows(self.frame.select(alias).drop_nulls()).sort(alias).head(most)
        return self.backend.collect(values)[alias].sort().to_list()

    def is_empty(self) -> bool:
        return not self.backend.collect(self.frame.head(1).select(nw.len())).item()

    def expect_scans(self) -> None:
        """Call before any scan but the main one, so that a change between them is noticed."""
        if self.watch:
            self.watch.begin()

    def confirm_unchanged(self) -> None:
        """After the last scan: raise SourceChangedError if the source is not as it was at the first."""
        if self.watch:
            self.watch.end()
        if self.opened:
            paths.confirm_unchanged(self.opened.stamps)


def open_table(data: Any, request: Request, notes: Notes, keeps_nan: bool = False) -> Table:
    """With `keeps_nan`, a local table that may be large has the further columns of `Table.with_nan`."""
    opened, needs = open_any(data, request, notes), request.needs
    backend, available = opened.backend, opened.columns
    positions = find_columns(opened, needs, notes)
    aliases = {name: f"c{index}" for index, name in enumerate(needs)}
    picked = {aliases[name]: at for name, at in positions.items()}
    picked |= {ORIGIN: available.index(ORIGIN)} if ORIGIN in available else {}
    with backend.reading():
        frame = nw.from_native(backend.pick(opened.native, list(picked.values()), list(picked)))
        levels = backend.declared_levels(frame)
        frame = backend.neutral(frame)
        with_nan = {}
        if keeps_nan and backend.is_local and not (backend.is_small or opened.in_memory):
            types = frame.collect_schema()
            with_nan = {name: alias + AS_STORED for name, alias in aliases.items() if types[alias].is_float()}
        watch = Watch(backend, frame, list(aliases.values())) if opened.is_live else None
        values, _, readings = make_plain(opened, frame, aliases, request, notes, watch, levels)
        copied = [aliases[name] for name in (aliases if watch else with_nan)]
        if values or copied:
            frame = frame.with_columns(*([nw.col(*copied).name.suffix(AS_STORED)] if copied else []), **values)
        frame = frame.drop(ORIGIN) if ORIGIN in picked else frame
        # Text that was made from another type has the connection's collation.
        frame = backend.neutral(frame)
        if opened.in_memory:
            frame = nw.from_native(backend.collect(frame).lazy())
        schema = frame.collect_schema()
    kinds = {name: _kind(schema[alias]) for name, alias in aliases.items()}
    declared = {
        name: [level.strip(SPACES) for level in levels[alias]]
        for name, alias in aliases.items()
        if alias in levels and kinds[name] == "text"
    }
    for name, at in positions.items():
        if earlier := opened.readings.get(available[at]):
            readings[name] = earlier.followed_by(readings[name]) if name in readings else earlier
    table = Table(
        frame,
        backend,
        aliases,
        kinds,
        declared,
        opened=replace(opened, native=None),
        notes=notes,
        watch=watch,
        readings=readings,
        with_nan=with_nan,
        integers=frozenset(name for name, alias in aliases.items() if backend.is_local and schema[alias].is_integer()),
    )
    return with_labels(table, opened, {name: available[at] for name, at in positions.items()}, needs)


def with_labels(table: Table, opened: Opened, own_names: Mapping[str, str], needs: Mapping[str, str]) -> Table:
    """With the value labels that `opened` has under `own_names`, and a warning where codes may not be quantities."""
    labels = {name: codes for name, own in own_names.items() if (codes := opened.value_labels.get(own))}
    recoded = frozenset(name for name, own in own_names.items() if own in opened.recoded)
    for name, codes in labels.items():
        if table.kinds[name] != "number" or name in recoded:
            continue
        answers = {c: text for c, text in codes.items() if not isinstance(c, str) and not wording.is_no_answer(text)}
        shown = listing([f"{label(code)} = {text}" for code, text in answers.items()], 4)
        if needs[name] == "value" and len(answers) > 2:
            table.notes.warn(
                f"Column {name!r} has labelled codes ({shown}). Unless it is a quantity, write factor({name})."
            )
        elif needs[name] == "number" and _runs_backwards(answers):
            table.notes.warn(
                f"Column {name!r} is labelled {shown} and is used as a number, so a higher mean says that there are "
                "fewer events. If that is not meant, recode it with derive= (--derive)."
            )
    return replace(table, value_labels=labels, recoded=recoded)


def _runs_backwards(labels: Labels) -> bool:
    """Whether the lower code of a pair is the event."""
    if len(labels) != 2:
        return False
    lower, higher = (wording.event_sense(labels[code]) for code in sorted(labels))
    return lower > higher and wording.CLEAR in (lower, -higher)


def find_columns(opened: Opened, needs: Mapping[str, str], notes: Notes) -> dict[str, int]:
    available = opened.columns
    positions = {name: position_of(name, available, notes, opened.repeated) for name in needs}
    first: dict[int, str] = {}
    for name, at in positions.items():
        if first.setdefault(at, name) != name:
            raise DataError(f"{first[at]!r} and {name!r} both mean column {available[at]!r}; spell it one way.")
    return positions


def _kind(dtype: Any) -> str:
    return "number" if dtype.is_numeric() else "boolean" if dtype == nw.Boolean else "text"
