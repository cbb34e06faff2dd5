"""What `impute` returns: the incomplete table once, and only the values that each imputation fills in."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.errors import OptionError, plural
from lcrt_std.imputation.diagnostics import convergence
from lcrt_std.spec import require_count


def replacing(count: int, rows: Array) -> pl.Series:
    """Positions in a column of `count` values followed by new ones, which put the new ones at `rows`."""
    source = np.arange(count, dtype=np.uint32)
    source[rows] = count + np.arange(len(rows))
    return pl.Series(source)


@dataclass(frozen=True)
class Filled:
    """One column's imputed `rows`, ascending. `values` holds them for the first imputation, then the second..."""

    rows: Array
    values: pl.Series

    def of(self, number: int) -> pl.Series:
        return self.values.slice((number - 1) * len(self.rows), len(self.rows))


@dataclass(frozen=True)
class Record:
    """How a table was imputed, as plain data. `variables` maps each modelled column to its kind and level."""

    formula: str
    options: dict[str, Any]
    imputer: str
    m: int
    iterations: int
    seed: int
    outcome: str
    outcome_labels: list[Any]
    variables: dict[str, list[str]]
    added_rows: int
    warnings: list[str]
    notes: list[str]
    version: str
    delta: Sequence[float] = (0.0, 0.0)


@dataclass(frozen=True, repr=False, eq=False)
class ImputedData:
    """Imputations of one trial. Pass it to `fit` for a pooled result.

    `original` is the table as read, with a cohort's missed visits added at its end and values that other rows
    imply filled in. `trace` summarizes the imputed values after every sweep.
    """

    original: pl.DataFrame
    trace: pl.DataFrame
    _filled: dict[str, Filled]
    # For each imputed outcome: twice its period plus its arm, and its rank in the order that imputation used.
    _cells: Array
    _ranks: Array
    _record: Record

    @property
    def m(self) -> int:
        return self._record.m

    @property
    def seed(self) -> int:
        """The seed that reproduces these imputations, drawn at random if none was given."""
        return self._record.seed

    @property
    def warnings(self) -> list[str]:
        return list(self._record.warnings)

    def __len__(self) -> int:
        return self.m

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self._completed(self.original, None, range(1, self.m + 1))

    def complete(self, number: int) -> pl.DataFrame:
        """Completed table `number`, from 1 to m. As in mice, 0 is the incomplete table."""
        require_count("number", number, 0)
        if number > self.m:
            raise OptionError(f"number={number} is beyond the {self.m} imputations; they count from 1.")
        return next(self._completed(self.original, None, [number])) if number else self.original

    def _completed(self, part: pl.DataFrame, rows: Array | None, numbers: Iterable[int]) -> Iterator[pl.DataFrame]:
        """`part` holds some columns of the original at `rows`, which include all that those columns lack."""
        sources: dict[str, pl.Series | None] = {}
        for name in self._filled.keys() & part.columns:
            at = self._filled[name].rows
            sources[name] = None
            if len(at) < len(part):
                sources[name] = replacing(len(part), at if rows is None else np.searchsorted(rows, at))
        for number in numbers:
            columns = []
            for name, source in sources.items():
                values = self._filled[name].of(number)
                columns.append(values if source is None else pl.concat([part[name], values], rechunk=True)[source])
            yield part.with_columns(columns)

    def summary(self) -> pl.DataFrame:
        """Each column of the imputation model: its kind, the unit it belongs to, and the rows imputed."""
        rows = [
            (name, kind, level, len(self._filled[name].rows) if name in self._filled else 0)
            for name, (kind, level) in self._record.variables.items()
        ]
        table = pl.DataFrame(rows, schema=["variable", "kind", "level", "imputed"], orient="row")
        return table.with_columns(share=pl.col("imputed") / len(self.original))

    def diagnostics(self) -> pl.DataFrame:
        """R-hat and autocorrelation of each traced quantity; null where one pass needed no iteration."""
        return convergence(self.trace, self._record.iterations)

    def shift(self, treated: float = 0.0, control: float = 0.0) -> "ImputedData":
        """A copy whose imputed outcomes are shifted by arm, for data missing not at random.

        A shift is in the outcome column's units if it is continuous, a log odds ratio if it is binary, and a log
        rate ratio for a count. Observed outcomes and all covariates stay as they are.
        """
        for name, delta in (("treated", treated), ("control", control)):
            if isinstance(delta, bool) or not isinstance(delta, Real) or not math.isfinite(delta):
                raise OptionError(f"The shift {name}={delta!r} must be a finite number.")
        record = self._record
        if any(record.delta):
            raise OptionError("These imputations are shifted already; shift the ones that impute() returned.")
        if record.outcome not in self._filled or not (treated or control):
            return self
        from lcrt_std.imputation.shift import shifted

        filled = self._filled[record.outcome]
        deltas = np.where(self._cells % 2, float(treated), float(control))
        # The same random numbers for every shift, so that a larger shift never gives a smaller value.
        chances = np.random.default_rng([record.seed, 1]).random((self.m, len(deltas)))[:, self._ranks]
        kind = record.variables[record.outcome][0]
        values = shifted(filled.values, kind, record.outcome_labels, deltas, self._cells, chances)
        return replace(
            self,
            original=self.original.with_columns(self.original[record.outcome].cast(values.dtype)),
            _filled=self._filled | {record.outcome: Filled(filled.rows, values)},
            _record=replace(record, delta=(float(treated), float(control))),
        )

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one Parquet file, whole or not at all, for `load_imputed` or `fit` to read."""
        from lcrt_std.imputation.storage import save

        save(self, path, overwrite)

    def _remarks(self) -> list[str]:
        record = self._record
        counts = ", ".join(f"{name} {len(filled.rows):,}" for name, filled in self._filled.items())
        lines = [f"{self.m} imputations by {record.imputer}, seed {record.seed}; rows filled: {counts or 'none'}."]
        if record.added_rows:
            lines.append(f"Added {plural(record.added_rows, 'row')} for missed visits.")
        if any(record.delta):
            lines.append(
                f"Imputed outcomes are shifted by {record.delta[0]:g} under treatment and {record.delta[1]:g} "
                "under control."
            )
        return lines + record.notes

    def __str__(self) -> str:
        worst = dict(self.diagnostics().group_by("variable").agg(pl.col("rhat").max()).iter_rows())
        rows = [("Variable", "Kind", "Level", "Imputed", "Share", "R-hat")]
        for name, kind, level, count, share in self.summary().iter_rows():
            rhat = "" if worst.get(name) is None else f"{worst[name]:.2f}"
            rows.append((name, kind, level, f"{count:,}", f"{share:.1%}", rhat))
        widths = [max(map(len, column)) for column in zip(*rows)]
        table = ["  ".join(f"{x:{side}{w}}" for x, side, w in zip(row, "<<<>>>", widths)).rstrip() for row in rows]
        head = [f"Imputed trial of {plural(len(self.original), 'row')}: {self._record.formula}", *self._remarks()]
        return "\n".join([*head, "", *table, *(f"Warning: {text}" for text in self.warnings)])

    __repr__ = __str__
