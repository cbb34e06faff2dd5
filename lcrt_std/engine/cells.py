"""The cluster-by-period grid."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.common.frames import columns_of, rows_where
from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.allocation import UNKNOWN_ARM, Allocation, AllocationReader
from lcrt_std.engine.diagnose import refuse_mixed_cell
from lcrt_std.engine.moments import Moments, column_of
from lcrt_std.engine.rows import State, refuse_too_many
from lcrt_std.engine.variables import Variables, allocation_keys
from lcrt_std.errors import DataError, Notes, listing
from lcrt_std.estimands import cell_weights, holds_both_arms
from lcrt_std.formula.implied import models_exposure, rows_are_sized
from lcrt_std.sources.engines.watch import source_changed
from lcrt_std.sources.values.plain import distinct_values
from lcrt_std.spec import ESTIMANDS


@dataclass(frozen=True)
class Grid:
    clusters: pl.Series
    periods: pl.Series

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.clusters), len(self.periods)

    def keys(self) -> pl.DataFrame:
        """Cluster and period of every cell, in the order of the flattened grid."""
        cluster, period = np.indices(self.shape).reshape(2, -1)
        return pl.DataFrame({"cluster": self.clusters[cluster], "period": self.periods[period]})

    def locate(self, groups: pl.DataFrame) -> Array:
        """Positions in the flattened grid of the groups of a scan."""
        cluster = positions(groups["cluster"], self.clusters)
        return cluster * len(self.periods) + positions(groups["period"], self.periods)

    def holding(self, groups: pl.DataFrame) -> pl.DataFrame:
        """Those of the `groups` whose cluster is on the grid."""
        return groups.filter(pl.col("cluster").is_in(self.clusters.implode()))


@dataclass(frozen=True)
class Cells(Grid):
    """Every array is (cluster, period). An absent cell has no people. With `is_time`, `people` is person-time."""

    order_known: bool
    rows: Array
    people: Array
    outcome: Array
    treated: Array
    implementation: Array
    dropped: Array
    # The rows of implementation cells that are not in the working model's fit.
    set_aside: Array
    allocation: Allocation = field(default_factory=Allocation)
    is_time: bool = False
    # Whether the working model tells exposure times apart.
    exposure_is_state: bool = False
    # The clusters that are off the grid because none of their rows is usable, and their incomplete rows.
    lost_clusters: int = 0
    lost_rows: int = 0

    @property
    def heads(self) -> Array:
        """The people, counted as people."""
        return self.rows if self.is_time else self.people

    @property
    def present(self) -> Array:
        return self.people > 0

    @property
    def counted(self) -> Array:
        return self.present & ~self.implementation

    @property
    def chance(self) -> Array | None:
        return self.allocation.chance(self.treated, self.counted)

    @property
    def compared(self) -> Array:
        """The counted cells that could have been in either arm."""
        chance = self.chance
        return self.counted if chance is None else self.counted & (chance > 0) & (chance < 1)

    @property
    def state(self) -> Array:
        """The state that each cell was observed in: 0 is control, and every other is treated."""
        if self.exposure_is_state and self.allocation.exposure is not None:
            return self.allocation.exposure
        return self.treated.astype(int)

    @property
    def states(self) -> range:
        return range(max(self.state.max(), 1) + 1)

    @property
    def both_arms(self) -> Array:
        """(period,): whether it is kept."""
        compared = self.compared
        return holds_both_arms((compared & ~self.treated).sum(axis=0), (compared & self.treated).sum(axis=0))

    def confirm(self, cell: Array, people: Array, outcome: Array) -> None:
        """Refuse a later scan whose counts or outcome totals differ from the first scan's."""
        size = self.people.size
        total = np.bincount(cell, outcome, size)
        expected = (self.people * self.outcome).ravel()
        slack = 1e-7 * (np.abs(expected) + np.abs(expected).mean() + self.people.ravel())
        same_people = np.allclose(np.bincount(cell, people, size), self.people.ravel(), 1e-9 if self.is_time else 0, 0)
        if not same_people or not np.all(np.abs(total - expected) <= slack):
            raise source_changed()

    def weights(self, periods: Array, v_cate: str) -> Array:
        """The four estimands' cell weights (estimand, cluster, period), on the `periods` marked."""
        one = (self.compared & periods) * 1.0
        weights = cell_weights(self.people * one, one, partial(_shares, axis=1), partial(_shares, axis=0), v_cate)
        return np.stack([weights[name] for name in ESTIMANDS])


def _shares(values: Array, axis: int) -> Array:
    return ratio(values, values.sum(axis=axis, keepdims=True))


def cells_of(moments: Moments, variables: Variables, notes: Notes) -> Cells:
    clusters = moments.cells["cluster"].unique().sort()
    groups, lost, lost_rows = columns_of(moments.cells, *CELL, "state", "rows"), [], 0
    if len(moments.unused):
        groups = pl.concat([groups, columns_of(moments.unused, *groups.columns)], how="vertical_relaxed")
        known = groups["cluster"].is_in(clusters.implode()).to_numpy()
        groups, off_grid = rows_where(groups, known), rows_where(groups, ~known)
        if lost := off_grid["cluster"].unique().sort().to_list():
            lost_rows = int(off_grid.filter(state=State.INCOMPLETE)["rows"].sum())
            notes.warn(f"Cluster(s) {listing(lost)} have no usable rows and are left out.")
    ordered, order_known = variables.order(distinct_values(groups["period"], variables.spec.period))
    refuse_too_many(variables.spec, len(clusters), len(ordered))
    grid = Grid(clusters, pl.Series(ordered, dtype=groups["period"].dtype))
    size, cell = len(clusters) * len(ordered), grid.locate(groups)
    state = groups["state"].to_numpy().astype(np.int64)
    rows = np.bincount(state * size + cell, groups["rows"].to_numpy(), len(State) * size).reshape(-1, *grid.shape)
    used = cell[: len(moments.cells)]
    if (clash := np.bincount(used, minlength=size)[used] > 1).any():
        refuse_mixed_cell(variables.spec, moments.cells.filter(clash))
    people, total = (np.bincount(used, moments.products[:, 0, at], size).reshape(grid.shape) for at in (0, -1))
    treated = rows[State.TREATED] + rows[State.FITTED_TREATED] > 0
    return Cells(
        clusters=grid.clusters,
        periods=grid.periods,
        order_known=order_known,
        rows=rows[: State.INCOMPLETE].sum(axis=0),
        people=people,
        outcome=ratio(total, people) + np.where(people > 0, moments.features.outcome_centre, 0),
        treated=treated,
        implementation=rows[State.FITTED_CONTROL] + rows[State.FITTED_TREATED] + rows[State.IMPLEMENTATION] > 0,
        dropped=rows[State.INCOMPLETE],
        set_aside=rows[State.IMPLEMENTATION],
        allocation=_allocation(moments, grid, treated, order_known, variables, notes),
        is_time=bool(variables.spec.person_time) and rows_are_sized(variables.formula, variables.spec),
        exposure_is_state=models_exposure(variables.formula),
        lost_clusters=len(lost),
        lost_rows=lost_rows,
    )


def _allocation(
    moments: Moments, grid: Grid, treated: Array, order_known: bool, variables: Variables, notes: Notes
) -> Allocation:
    spec, keys = variables.spec, allocation_keys(variables.spec)
    if not keys and not spec.by_exposure:
        return Allocation()
    for role in (role for key, role in keys.items() if moments.features.by_key[key].varies):
        raise DataError(f"The parts disagree on {spec.allocation[role]!r} in some cell. For {role}=, make them agree.")
    # A row that is not used may still tell its cell's arm.
    arm, used = np.full(treated.size, UNKNOWN_ARM), grid.locate(moments.cells)
    unused = grid.holding(moments.unused).filter(pl.col("arm").is_in([0.0, 1.0]))
    if len(unused):
        np.maximum.at(arm, grid.locate(unused), unused["arm"].cast(pl.Int64).to_numpy())
    arm[used] = treated.ravel()[used]
    stated = moments.cells.select(cell=pl.Series(used), **{role: column_of(key) for key, role in keys.items()})
    reader = AllocationReader(grid.clusters, grid.periods, arm.reshape(grid.shape), spec, notes)
    return reader.read(stated, order_known)


def positions(values: pl.Series, labels: pl.Series) -> Array:
    """Where in `labels` each value stands."""
    if labels.dtype == pl.String:
        found = values.replace_strict(labels, np.arange(len(labels)), default=-1).to_numpy()
        matched = found >= 0
    else:
        known, wanted = labels.to_numpy(), values.to_numpy()
        order = known.argsort()
        found = order[known.searchsorted(wanted, sorter=order).clip(max=len(known) - 1)]
        matched = known[found] == wanted
    if not matched.all():
        raise source_changed()
    return found
