"""What a summary can tell a working model in place of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from lcrt_std.common.arrays import Array
from lcrt_std.engine.kernels import KernelSum
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.persons import Histories, VisitGroups, totals_of_histories
from lcrt_std.engine.row_source import check_visits, checked_histories
from lcrt_std.errors import ModelError
from lcrt_std.families import Family
from lcrt_std.summaries.contents import ByVisit


@dataclass(frozen=True)
class StoredRows:
    """A `RowSource`. `histories` are in the features of `matrix`."""

    histories: ByVisit | None
    matrix: ModelMatrix
    is_compiled = False

    def person_totals(self, multiplier: Array, feature: Array) -> VisitGroups:
        groups = totals_of_histories(self._histories(), multiplier, feature)
        check_visits(self.matrix.cells, groups.cluster, groups.present, groups.people)
        return groups

    def summarized_histories(self) -> Histories:
        return checked_histories(self._histories(), self.matrix)

    def for_fewer_cells(self, matrix: ModelMatrix) -> "StoredRows":
        return replace(self, matrix=matrix)

    def _histories(self) -> Histories:
        if self.histories is None:
            raise ModelError(
                "This summary has no sums by person. Give summarize the same corstr=, or use corstr='nested', which "
                "is valid too."
            )
        cluster, present, values = self.histories.on_grid(self.matrix.cells, self.matrix.cells.present)
        return Histories(cluster, present, values[..., 0].max(axis=1), values)

    def pattern_bound(self) -> NoReturn:
        raise needs_rows()

    def patterns(self, most: int, collapse: bool = True) -> NoReturn:
        raise needs_rows()

    def kernel_sums(self, family: Family, requests: Mapping[str, tuple[Array, Sequence[KernelSum]]]) -> NoReturn:
        raise needs_rows()

    def distinct_histories(self) -> NoReturn:
        raise needs_rows()


def needs_rows() -> ModelError:
    return ModelError(
        "This working model is fitted to rows, which a summary does not hold. The nearest that can be fitted from one "
        "is a built-in model with family='gaussian' or level='cell'."
    )
