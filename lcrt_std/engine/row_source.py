"""What a working model may ask of the rows, beyond the moments in its `ModelMatrix`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine import nonlinear, persons
from lcrt_std.engine.cells import Cells
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.nonlinear import PatternTable
from lcrt_std.engine.persons import Histories, VisitGroups
from lcrt_std.engine.view import RowView
from lcrt_std.errors import ModelError
from lcrt_std.families import Family
from lcrt_std.sources.engines.watch import source_changed


class RowSource(Protocol):
    @property
    def is_compiled(self) -> bool: ...

    def pattern_bound(self) -> float:
        """At most so many distinct covariate patterns, known without a scan."""

    def patterns(self, most: int, collapse: bool = True) -> PatternTable | None:
        """None if there are over `most`. Without `collapse`, each row is its own pattern."""

    def kernel_sums(
        self, family: Family, requests: Mapping[str, tuple[Array, Sequence[KernelSum]]]
    ) -> dict[tuple[str, KernelSum], Array]:
        """Each sum over each cell. A request gives the predictor's coefficients (cell, feature) and the sums."""

    def person_totals(self, multiplier: Array, feature: Array) -> VisitGroups:
        """Moments of each person's totals of some monomials: enough for a person's random intercept."""

    def summarized_histories(self) -> Histories:
        """A few made-up histories with the cross-products of each attendance pattern: enough for linear models."""

    def distinct_histories(self) -> Histories:
        """Each distinct history with its count, without ids. A nonlinear link leaves no smaller summary."""

    def for_fewer_cells(self, matrix: ModelMatrix) -> "RowSource":
        """For the same matrix with some cells emptied, or with the cells' arms changed."""


@dataclass(frozen=True)
class EngineRows:
    """Rows that can be scanned again."""

    view: RowView
    matrix: ModelMatrix
    # If the scan of attendance found them already.
    totals: persons.PersonTotals | None = None

    @property
    def is_compiled(self) -> bool:
        return self.view.is_compiled

    def pattern_bound(self) -> float:
        return float(np.minimum(self.matrix.cells.rows, self.view.plan.patterns_per_cell).sum())

    def patterns(self, most: int, collapse: bool = True) -> PatternTable | None:
        return nonlinear.collect_patterns(self.view, self.matrix, most, collapse)

    def kernel_sums(
        self, family: Family, requests: Mapping[str, tuple[Array, Sequence[KernelSum]]]
    ) -> dict[tuple[str, KernelSum], Array]:
        return nonlinear.scan_kernels(self.view, self.matrix, family, requests)

    def person_totals(self, multiplier: Array, feature: Array) -> VisitGroups:
        if self.totals and self.totals.is_of(multiplier, feature):
            groups = self.totals.groups
        else:
            groups = persons.scan_person_totals(self.view, self.matrix, multiplier, feature)
        check_visits(self.matrix.cells, groups.cluster, groups.present, groups.people)
        return groups

    def summarized_histories(self) -> Histories:
        return checked_histories(persons.scan_summarized_histories(self.view, self.matrix.cells), self.matrix)

    def distinct_histories(self) -> Histories:
        return checked_histories(persons.scan_distinct_histories(self.view, self.matrix.cells), self.matrix)

    def for_fewer_cells(self, matrix: ModelMatrix) -> "EngineRows":
        keep = matrix.cells.present
        if np.array_equal(keep, self.matrix.cells.present):
            return EngineRows(self.view, matrix)
        return EngineRows(self.view.within(matrix.cells.keys().with_columns(keep=keep.ravel() * 1.0)), matrix)


def checked_histories(histories: Histories, matrix: ModelMatrix) -> Histories:
    check_visits(matrix.cells, histories.cluster, histories.present, (histories.root**2).round())
    return histories.centred(matrix)


def check_visits(cells: Cells, cluster: Array, present: Array, people: Array) -> None:
    if present.sum(axis=1).max() == 1:
        raise ModelError("Everyone has one visit, so a person's effect cannot be told from the residual; drop it.")
    seen = np.zeros(cells.shape)
    np.add.at(seen, cluster, present * people[:, None])
    if not np.array_equal(seen, cells.people):
        raise source_changed()
