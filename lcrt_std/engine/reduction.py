"""The groups of one scan, laid out on the cell grid. What imputations have in common is done once."""

from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.aggregate import CELL, symmetric
from lcrt_std.engine.cells import Cells, ClusterEffects, ModelMatrix, RowView, positions
from lcrt_std.engine.columns import ARM, VALUE, Columns, Product
from lcrt_std.engine.covariates import Covariate, covariates_of
from lcrt_std.engine.diagnose import refuse_mixed_cell
from lcrt_std.engine.rows import Rows, State
from lcrt_std.engine.scan import Scan, far_centre, key_of, sorted_levels, too_many_moments
from lcrt_std.errors import LimitError, Notes, listing
from lcrt_std.formula.compiler import constant
from lcrt_std.formula.syntax import Node

# In a stack made by this package, the number of the rows that every imputation has in common.
SHARED = -1


class Reduction:
    def __init__(self, rows: Rows, columns: Columns, scan: Scan, notes: Notes) -> None:
        self.rows, self.columns, self.scan = rows, columns, scan
        self.groups, self.sums = scan.groups, scan.sums
        self.clusters = self.groups["cluster"].filter(self.groups["state"] < State.INCOMPLETE).unique().sort()
        if self.groups["cluster"].n_unique() > len(self.clusters):
            known = self.groups["cluster"].is_in(self.clusters.implode()).to_numpy()
            lost = self.groups["cluster"].filter(~known).unique().sort().to_list()
            notes.warn(f"Cluster(s) {listing(lost)} have no usable rows and are left out.")
            self.groups, self.sums = self.groups.filter(known), self.sums[known]
        groups = self.groups
        ordered, self.order_known = rows.order(groups["period"].unique().to_list())
        self.periods = pl.Series(ordered, dtype=groups["period"].dtype)
        self.size = len(self.clusters) * len(self.periods)
        self.cell = positions(groups["cluster"], self.clusters) * len(self.periods)
        self.cell += positions(groups["period"], self.periods)
        self.state, self.counts = groups["state"].to_numpy(), groups["rows"].to_numpy()
        self.copy = groups["copy"].to_numpy() if rows.spec.imputation else np.full(len(groups), SHARED)
        self.is_shared = self.copy == SHARED
        self.values = self._cell_level_values()
        self.cluster_of_level = self._factors_of_clusters()
        self.layout = columns.layout(columns.sources(list(self.cluster_of_level)))
        self._check_room()
        self.loaded: tuple[list[Array], Array] | None = None

        carried = [*CELL, "y", *["subject"] * bool(rows.spec.subject), *["omega"] * bool(rows.spec.weights)]
        size = nw.col("size") if rows.spec.trials else constant(1)
        self.view_columns = {name: nw.col(name) for name in carried} | {"size": size} | scan.values

    def _cell_level_values(self) -> dict[int, Array]:
        """Each group's value of each measure that is constant in a cell. Settles their levels and centres."""
        used, values = self.state < State.INCOMPLETE, {}
        for k, measure in enumerate(self.columns.measures):
            if measure.varies:
                continue
            found = self.groups[key_of(self.rows, measure) or f"low{k}"].filter(used)
            values[k] = np.zeros(len(used))
            if measure.is_label:
                measure.levels = sorted_levels(self.rows, measure, found.unique().to_list())
                values[k][used] = positions(found, pl.Series(measure.levels).cast(found.dtype))
            else:
                numbers = found.cast(pl.Float64).to_numpy()
                measure.centre = far_centre(numbers.min(), numbers.max())
                values[k][used] = numbers - measure.centre
        return values

    def _factors_of_clusters(self) -> dict[int, Array]:
        """For each factor with one level for each cluster, whatever its column is called: each level's cluster."""
        used, count, found = self.state < State.INCOMPLETE, len(self.clusters), {}
        cluster = self.cell[used] // len(self.periods)
        for k, values in self.values.items():
            if len(self.columns.measures[k].levels) == count:
                level, owner = values[used].astype(int), np.zeros(count, int)
                owner[level] = cluster
                if np.array_equal(owner[level], cluster):
                    found[k] = owner
        return found

    def _cluster_effects(self, values: dict[int, Array]) -> ClusterEffects | None:
        owners, layout = self.cluster_of_level, self.layout
        variables = self.columns.sources(list(owners))
        columns = np.array([not set(term).isdisjoint(variables) for term in layout.terms], bool)
        if not columns.any():
            return None
        owner, multiplier = np.full(len(layout.monomials) + 1, -1), self._multiplier(values).copy()
        for monomial, (product, _) in enumerate(layout.monomials):
            for measure, level in (atom for atom in product if atom[0] in owners):
                owner[monomial] = owners[measure][level]
                multiplier[:, :, monomial] = self._product(tuple(a for a in product if a[0] not in owners), values)
        return ClusterEffects(variables, columns, owner, multiplier)

    def _covariates(self, values: dict[int, Array], means: Array, variances: Array) -> list[Covariate]:
        """All that the formula measures but the period and the clusters' own effects."""
        measures = self.columns.measures
        by_cell = {
            k: by_cell
            for k, by_cell in values.items()
            if k not in self.cluster_of_level and key_of(self.rows, measures[k]) != "period"
        }
        return covariates_of(self.columns, by_cell, self.scan.features, means, variances)

    def _check_room(self) -> None:
        if self.size * (len(self.scan.features) + 1) ** 2 > limits.ARRAY_ENTRIES:
            raise too_many_moments(self.size, len(self.scan.features) + 1)
        if 2 * self.size * len(self.layout.monomials) > limits.ARRAY_ENTRIES:
            raise LimitError(
                f"{self.size:,} cells by {len(self.layout.names):,} model columns is over the limit of "
                f"{limits.ARRAY_ENTRIES // 2:,} entries. Use fewer columns, such as a constant treatment effect."
            )

    def matrix(self, copy: Any) -> ModelMatrix:
        """Of one imputation, or of the whole table if `copy` is None."""
        scan, layout, spec = self.scan, self.layout, self.rows.spec
        mine = np.flatnonzero(self.is_shared if copy is None else self.is_shared | (self.copy == copy))
        used = mine[self.state[mine] < State.INCOMPLETE]
        totals = np.zeros((self.size, self.sums.shape[1]))
        for part in (used[self.is_shared[used]], used[~self.is_shared[used]]):
            totals[self.cell[part]] += self.sums[part]
        count, people = len(scan.features) + 1, totals[:, :1]
        end = count + 1 + len(scan.pairs)
        means = ratio(totals[:, : count + 1], people)
        scatter = symmetric(totals[:, count + 1 : end], scan.pairs, count)
        scatter -= totals[:, 1 : count + 1, None] * means[:, None, 1:]

        values = {k: np.zeros(self.size) for k in self.values}
        for k, by_group in self.values.items():
            values[k][self.cell[used]] = by_group[used]
        feature_index = {product: k for k, product in enumerate([(), *scan.features])}
        combinations = np.zeros((len(layout.monomials) + 1, len(layout.names) + 2))
        combinations[:-1, :-1] = layout.combinations
        combinations[0, -1], combinations[-1, -1] = scan.outcome.centre, 1.0
        is_used = nw.col("state") < int(State.INCOMPLETE)
        if copy is not None:
            is_used &= (nw.col("copy") == copy) | (nw.col("copy") == SHARED)
        slopes = (slope for term in self.columns.formula.random for slope in term.slopes)
        return ModelMatrix(
            cells=self._cells(mine, people[:, 0], means[:, -1]),
            names=layout.names,
            terms=layout.terms,
            uses_treatment=layout.uses_treatment,
            uses_covariates=layout.uses_covariates,
            multiplier=self._multiplier(values),
            feature=np.array([*(feature_index[product] for _, product in layout.monomials), count]),
            combinations=combinations,
            means=means,
            scatter=scatter,
            weight=totals[:, end] if spec.weights else None,
            weighted_means=ratio(totals[:, end:], totals[:, end : end + 1]) if spec.weights else None,
            slopes={node: self._slope(node, values) for node in slopes},
            covariates=self._covariates(values, means[:, 1:-1], ratio(scatter.diagonal(0, 1, 2)[:, :-1], people)),
            cluster_effects=self._cluster_effects(values),
            view=RowView(self.rows.table.backend, self.rows.frame, is_used, self.view_columns, scan.patterns_per_cell),
            coding=self.rows.coding,
        )

    def _cells(self, mine: Array, people: Array, outcome: Array) -> Cells:
        shape = len(self.clusters), len(self.periods)
        place = self.state[mine].astype(np.int64) * self.size + self.cell[mine]
        rows = np.bincount(place, self.counts[mine], len(State) * self.size).reshape(-1, *shape)
        ordinary, fitted = (
            rows[State.CONTROL] + rows[State.TREATED],
            rows[State.FITTED_CONTROL] + rows[State.FITTED_TREATED],
        )
        treated = rows[State.TREATED] + rows[State.FITTED_TREATED]
        if (clash := (treated > 0) & (treated < ordinary + fitted)).any():
            refuse_mixed_cell(
                self.rows, self.groups[mine[clash.ravel()[self.cell[mine]] & (self.state[mine] < State.INCOMPLETE)]]
            )
        return Cells(
            clusters=self.clusters,
            periods=self.periods,
            order_known=self.order_known,
            rows=ordinary + fitted,
            people=people.reshape(shape),
            outcome=(outcome + self.scan.outcome.centre * (people > 0)).reshape(shape),
            treated=treated > 0,
            implementation=fitted + rows[State.IMPLEMENTATION] > 0,
            dropped=rows[State.INCOMPLETE],
        )

    def _multiplier(self, values: dict[int, Array]) -> Array:
        if self.loaded is None or not all(map(np.array_equal, self.loaded[0], values.values())):
            by_monomial = np.ones((2, len(self.layout.monomials) + 1, self.size))
            for monomial, (product, _) in enumerate(self.layout.monomials):
                by_monomial[:, monomial] = self._product(product, values)
            self.loaded = list(values.values()), by_monomial.mT
        return self.loaded[1]

    def _slope(self, node: Node, values: dict[int, Array]) -> Array | None:
        if (column := self.columns.slope(node)) is None:
            return None
        return sum(
            (weight * self._product(atoms, values) for atoms, weight in column.items()), np.zeros((2, self.size))
        )

    def _product(self, atoms: Product, values: dict[int, Array]) -> Array:
        """(arm, cell)"""
        result = np.ones((2, self.size))
        for measure, level in atoms:
            if measure == ARM:
                result[1 - level] = 0
            else:
                result *= values[measure] if level == VALUE else values[measure] == level
        return result
