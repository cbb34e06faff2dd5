"""The rows that an analysis uses, for the working models that scan them again."""

from dataclasses import dataclass, replace
from functools import cached_property

import narwhals as nw
import polars as pl

from lcrt_std.engine.aggregate import CELL, attach
from lcrt_std.engine.monomials import Monomial
from lcrt_std.engine.plan import ScanPlan
from lcrt_std.engine.rows import Rows, State
from lcrt_std.engine.scan import feature_value
from lcrt_std.formula.compiler import constant
from lcrt_std.sources.engines.backends import Backend, Frame


@dataclass(frozen=True)
class RowView:
    """`frame` has cluster, period, y (the row's total), size, features u1, u2, ..., and subject and omega if any."""

    backend: Backend
    everyone: Frame
    is_used: nw.Expr
    columns: dict[str, nw.Expr]
    outcome_centre: float
    patterns_per_cell: float

    @cached_property
    def frame(self) -> Frame:
        return self.everyone.filter(self.is_used).select(**self.columns)

    @property
    def features(self) -> list[str]:
        return [name for name in self.columns if name.startswith("u")]

    def where(self, condition: nw.Expr) -> "RowView":
        return replace(self, is_used=self.is_used & condition)

    def within(self, cells: pl.DataFrame) -> "RowView":
        """Only the rows of the cells whose column `keep` is 1."""
        return replace(self, everyone=attach(self.backend, self.everyone, cells)).where(nw.col("keep") == 1)


def row_view(plan: ScanPlan, rows: Rows, features: list[Monomial]) -> RowView:
    spec = rows.spec
    columns = {name: nw.col(name) for name in (*CELL, "y")}
    columns |= {name: nw.col(name) for name, given in (("subject", spec.subject), ("omega", spec.weights)) if given}
    columns["size"] = nw.col("size") if rows.is_sized else constant(1)
    columns |= {f"u{at}": feature_value(plan, rows, feature) for at, feature in enumerate(features, 1)}
    is_used = nw.col("state") < int(State.INCOMPLETE)
    return RowView(
        rows.table.backend, rows.frame, is_used, columns, plan.features.outcome_centre, plan.patterns_per_cell
    )
