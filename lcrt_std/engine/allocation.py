"""How treatment was allocated, as far as the analysis was told: strata, chances, sequences and exposure times."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.errors import DataError, DesignError, Notes, label, listing
from lcrt_std.sources.values.periods import require_order
from lcrt_std.spec import Spec

UNKNOWN_ARM = -1


@dataclass(frozen=True)
class Allocation:
    stratum: Array | None = None  # (cluster,): numbered from 0
    sequence: pl.Series | None = None  # (cluster,): as named in the data
    probability: Array | None = None  # (cluster, period)
    exposure: Array | None = None  # (cluster, period), in absent cells too

    def chance(self, treated: Array, counted: Array) -> Array | None:
        """(cluster, period): of being treated. None if all the cells of a period are taken to have the same."""
        if self.stratum is None:
            return self.probability
        counts = np.zeros((self.stratum.max() + 1, 2, treated.shape[1]))
        np.add.at(counts, self.stratum, np.stack([treated & counted, counted], axis=1))
        return ratio(counts[:, 0], counts[:, 1])[self.stratum]


def numbered(labels: pl.Series) -> Array:
    return labels.rank("dense").to_numpy().astype(np.int64) - 1


def two_values(role: str, column: str, cluster: object, period: object, low: object, high: object) -> DataError:
    unit, when = ("cell", f", period {label(period)}") if role == "probability" else ("cluster", "")
    return DataError(
        f"Column {column!r} is both {label(low)} and {label(high)} in cluster {label(cluster)}{when}. "
        f"For {role}=, give each {unit} one value."
    )


class AllocationReader:
    """`arm` is (cluster, period): 0, 1 or UNKNOWN_ARM."""

    def __init__(self, clusters: pl.Series, periods: pl.Series, arm: Array, spec: Spec, notes: Notes) -> None:
        self.clusters, self.periods, self.arm, self.spec, self.notes = clusters, periods, arm, spec, notes

    def read(self, stated: pl.DataFrame, order_known: bool) -> Allocation:
        """`stated` has `cell`, a position in the flattened grid, and a column for each of `spec.allocation`."""
        given = self.spec.allocation
        sequence = self._values(stated, "sequence") if "sequence" in given else None
        if self.spec.by_exposure:
            require_order(order_known, self.periods.to_list(), self.spec.period, "Exposure time")
        return Allocation(
            stratum=numbered(self._values(stated, "strata")) if "strata" in given else None,
            sequence=sequence,
            probability=self._probability(stated) if "probability" in given else None,
            exposure=self._exposure(sequence) if self.spec.by_exposure else None,
        )

    def _values(self, stated: pl.DataFrame, role: str) -> pl.Series:
        """The one value of each cluster, or for a probability of each stated cell, in order."""
        column, periods = self.spec.allocation[role], len(self.periods)
        unit = pl.col("cell") if role == "probability" else pl.col("cell") // periods * periods
        found = stated.group_by(unit).agg(low=pl.col(role).min(), high=pl.col(role).max()).sort("cell")
        for cell, low, high in found.filter((pl.col("low") != pl.col("high")).fill_null(True)).head(1).rows():
            cluster, period = self.clusters[cell // periods], self.periods[cell % periods]
            if low is not None:
                raise two_values(role, column, cluster, period, low, high)
            when = f", period {label(period)}" if role == "probability" else ""
            raise DataError(
                f"Column {column!r} is missing in cluster {label(cluster)}{when}, in every row that is analysed. "
                f"{role}= needs it in one of them."
            )
        return found["low"]

    def _probability(self, stated: pl.DataFrame) -> Array:
        cell, values = stated["cell"].unique().sort().to_numpy(), self._values(stated, "probability")
        chance, arm = values.cast(pl.Float64).to_numpy(), self.arm.ravel()[cell]
        for at in np.flatnonzero(~((chance >= 0) & (chance <= 1)) | (chance == 1 - arm))[:1]:
            cluster, period = divmod(int(cell[at]), len(self.periods))
            raise DataError(
                f"Column {self.spec.probability!r} is {label(float(chance[at]))} in cluster "
                f"{label(self.clusters[cluster])}, period {label(self.periods[period])}, which is "
                f"{'treated' if arm[at] else 'under control'}. Give the chance, from 0 to 1, that the cluster is "
                "treated in that period."
            )
        on_grid = np.zeros(self.arm.size)
        on_grid[cell] = chance
        return on_grid.reshape(self.arm.shape)

    def _exposure(self, sequence: pl.Series | None) -> Array:
        arm = self.arm if sequence is None else self._shared_arms(sequence)
        started = np.maximum.accumulate(arm == 1, axis=1)
        if (reverts := (started & (arm == 0)).any(axis=1)).any():
            raise DesignError(
                f"Treatment reverts to control in cluster(s) {self._named(reverts)}, so exposure time has no meaning. "
                f"Correct {self.spec.treatment!r}, or drop by_exposure= and exposure_time()."
            )
        switches = started[:, 1:] & ~started[:, :-1]
        is_hidden = switches & (arm[:, :-1] == UNKNOWN_ARM)
        # A first period in which nobody is seen under treatment is a baseline for everyone.
        is_hidden[:, :1] &= (arm[:, 0] == 1).any()
        if (hidden := is_hidden.any(axis=1)).any():
            self._hidden_switch(hidden)
        if switches.any() and started[:, 0].any():
            self.notes.remark(
                f"Cluster(s) {self._named(started[:, 0])} are treated in the first period, which is taken as their "
                "first of exposure."
            )
        if self.periods.dtype.is_integer() and self.periods.diff().drop_nulls().n_unique() > 1:
            self.notes.remark(f"Exposure time counts the periods in the data: {listing(self.periods.to_list(), 12)}.")
        return started.cumsum(axis=1)

    def _shared_arms(self, sequence: pl.Series) -> Array:
        """Each cell's arm, as any cluster of its sequence shows it."""
        number = numbered(sequence)
        shared = np.full((number.max() + 1, len(self.periods)), UNKNOWN_ARM)
        np.maximum.at(shared, number, self.arm)
        for cluster, period in np.argwhere((self.arm == 0) & (shared[number] == 1))[:1].tolist():
            raise DesignError(
                f"Clusters {self._named(number == number[cluster])} share the value {label(sequence[cluster])} of "
                f"{self.spec.sequence!r}, but not their treatment in period {label(self.periods[period])}. Correct "
                "that column."
            )
        return shared[number]

    def _hidden_switch(self, hidden: Array) -> None:
        lacking = f"Cluster(s) {self._named(hidden)} have no recorded treatment just before their first treated period"
        if self.spec.sequence is None:
            raise DesignError(
                f"{lacking}, so their exposure time cannot be told. Name the column of randomized sequences with "
                "sequence= (--sequence), or give the treatment in any row that lacks it."
            )
        self.notes.warn(
            f"{lacking}, and nor has any other cluster of their sequence. Their exposure time is counted from that "
            "period. If they switched earlier, add a row for each missing period, with its treatment and no outcome."
        )

    def _named(self, marked: Array) -> str:
        return listing(self.clusters.filter(marked).to_list())
