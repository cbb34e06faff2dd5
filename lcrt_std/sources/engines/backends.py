"""The little that differs between engines. Everything else is written once, in Narwhals."""

import os
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.redaction import holds_password, redacted
from lcrt_std.errors import DataError, LcrtError
from lcrt_std.sources.engines import unpacking
from lcrt_std.sources.engines.quoting import quoted as quoted
from lcrt_std.sources.engines.scan_log import logged

VisitColumns = Mapping[str, Sequence[str | None]]
Frame = nw.LazyFrame[Any]
# Given a query's batches, and a way to interrupt the wait for the next.
Consumer = Callable[[Iterator[pl.DataFrame], Callable[[], None]], pl.DataFrame]
BATCH_ROWS, SHORT_BATCH_VALUES = 122_880, 400_000
# Where polars keeps the length of its batches, in its later and earlier versions.
BATCH_SETTINGS = ("POLARS_IDEAL_MORSEL_SIZE", "POLARS_STREAMING_CHUNK_SIZE")
# Once glibc has freed a block of this size it reuses smaller ones. Until then it gets each batch's memory afresh from
# the system, which doubles the time that DuckDB takes to hand over its rows.
LARGE_BLOCK = 30 * 2**20
# In DuckDB, this overrides both a column's collation and the connection's.
BINARY = ' COLLATE "binary"'
ZONED = "timestamp with time zone"
# With arrow_lossless_conversion, DuckDB would send these types as bytes that polars cannot read.
SENT_AS = {"hugeint": "DECIMAL(38, 0)", "uhugeint": "DECIMAL(38, 0)", "boolean": "TINYINT", "uuid": "VARCHAR"}
RECEIVED_AS = {"boolean": pl.Boolean(), "interval": pl.Duration("us")}
# For words in a database's own errors.
REMEDIES = {
    "out of range: underflow": "A column or term has a value too near 0 to square. Round it, or rescale it.",
    "yields a complex result": "The formula takes a fractional power of a negative value. Change that term.",
    "cast type money": "Cast the money column to numeric, in a view or in the query.",
    "permission denied": "The user needs SELECT on the columns of the analysis.",
}


def with_nan_seen(value: str) -> str:
    """Parquet's statistics leave NaN out, so DuckDB takes a test for it as false. This branch puts it back."""
    return f"CASE WHEN isnan({value}) THEN 'nan'::FLOAT ELSE {value} END"


def neutral_column(name: str, is_text: bool, is_zoned: bool, is_float: bool = False) -> str:
    """`Backend.neutral` for one column, in DuckDB's SQL."""
    value = with_nan_seen(quoted(name)) if is_float else quoted(name)
    if is_zoned:
        value = f"strftime(make_timestamp(epoch_us({value})), '%Y-%m-%d %H:%M:%S.%f+00:00')"
    return f"{value}{BINARY if is_text or is_zoned else ''} AS {quoted(name)}"


def distinct_rows(frame: Frame) -> Frame:
    """Narwhals' own `unique` is a window function, for which every engine but polars holds all the rows."""
    names = frame.collect_schema().names()
    return frame.group_by(names).agg(repeats=nw.len()).select(names)


class Backend(ABC):
    name: str
    # Whether its own tables compute the SQL of derive= and where=, as it is written.
    evaluates_sql = False
    # Whether an uploaded table lengthens the text of a query, which is limited.
    writes_lookups_as_sql = False
    # Whether it runs in this process, and so can `stream` its rows at little cost.
    is_local = False
    # Whether its table is in memory, and no longer than a batch.
    is_small = False

    @abstractmethod
    def column_names(self, native: Any) -> list[str]: ...

    @abstractmethod
    def pick(self, native: Any, positions: Sequence[int], aliases: Sequence[str]) -> Any:
        """Select columns by position under plain names, so that no later step meets a user's name."""

    @abstractmethod
    def upload(self, small: pl.DataFrame, on: Sequence[str], like: Frame) -> Frame:
        """A driver table that can be joined to `like` by the keys `on`, leaving nothing on the user's connection."""

    @abstractmethod
    def with_hash(self, frame: Frame, aliases: Sequence[str], name: str) -> Frame:
        """Adds a whole number that changes with these columns' values."""

    @abstractmethod
    def _collect(self, native: Any) -> pl.DataFrame: ...

    def split_lookup(self, small: pl.DataFrame, on: Sequence[str], like: Frame) -> list[pl.DataFrame]:
        """By its first key, into parts that each fit in a query."""
        return [small]

    def has_nan(self, frame: Frame) -> bool:
        """If not, an undefined value is a null, which sums skip."""
        return True

    def quantiles(self, frame: Frame, probabilities: Sequence[float]) -> list[float | None]:
        """Of the column x, exactly, and interpolated as in R."""
        wanted = {f"q{at}": nw.col("x").quantile(p, "linear") for at, p in enumerate(probabilities)}
        return list(self.collect(frame.select(**wanted)).row(0))

    def declared_levels(self, frame: Frame) -> dict[str, list[str]]:
        """The levels, in order, of the picked columns that are enums."""
        kinds = frame.collect_schema().items()
        return {alias: list(kind.categories) for alias, kind in kinds if isinstance(kind, nw.Enum)}

    def neutral(self, frame: Frame) -> Frame:
        """Picked columns that compare and print as in polars, whatever their collation and the session's zone."""
        return frame

    def portable(self, frame: Frame) -> Frame:
        """Picked columns that can be collected: any of a type that only this engine has becomes text."""
        return frame

    def as_text(self, value: nw.Expr, dtype: Any) -> nw.Expr:
        """Different values give different texts."""
        return value.cast(nw.String)

    def stripped(self, text: nw.Expr, characters: str) -> nw.Expr:
        """Without any of `characters` at either end."""
        return text.str.replace_all(f"^[{characters}]+|[{characters}]+$", "")

    def with_row_labels(self, frame: Frame, name: str) -> Frame:
        """Adds a column of "row 1", "row 2" and so on, if the engine's rows have an order."""
        return frame

    def unpack(self, native: Any, plan: unpacking.Stacking, aliases: Mapping[str, str], columns: VisitColumns) -> Any:
        """A row for each visit of a wide file. Only an engine that reads files needs it."""
        raise NotImplementedError

    def can_append(self, other: "Backend") -> bool:
        """Whether a table of `other` is put under one of its own in the engine, and not brought to polars for it."""
        return False

    def in_polars(self, frame: Frame) -> pl.LazyFrame:
        """Any engine but polars itself brings the rows into memory."""
        return self.collect(frame).lazy()

    def collect(self, frame: Frame) -> pl.DataFrame:
        with self.reading():
            return logged(self.name, frame.to_native(), self._collect)

    def stream(self, frame: Frame, consume: Consumer) -> pl.DataFrame:
        """What `consume` makes of the rows, which come in no particular order."""
        with self.reading():
            return logged(self.name, frame.to_native(), lambda native: self._stream(native, consume))

    def _stream(self, native: Any, consume: Consumer) -> pl.DataFrame:
        raise NotImplementedError

    def in_short_batches(self, columns: int) -> AbstractContextManager[None]:
        """Within it, a stream of so many columns holds less memory, and takes a little longer."""
        return nullcontext()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turns the engine's own failures into ours."""
        try:
            yield
        except (LcrtError, MemoryError):
            raise
        except Exception as error:
            if "Query interrupted" in str(error):
                raise KeyboardInterrupt from None
            # Some engines' errors keep their text where it cannot be redacted.
            cause = None if holds_password("".join(traceback.format_exception(error))) else error
            remedies = "".join(f" {remedy}" for words, remedy in REMEDIES.items() if words in str(error))
            reason = redacted(str(error)).strip()[:600]
            raise DataError(f"{self.name} could not read the data: {reason}{remedies}") from cause


class Polars(Backend):
    name = "polars"
    is_local = True

    def __init__(self, rows: int | None = None) -> None:
        """`rows` is the table's length, if it is in memory."""
        self.is_small = rows is not None and rows <= BATCH_ROWS

    def column_names(self, native: pl.LazyFrame) -> list[str]:
        return native.collect_schema().names()

    def pick(self, native: pl.LazyFrame, positions: Sequence[int], aliases: Sequence[str]) -> pl.LazyFrame:
        return native.select(pl.nth(position).alias(alias) for position, alias in zip(positions, aliases))

    def upload(self, small: pl.DataFrame, on: Sequence[str], like: Frame) -> Frame:
        return nw.from_native(small.lazy())

    def with_hash(self, frame: Frame, aliases: Sequence[str], name: str) -> Frame:
        hashes = (pl.col(alias).cast(pl.String).hash(seed) // len(aliases) for seed, alias in enumerate(aliases))
        return nw.from_native(frame.to_native().with_columns(pl.sum_horizontal(hashes).alias(name)))

    def as_text(self, value: nw.Expr, dtype: Any) -> nw.Expr:
        # A cast would drop the fraction of a second.
        return value.dt.to_string("%H:%M:%S%.f") if dtype == nw.Time else value.cast(nw.String)

    def stripped(self, text: nw.Expr, characters: str) -> nw.Expr:
        return text.str.strip_chars(characters)

    def with_row_labels(self, frame: Frame, name: str) -> Frame:
        numbered = frame.to_native().with_row_index(name, 1)
        return nw.from_native(numbered.with_columns(pl.format("row {}", name).alias(name)))

    def unpack(self, native: Any, plan: unpacking.Stacking, aliases: Mapping[str, str], columns: VisitColumns) -> Any:
        return unpacking.in_polars(native, plan, aliases, columns)

    def in_polars(self, frame: Frame) -> pl.LazyFrame:
        return frame.to_native()

    def _collect(self, native: pl.LazyFrame) -> pl.DataFrame:
        # Starting the streaming engine takes as long as a small table's sums.
        return native.collect(engine="in-memory" if self.is_small else "streaming")

    def _stream(self, native: pl.LazyFrame, consume: Consumer) -> pl.DataFrame:
        return consume(native.collect_batches(maintain_order=False, engine="streaming"), lambda: None)

    @contextmanager
    def in_short_batches(self, columns: int) -> Iterator[None]:
        """polars keeps some 40 batches ready, and has only a global setting for their length. A user's own is kept."""

        def setting() -> set[str]:
            return {os.environ[name] for name in BATCH_SETTINGS if name in os.environ}

        if setting():
            yield
            return
        pl.Config.set_streaming_chunk_size(rows := max(SHORT_BATCH_VALUES // columns, 1))
        try:
            yield
        finally:
            # Another thread may have chosen its own meanwhile.
            if setting() == {str(rows)}:
                pl.Config.set_streaming_chunk_size(None)


class DuckDB(Backend):
    name = "duckdb"
    evaluates_sql = is_local = True

    def column_names(self, native: Any) -> list[str]:
        return list(native.columns)

    def pick(self, native: Any, positions: Sequence[int], aliases: Sequence[str]) -> Any:
        def value(column: str, kind: str) -> str:
            if kind in ("float", "double"):
                return with_nan_seen(column)
            return column + BINARY if kind == "varchar" else column

        values = [value(f"#{at}", kind.id) for at, kind in enumerate(native.types, 1)]
        return native.project(", ".join(f"{values[at]} AS {quoted(alias)}" for at, alias in zip(positions, aliases)))

    def neutral(self, frame: Frame) -> Frame:
        kinds = _kinds(relation := frame.to_native())
        if {"varchar", ZONED}.isdisjoint(kinds.values()):
            return frame
        values = [neutral_column(name, kind == "varchar", kind == ZONED) for name, kind in kinds.items()]
        return nw.from_native(relation.project(", ".join(values)))

    def upload(self, small: pl.DataFrame, on: Sequence[str], like: Frame) -> Frame:
        import duckdb

        # A relation does not give away its connection, so the table is unpacked from constants on it.
        relation = like.to_native()
        types = dict(zip(relation.columns, relation.types))
        call = duckdb.FunctionExpression
        columns = []
        for column in small:
            is_text = column.dtype == pl.String
            encoded = column.str.encode("hex") if is_text else column.cast(pl.String)
            packed = duckdb.ConstantExpression(encoded.str.join(",").item())
            value = call("unnest", call("string_split", packed, duckdb.ConstantExpression(",")))
            if is_text:
                value = call("decode", call("from_hex", value))
            columns.append(value.cast(types.get(column.name, "DOUBLE")).alias(column.name))
        return nw.from_native(relation.limit(0).aggregate("count(*)").select(*columns))

    def with_hash(self, frame: Frame, aliases: Sequence[str], name: str) -> Frame:
        return nw.from_native(frame.to_native().project(f"*, hash({', '.join(aliases)}) AS {name}"))

    def stripped(self, text: nw.Expr, characters: str) -> nw.Expr:
        return text.str.strip_chars(characters)

    def with_row_labels(self, frame: Frame, name: str) -> Frame:
        return nw.from_native(frame.to_native().project(f"*, 'row ' || row_number() OVER () AS {name}"))

    def unpack(self, native: Any, plan: unpacking.Stacking, aliases: Mapping[str, str], columns: VisitColumns) -> Any:
        return unpacking.in_duckdb(native, plan, aliases, columns)

    def _collect(self, native: Any) -> pl.DataFrame:
        from concurrent.futures import ThreadPoolExecutor

        # The thread that runs a scan hears Ctrl-C only when it ends, so this one waits instead.
        with ThreadPoolExecutor(1) as worker:
            try:
                return worker.submit(_fetch, native).result()
            except KeyboardInterrupt:
                _interrupt(native)
                raise

    def _stream(self, native: Any, consume: Consumer) -> pl.DataFrame:
        def batches() -> Generator[pl.DataFrame, None, None]:
            with _for_sending(native).to_arrow_reader(BATCH_ROWS) as reader:
                yield from (_as_received(batch, kinds) for batch in reader)

        kinds = _kinds(native)
        np.empty(LARGE_BLOCK, np.uint8)
        with closing(batches()) as opened:
            return consume(opened, lambda: _interrupt(native))


def _interrupt(relation: Any) -> None:
    # A relation has no public way to its connection; without this one, the scan runs to its end.
    with suppress(AttributeError):
        relation._con.interrupt()


def _as_sent(at: int, kind: str) -> str:
    if kind == "interval":
        return f"epoch_us(#{at})"  # polars cannot read Arrow's intervals.
    return f"CAST(#{at} AS {SENT_AS[kind]})" if kind in SENT_AS else f"#{at}"


def _kinds(relation: Any) -> dict[str, str]:
    return {name: kind.id for name, kind in zip(relation.columns, relation.types)}


def _fetch(relation: Any) -> pl.DataFrame:
    return _as_received(_for_sending(relation), _kinds(relation))


def _for_sending(relation: Any) -> Any:
    kinds = enumerate(_kinds(relation).items(), 1)
    return relation.project(", ".join(f"{_as_sent(at, kind)} AS {quoted(name)}" for at, (name, kind) in kinds))


def _as_received(arrow: Any, kinds: Mapping[str, str]) -> pl.DataFrame:
    """The same types whatever the connection's Arrow settings and time zone."""
    table = pl.DataFrame(arrow)
    for at, (name, kind) in enumerate(kinds.items()):
        if kind in RECEIVED_AS:
            table.replace_column(at, table[name].cast(RECEIVED_AS[kind]))
        elif kind == ZONED:
            table.replace_column(at, table[name].dt.convert_time_zone("UTC"))
    return table
