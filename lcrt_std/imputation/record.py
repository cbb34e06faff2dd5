"""How a table was imputed, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import polars as pl

from lcrt_std._version import __version__
from lcrt_std.common.arrays import Array, ratio
from lcrt_std.common.lineage import Input
from lcrt_std.errors import Notes, label, plural
from lcrt_std.imputation.request import ImputationSpec
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Record:
    """`variables` maps each modelled column to its kind and level. The fields with defaults are not in format 1."""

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
    # The scale on which the outcome was modelled, in words.
    scale: str = ""
    until: str | None = None
    # The people who did not live to the end, and the visits that were therefore not imputed.
    ended: Sequence[int] = (0, 0)
    after_dropout: str = "at_random"
    jump_if: str | None = None
    jumped: int = 0
    # The periods' names, and `describe` of the observed outcomes.
    periods: list[str] = field(default_factory=list)
    observed: list[list[float]] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)

    @classmethod
    def of(cls, task: ImputationSpec, notes: Notes, **found: Any) -> "Record":
        return cls(
            formula=task.analysis.formula,
            options=_plain_options(task.analysis),
            imputer=task.imputer,
            m=int(task.m),
            iterations=int(task.iterations),
            seed=int(task.seed),
            warnings=notes.warnings,
            notes=notes.remarks,
            inputs=notes.inputs,
            version=__version__,
            until=task.until,
            after_dropout=task.after_dropout,
            jump_if=task.jump_if,
            **found,
        )

    def remarks(self, counts: Mapping[str, int]) -> list[str]:
        """`counts` has the rows filled in each column."""
        filled = ", ".join(f"{name} {count:,}" for name, count in counts.items())
        lines = [f"{self.m} imputations by {self.imputer}, seed {self.seed}; rows filled: {filled or 'none'}."]
        if self.added_rows:
            lines.append(f"Added {plural(self.added_rows, 'row')} for missed visits.")
        if self.until is not None:
            lines.append(
                f"By {self.until!r}, {plural(self.ended[0], 'person', 'people')} did not live to the end, so "
                f"{plural(self.ended[1], 'later visit')} were not imputed."
            )
        if self.after_dropout == "jump_to_reference":
            whose = "" if self.jump_if is None else f" of the people that {self.jump_if!r} marks"
            lines.append(
                f"After dropout, {plural(self.jumped, 'treated visit')}{whose} jumped to reference. Rubin's variance "
                "is conservative for such imputations."
            )
        if any(self.delta):
            lines.append(
                f"Imputed outcomes are shifted by {self.delta[0]:g} under treatment and {self.delta[1]:g} "
                "under control."
            )
        return lines + self.notes

    def profile(self, imputed: Array) -> pl.DataFrame:
        """The observed outcomes beside the `imputed`, which `describe` gave: a row for each period, arm and kind."""
        rows = [
            (self.periods[cell // 2], bool(cell % 2), kind, round(count), mean, sd)
            for kind, table in (("observed", self.observed), ("imputed", imputed.tolist()))
            for cell, (count, mean, sd) in enumerate(table)
            if count
        ]
        schema = {"period": pl.Enum(self.periods), "treated": pl.Boolean(), "values": pl.String(), "count": pl.Int64()}
        table = pl.DataFrame(rows, schema | {"mean": pl.Float64(), "sd": pl.Float64()}, orient="row")
        return table.sort("period", "treated", maintain_order=True).cast({"period": pl.String})


def describe(cells: Array, periods: int, counts: Array, sums: Array, squares: Array, centre: float) -> Array:
    """(2 x period + arm, 3): the count, mean and standard deviation. The sums are of values less `centre`."""
    count, total, square = (np.bincount(cells, values, 2 * periods) for values in (counts, sums, squares))
    mean = ratio(total, count)
    return np.column_stack([count, mean + centre, np.sqrt((ratio(square, count) - mean**2).clip(0))])


def describe_values(cells: Array, periods: int, values: Array) -> Array:
    """`values` is (imputation, row)."""
    centre = float(values.mean()) if values.size else 0.0
    centred = values - centre
    return describe(cells, periods, np.ones(len(cells)), centred.mean(axis=0), (centred**2).mean(axis=0), centre)


def _plain_options(spec: Spec) -> dict[str, Any]:
    """The options that differ from their defaults, as JSON can hold them."""
    given = {option.name: (getattr(spec, option.name), option.default) for option in fields(spec)[1:]}
    return {name: plain(value) for name, (value, default) in given.items() if value != default}


def plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else label(value)
