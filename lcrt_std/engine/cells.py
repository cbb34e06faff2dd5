"""The cluster-by-period grid, and the summary of a trial that every working model starts from."""

from dataclasses import dataclass
from functools import cached_property

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.covariates import Covariate
from lcrt_std.estimands import estimand_weight
from lcrt_std.formula.syntax import Node
from lcrt_std.formula.terms import Term
from lcrt_std.sources.engines.backends import Backend, Frame
from lcrt_std.sources.engines.watch import source_changed
from lcrt_std.spec import ESTIMANDS


@dataclass(frozen=True)
class Cells:
    """Arrays are (clusters, periods). An absent cell has no people."""

    clusters: pl.Series
    periods: pl.Series
    order_known: bool
    rows: Array
    people: Array
    outcome: Array
    treated: Array
    implementation: Array
    dropped: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.clusters), len(self.periods)

    @property
    def present(self) -> Array:
        return self.people > 0

    @property
    def counted(self) -> Array:
        return self.present & ~self.implementation

    @property
    def state(self) -> Array:
        """The state that each cell was observed in: 0 is control, and every other is treated."""
        return self.treated.astype(int)

    @property
    def both_arms(self) -> Array:
        """(period,): whether it is kept."""
        return np.logical_and((self.counted & self.treated).any(axis=0), (self.counted & ~self.treated).any(axis=0))

    def keys(self) -> pl.DataFrame:
        """Cluster and period of every cell, in the order of the flattened grid."""
        cluster, period = np.indices(self.shape).reshape(2, -1)
        return pl.DataFrame({"cluster": self.clusters.gather(cluster), "period": self.periods.gather(period)})

    def locate(self, groups: pl.DataFrame) -> Array:
        """Positions in the flattened grid of the groups of a later scan."""
        return positions(groups["cluster"], self.clusters) * len(self.periods) + positions(
            groups["period"], self.periods
        )

    def confirm(self, cell: Array, people: Array, outcome: Array) -> None:
        """Refuse a later scan whose counts or outcome totals differ from the first scan's."""
        size = self.people.size
        total = np.bincount(cell, outcome, size)
        expected = (self.people * self.outcome).ravel()
        slack = 1e-7 * (np.abs(expected) + np.abs(expected).mean() + self.people.ravel())
        same_people = np.array_equal(np.bincount(cell, people, size), self.people.ravel())
        if not same_people or not np.all(np.abs(total - expected) <= slack):
            raise source_changed()

    def weights(self, periods: Array, v_cate: str) -> Array:
        """The four estimands' cell weights (estimand, cluster, period), on the `periods` marked."""
        cluster, period = np.indices(self.shape).reshape(2, -1)
        keep = (self.counted & periods).ravel()
        table = pl.DataFrame({"people": self.people.ravel(), "keep": keep, "cluster": cluster, "period": period})
        columns = [pl.col(name) for name in table.columns]
        weights = table.select(estimand_weight(name, *columns, v_cate).alias(name) for name in ESTIMANDS)  # type: ignore[arg-type, call-arg]
        return weights.to_numpy().T.reshape(-1, *self.shape)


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


@dataclass(frozen=True)
class RowView:
    """The rows used, for the models that scan again.

    Columns: cluster, period, y (the row's total), size, features u1.., and subject and omega if given.
    """

    backend: Backend
    everyone: Frame
    is_used: nw.Expr
    columns: dict[str, nw.Expr]
    # An upper bound on a cell's distinct covariate patterns; infinite with a continuous covariate.
    patterns_per_cell: float

    @cached_property
    def frame(self) -> Frame:
        return self.everyone.filter(self.is_used).select(**self.columns)

    @property
    def features(self) -> list[str]:
        return [name for name in self.columns if name.startswith("u")]


@dataclass(frozen=True)
class ClusterEffects:
    """The part of a model that a factor with one level for each cluster makes."""

    variables: tuple[Node, ...]
    columns: Array  # (column,): whether it has such a factor
    owner: Array  # (monomial,): the cluster whose indicator it has, or -1
    multiplier: Array  # (arm, cell, monomial), with those indicators set to 1 in every cell


@dataclass(frozen=True)
class ModelMatrix:
    """Sufficient statistics of a linear model, by flattened cell.

    Feature 0 is the constant and the last is the outcome, less its centre. Monomial s stands for
    `multiplier[arm, cell, s]` times feature `feature[s]`. `combinations` turns monomials into the model's columns, then
    the offset, then the outcome.
    """

    cells: Cells
    names: list[str]
    terms: list[Term]
    uses_treatment: Array
    uses_covariates: Array
    multiplier: Array
    feature: Array
    combinations: Array
    means: Array
    scatter: Array
    # With user weights: their total in each cell, and the weighted means of the features.
    weight: Array | None
    weighted_means: Array | None
    slopes: dict[Node, Array | None]
    covariates: list[Covariate]
    cluster_effects: ClusterEffects | None
    view: RowView
    coding: dict[str, str]

    @property
    def states(self) -> int:
        """How many states a cell is predicted under."""
        return len(self.multiplier)

    @property
    def outcome_centre(self) -> float:
        return float(self.combinations[0, -1])
