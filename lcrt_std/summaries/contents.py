"""What a summary holds, as plain data."""

from dataclasses import dataclass, field, fields

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.common.lineage import Input
from lcrt_std.engine.cells import Grid
from lcrt_std.engine.moments import Moments
from lcrt_std.engine.plan import FeatureSet
from lcrt_std.engine.variables import Schema, Variables
from lcrt_std.errors import Notes, label
from lcrt_std.formula.implied import analysed
from lcrt_std.sources.opened import Reading
from lcrt_std.sources.values.coding import Coding
from lcrt_std.spec import Spec

# The options that decide what is summed. The others can be chosen when the summary is fitted.
SCAN_OPTIONS = (
    *("cluster", "period", "treatment", "subject", "family", "level", "trials", "outcome_is", "weights"),
    *("treated", "event", "implementation", "fit_implementation", "imputation"),
    *("person_time", "strata", "probability", "sequence"),
)
OPTIONS = tuple(option.name for option in fields(Spec) if option.name != "formula")


@dataclass(frozen=True)
class ByVisit:
    """Numbers for each visit of some groups of people. `keys` has the group's number, its cluster, and the period."""

    keys: pl.DataFrame
    values: Array  # (visit, k)

    @classmethod
    def from_grid(cls, grid: Grid, cluster: Array, present: Array, values: Array) -> "ByVisit":
        """`present` is (group, period), and `values` (group, period, k)."""
        group, period = np.nonzero(present)
        keys = {"group": group, "cluster": grid.clusters.gather(cluster[group]), "period": grid.periods.gather(period)}
        return cls(pl.DataFrame(keys), values[present])

    def on_grid(self, grid: Grid, cells: Array) -> tuple[Array, Array, Array]:
        """The reverse, sorted by cluster, for just the visits in the `cells` marked (cluster, period)."""
        keys = grid.holding(self.keys.with_row_index("at"))
        cluster, period = np.divmod(grid.locate(keys), len(grid.periods))
        kept = cells[cluster, period]
        groups, group = np.unique(np.column_stack([cluster, keys["group"]])[kept], axis=0, return_inverse=True)
        present = np.zeros((len(groups), len(grid.periods)), bool)
        values = np.zeros((*present.shape, self.values.shape[1]))
        present[group, period[kept]], values[group, period[kept]] = True, self.values[keys["at"].to_numpy()[kept]]
        return groups[:, 0], present, values

    def __add__(self, other: "ByVisit") -> "ByVisit":
        renumbered = other.keys.with_columns(pl.col("group") + len(self.keys))
        return ByVisit(
            pl.concat([self.keys, renumbered], how="vertical_relaxed"), np.vstack([self.values, other.values])
        )


@dataclass(frozen=True)
class Part:
    """What tells one part from another. A part without usable rows has no fingerprint."""

    name: str | None
    fingerprint: str | None


@dataclass(frozen=True)
class Contents:
    spec: Spec
    schema: Schema
    codings: dict[str, Coding]
    moments: Moments
    # In a cohort, for each attendance pattern: whether the visit's row is complete, and the people.
    attendance: ByVisit | None
    ids_repeat: bool
    # With a person effect, the vectors u of made-up histories that have the real ones' cross-products.
    histories: ByVisit | None
    # How many of the incomplete rows each column is missing in.
    missing: dict[str, int]
    warnings: list[str]
    notes: list[str]
    parts: list[Part]
    # Of the columns that were text in some part, with the spellings of just the labels that the summary holds.
    readings: dict[str, Reading]
    inputs: list[Input] = field(default_factory=list)

    @classmethod
    def of_no_rows(cls, spec: Spec, notes: Notes) -> "Contents":
        counts = {"cluster": pl.Int64, "period": pl.Int64, "state": pl.Int8, "rows": pl.Int64}
        features, cells = FeatureSet((), (), ()), pl.DataFrame(schema=counts)
        products = np.zeros((0, features.width, features.width))
        weighted = products[:, 0] if spec.weights else None
        moments = Moments(features, cells, products, weighted, pl.DataFrame(schema=counts | {"arm": pl.Float64}))
        parts = [Part(None, None)]
        return cls(spec, Schema({}, {}), {}, moments, None, False, None, {}, notes.warnings, notes.remarks, parts, {})

    @property
    def groups(self) -> pl.DataFrame:
        """Cluster, period, state and rows, of the rows that are used and of the others."""
        tables = (self.moments.cells, self.moments.unused)
        return pl.concat(
            [table.select("cluster", "period", "state", "rows") for table in tables], how="vertical_relaxed"
        )

    def variables(self, spec: Spec | None = None) -> Variables:
        return Variables(analysed(self.spec)[0], spec or self.spec, self.schema)


def differing_option(first: Spec, second: Spec, options: tuple[str, ...]) -> str | None:
    """The first that differs, as in `family='binomial'`. A value typed as text equals the number it spells."""

    def spelled(value: object) -> object:
        return tuple(map(label, value)) if isinstance(value, tuple) else label(value)

    return next((name for name in options if spelled(getattr(first, name)) != spelled(getattr(second, name))), None)
