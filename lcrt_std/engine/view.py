"""The rows that an analysis uses, for the working models that scan them again."""

from dataclasses import dataclass, replace
from functools import cached_property

import narwhals as nw
import polars as pl

from lcrt_std.engine.aggregate import CELL, attach
from lcrt_std.engine.monomials import Monomial
from lcrt_std.engine.plan import ScanPlan
from lcrt_std.engine.rows import Rows, State
from lcrt_std.engine.scan import Scanned, feature_value
from lcrt_std.formula.compiler import constant
from lcrt_std.sources.engines.backends import Backend, Frame


@dataclass(frozen=True)
class RowView:
    """The `rows` that meet all the `conditions`, with the features `monomials`."""

    plan: ScanPlan
    rows: Rows
    monomials: list[Monomial]
    conditions: tuple[nw.Expr, ...]
    is_compiled: bool

    @property
    def backend(self) -> Backend:
        return self.rows.table.backend

    @property
    def used(self) -> Frame:
        return self.rows.frame.filter(*self.conditions) if self.conditions else self.rows.frame

    @property
    def features(self) -> list[str]:
        return [f"u{at}" for at in range(1, len(self.monomials) + 1)]

    @cached_property
    def columns(self) -> dict[str, nw.Expr]:
        """Cluster, period, y (the row's total), size, the `features`, and subject and omega if any."""
        spec = self.rows.spec
        names = [*CELL, "y", *(name for name, given in (("subject", spec.subject), ("omega", spec.weights)) if given)]
        columns = {name: nw.col(name) for name in names}
        columns["size"] = nw.col("size") if self.rows.is_sized else constant(1)
        return columns | {
            name: feature_value(self.plan, self.rows, x) for name, x in zip(self.features, self.monomials)
        }

    @cached_property
    def frame(self) -> Frame:
        return self.used.select(**self.columns)

    def where(self, condition: nw.Expr) -> "RowView":
        return replace(self, conditions=(*self.conditions, condition))

    def within(self, cells: pl.DataFrame) -> "RowView":
        """Only the rows of the cells whose column `keep` is 1."""
        rows = replace(self.rows, frame=attach(self.backend, self.rows.frame, cells))
        return replace(self, rows=rows).where(nw.col("keep") == 1)


def row_view(scanned: Scanned, rows: Rows, features: list[Monomial]) -> RowView:
    # If the first scan used every row, later ones are spared the checks.
    conditions = () if scanned.is_used.all() else (nw.col("state") < int(State.INCOMPLETE),)
    return RowView(scanned.plan, rows, features, conditions, scanned.is_compiled)
