"""Who took part: the tables of baseline characteristics and of the flow of clusters and people."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cohort import Attendance
from lcrt_std.errors import listing, plural
from lcrt_std.inference.balance import Characteristic
from lcrt_std.inference.sequences import Sequences

STATISTICS = ("n", "missing", "mean", "sd")
HOW_TO_ADD = "Result.with_characteristics or --characteristics"
NOT_RECORDED = (
    "This result was saved by a release that recorded neither baseline characteristics nor sequences, so it has no "
    "baseline or flow table. Fit it again to get them."
)


@dataclass(frozen=True)
class Description:
    """`lacking` names the formula's covariates that the sums do not describe, and `added` the columns that a scan of
    their own did."""

    sequences: Sequences
    implementation_rows: Array  # (cell,)
    outcome: Characteristic | None
    characteristics: list[Characteristic]
    lacking: list[str]
    added: list[str] = field(default_factory=list)
    # From reading the added columns. They do not bear on the estimates.
    warnings: list[str] = field(default_factory=list)

    def omissions(self) -> list[str]:
        if not self.lacking:
            return []
        return [
            f"The baseline tables leave out {listing(self.lacking)}, which the working model's sums cannot describe. "
            f"Add the columns with {HOW_TO_ADD}."
        ]

    def doubts(self) -> list[str]:
        if not (count := int(self.sequences.unsure.sum())):
            return []
        return [
            f"Absent cells hide the sequence of {plural(count, 'cluster')}. Each is listed by what was seen of it, "
            "which may not be the sequence it was randomized to. Name that column with sequence= (--sequence)."
        ]


def _keys(characteristics: list[Characteristic]) -> pl.DataFrame:
    rows = [(one.name, one.level) for one in characteristics]
    return pl.DataFrame(rows, {"characteristic": pl.String, "level": pl.String}, orient="row")


def _statistics(values: Array, suffix: str = "") -> list[pl.Series]:
    """From (row, statistic)."""
    columns = [pl.Series(name + suffix, column, nan_to_null=True) for name, column in zip(STATISTICS, values.T)]
    return [*(column.round().cast(pl.Int64) for column in columns[:2]), *columns[2:]]


def by_sequence(description: Description) -> pl.DataFrame:
    names = description.sequences.names
    shown = [*filter(None, [description.outcome]), *description.characteristics]
    values = np.array([one.groups[:-2] for one in shown]).reshape(-1, len(STATISTICS))
    keys = _keys([one for one in shown for _ in names])
    return keys.hstack([pl.Series("sequence", names * len(shown), pl.String), *_statistics(values)])


def by_condition(description: Description) -> pl.DataFrame:
    shown = description.characteristics
    values = np.array([one.groups[-2:] for one in shown]).reshape(-1, 2, len(STATISTICS))
    differences = [
        pl.Series(name, [getattr(one, name) for one in shown], pl.Float64).fill_nan(None)
        for name in ("difference", "smd")
    ]
    return _keys(shown).hstack([*_statistics(values[:, 0], "0"), *_statistics(values[:, 1], "1"), *differences])


def flow(description: Description, cells: pl.DataFrame, cohort: Attendance | None) -> pl.DataFrame:
    """`cells` is that of `Design`."""
    sequences = description.sequences
    periods = len(cells) // len(sequences.of_cluster)
    status, arm = pl.col("status"), pl.col("treated")
    analysed = ~status.is_in(["absent", "implementation"])
    cells = cells.with_columns(
        sequence=np.repeat(sequences.of_cluster, periods), time=np.tile(np.arange(periods), len(sequences.of_cluster))
    )
    cells = cells.with_columns(implementation_rows=description.implementation_rows)
    condition = (
        pl.when(status == "implementation")
        .then(status)
        .otherwise(arm.replace_strict({False: "control", True: "treated"}, return_dtype=pl.String))
        .drop_nulls()
    )
    counts = {
        "period": pl.col("period").first(),
        "condition": pl.when(condition.n_unique() > 1).then(pl.lit("mixed")).otherwise(condition.first()),
        "kept": (status == "kept").any(),
        "clusters": analysed.sum(),
        "implementation_clusters": (status == "implementation").sum(),
        "absent_clusters": (status == "absent").sum(),
        "people": pl.col("people").filter(analysed).sum(),
        "implementation_rows": pl.col("implementation_rows").sum(),
        "dropped_rows": pl.col("dropped_rows").sum(),
    }
    if "person_time" in cells.columns:
        counts["person_time"] = pl.col("person_time").filter(analysed).sum()
    if cohort is not None:
        by_cell = np.zeros((len(cells), 2), np.int64) if cohort._by_cell is None else cohort._by_cell.reshape(-1, 2)
        cells = cells.with_columns(enrolled=by_cell[:, 0], observed=by_cell[:, 1])
        counts |= {
            name: pl.when(pl.col("enrolled").sum() > 0).then(pl.col(name).sum()) for name in ("enrolled", "observed")
        }
    table = cells.group_by("sequence", "time").agg(**counts).sort("sequence", "time")
    names = pl.Series(sequences.names).gather(table["sequence"])
    return table.drop("time").with_columns(pl.selectors.ends_with("clusters").cast(pl.Int64), sequence=names)
