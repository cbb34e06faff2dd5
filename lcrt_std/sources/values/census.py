"""Counting how the values of text columns are written, in the engine that holds them."""

import math
from collections.abc import Callable, Mapping, Sequence

import narwhals as nw
import polars as pl

from lcrt_std.sources.engines.backends import Backend, Frame, Polars, distinct_rows
from lcrt_std.sources.opened import ORIGIN
from lcrt_std.sources.values.spelling import SPACES, decimal_shown

SAMPLE_ROWS = 50_000
# Columns are grouped before they are tested if the sample suggests at most this many combinations.
FEW_COMBINATIONS = 1_000_000
Test = Callable[[nw.Expr], nw.Expr]


def trimmed(alias: str, backend: Backend) -> nw.Expr:
    return backend.stripped(nw.col(alias).cast(nw.String), SPACES)


class Census:
    """Each test is given a column's values without their surrounding spaces."""

    # Columns whose values may not be listed.
    withheld: Sequence[str] = ()

    def __init__(self, backend: Backend, frame: Frame, aliases: Sequence[str], in_memory: bool) -> None:
        self.source, self.source_backend = frame, backend
        text = frame.select(nw.col(alias).cast(nw.String) for alias in aliases)
        head = text.head(SAMPLE_ROWS)
        # From an engine come the distinct values of the first rows, not the rows.
        counted = head.with_columns(n=nw.lit(1)) if in_memory else head.group_by(*aliases).agg(n=nw.len())
        self.held = backend.collect(counted).with_columns(pl.col("n").cast(pl.Int64))
        self.sample = self.held.drop("n")
        sizes = [column.n_unique() for column in self.sample]
        self.backend, self.frame = backend, text.with_columns(n=nw.lit(1, nw.Int64))
        if self.held["n"].sum() < SAMPLE_ROWS:
            self._hold(self.held)
        elif max(sizes) * 10 < SAMPLE_ROWS and math.prod(sizes) < FEW_COMBINATIONS:
            self.frame = text.group_by(*aliases).agg(n=nw.len())
            groups = backend.collect(self.frame.head(FEW_COMBINATIONS))
            if len(groups) < FEW_COMBINATIONS:
                self._hold(groups)

    def _hold(self, values: pl.DataFrame) -> None:
        self.held, self.backend, self.frame = values, Polars(), nw.from_native(values.lazy())

    def count(self, tests: Mapping[str, Mapping[str, Test]]) -> dict[str, dict[str, int]]:
        """For each alias, the rows that pass each of its tests, and those that are "spaced". One pass."""
        sums: dict[str, nw.Expr] = {}
        for alias, own in tests.items():
            text = trimmed(alias, self.backend)
            passed = {name: test(text) for name, test in own.items()} | {"spaced": text != nw.col(alias)}
            sums |= {f"{alias}_{name}": nw.when(ok).then(nw.col("n")).otherwise(0) for name, ok in passed.items()}
        found = self.backend.collect(self.frame.select(**sums).select(nw.all().sum())).row(0, named=True)
        return {
            alias: {name: int(found[f"{alias}_{name}"] or 0) for name in [*own, "spaced"]}
            for alias, own in tests.items()
        }

    def distinct(self, alias: str, test: Test, most: int) -> list[str]:
        text = self.frame.select(value=trimmed(alias, self.backend))
        found = self.backend.collect(distinct_rows(text.filter(test(nw.col("value")))).head(most))
        return sorted(found["value"])

    def values(self, alias: str) -> list[str]:
        """The distinct values that are at hand without another pass: all of them, unless there are very many."""
        seen = self.held[alias].str.strip_chars(SPACES).drop_nulls().unique()
        return seen.sort().head(SAMPLE_ROWS).to_list()

    def shows_decimal_comma(self, alias: str) -> bool:
        return decimal_shown(self.sample.select(alias)) == ","

    def first(self, alias: str, test: Test) -> tuple[str, str]:
        """The first value that passes, and in words where it is."""
        backend, frame = self.source_backend, self.source
        if ORIGIN not in frame.columns:
            frame = backend.with_row_labels(frame, ORIGIN)
        shown = [ORIGIN] if ORIGIN in frame.columns else []
        rows = frame.select(*shown, value=trimmed(alias, backend)).filter(test(nw.col("value")))
        row = backend.collect(rows.head(1)).row(0, named=True)
        return row["value"], row.get(ORIGIN) or "a row"


class CensusInEngine(Census):
    """Brings no sample of rows: only counts, and the distinct values of one column that is not an id."""

    def __init__(self, backend: Backend, frame: Frame, aliases: Sequence[str], ids: Sequence[str]) -> None:
        self.source, self.source_backend, self.backend, self.withheld = frame, backend, backend, ids
        self.frame = frame.select(nw.col(alias).cast(nw.String) for alias in aliases).with_columns(
            n=nw.lit(1, nw.Int64)
        )
        self.sample = pl.DataFrame(schema=dict.fromkeys(aliases, pl.String))
        self.listed: dict[str, list[str]] = {alias: [] for alias in ids}

    def values(self, alias: str) -> list[str]:
        if alias not in self.listed:
            self.listed[alias] = self.distinct(alias, lambda text: ~text.is_null(), SAMPLE_ROWS)
        return self.listed[alias]

    def shows_decimal_comma(self, alias: str) -> bool:
        test = {"comma": lambda text: text.str.contains(r"^[-+]?\d*,(\d\d?|\d{4,})$")}
        return self.count({alias: test})[alias]["comma"] > 0
