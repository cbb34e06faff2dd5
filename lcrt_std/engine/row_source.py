"""What a working model may ask of the rows, beyond the moments in its `ModelMatrix`."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from lcrt_std.common.arrays import Array
from lcrt_std.engine import nonlinear, persons
from lcrt_std.engine.cells import ModelMatrix
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.nonlinear import PatternTable
from lcrt_std.engine.persons import Histories, VisitGroups
from lcrt_std.families import Family


class RowSource(Protocol):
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


class EngineRows:
    def __init__(self, matrix: ModelMatrix) -> None:
        self.matrix = matrix

    def pattern_bound(self) -> float:
        return nonlinear.pattern_bound(self.matrix)

    def patterns(self, most: int, collapse: bool = True) -> PatternTable | None:
        return nonlinear.collect_patterns(self.matrix, most, collapse)

    def kernel_sums(
        self, family: Family, requests: Mapping[str, tuple[Array, Sequence[KernelSum]]]
    ) -> dict[tuple[str, KernelSum], Array]:
        return nonlinear.scan_kernels(self.matrix, family, requests)

    def person_totals(self, multiplier: Array, feature: Array) -> VisitGroups:
        return persons.scan_person_totals(self.matrix, multiplier, feature)

    def summarized_histories(self) -> Histories:
        return persons.summarized_histories(self.matrix)

    def distinct_histories(self) -> Histories:
        return persons.distinct_histories(self.matrix)
