"""A row's features as the loops take them. Of a factor's many indicators, only the one that is not 0 is handled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled.jit import KINDS
from lcrt_std.engine.compiled.program import ONE, Value, column
from lcrt_std.engine.monomials import Monomial
from lcrt_std.engine.plan import ScanPlan
from lcrt_std.engine.rows import Rows
from lcrt_std.engine.scan import feature_value, measured_value
from lcrt_std.formula.syntax import Name

# So few indicators cost less as columns than the coding of their factor does.
FEW_LEVELS = 3


class Number(NamedTuple):
    """What the engine sends, less a `centre`. It may be the source's `column` in its own type, since the loops make
    doubles at less cost than an engine."""

    sent: nw.Expr
    centre: float = 0.0
    column: str | None = None

    @classmethod
    def stored(cls, rows: Rows, column: str, centre: float = 0.0) -> "Number":
        return cls(rows.table.as_stored(column), centre, column)


@dataclass(frozen=True)
class Factor:
    """Features that differ only in the levels of some labels."""

    size: int
    labels: dict[str, tuple[Any, ...]]  # the levels in each label's column
    multiplier: str | None  # the column of the numbers that they share
    feature: Array  # an axis for each label, over its levels and last any other value

    def levels_in(self, batch: pl.DataFrame) -> Array:
        """Which feature is not 0, or `size` if none."""
        return self.feature[tuple(_level_numbers(batch[name], levels) for name, levels in self.labels.items())]


@dataclass(frozen=True)
class Features:
    """The vector u of a row is 1, the `dense` features, and then each factor's."""

    numbers: dict[str, Number]  # the dense features, and then the factors' multipliers. A program counts them from 0.
    labels: dict[str, nw.Expr]
    dense: list[str]
    factors: list[Factor]
    order: Array  # the place in u of the constant, of each feature that was asked for, and of the further numbers

    @classmethod
    def of(cls, plan: ScanPlan, rows: Rows, features: Sequence[Monomial], further: Mapping[str, Number]) -> "Features":
        columns, multipliers = dict[str, nw.Expr](), dict[str, Number]()
        dense, sparse, factors = list[Monomial](), list[Monomial](), list[Factor]()
        for (numbers, labels), members in _by_kind(features).items():
            if len(members) <= FEW_LEVELS:
                dense += members
                continue
            measures = [plan.features.by_key[key] for key in labels]
            names = [f"label{plan.features.measures.index(measure)}" for measure in measures]
            columns |= {name: measured_value(rows, plan.nodes[key], True) for name, key in zip(names, labels)}
            multiplier = f"multiplier{len(factors)}" if numbers else None
            if multiplier:
                multipliers[multiplier] = _number(plan, rows, numbers)
            feature = np.full([len(measure.levels) + 1 for measure in measures], len(members), np.int32)
            for at, member in enumerate(members):
                levels = [part.level for part in member if part.level is not None]
                feature[tuple(measure.levels.index(level) for measure, level in zip(measures, levels))] = at
            sparse += members
            factors.append(Factor(len(members), {x: m.levels for x, m in zip(names, measures)}, multiplier, feature))
        named = {f"u{at}": _number(plan, rows, feature) for at, feature in enumerate(dense, 1)}
        place = {key: at for at, key in enumerate([(), *dense, *further, *sparse])}
        order = np.array([place[key] for key in [(), *features, *further]])
        return cls({**named, **further, **multipliers}, columns, [*named, *further], factors, order)

    @property
    def sizes(self) -> list[int]:
        return [factor.size for factor in self.factors]

    @property
    def columns(self) -> dict[str, nw.Expr]:
        """What the engine evaluates."""
        return {name: number.sent for name, number in self.numbers.items()} | self.labels

    @property
    def variables(self) -> list[Value]:
        """The dense features, and the value that each factor has at its level."""
        names = [*self.dense, *(factor.multiplier for factor in self.factors)]
        values = {
            name: column(at) - number.centre if number.centre else column(at)
            for at, (name, number) in enumerate(self.numbers.items())
        }
        return [values[name] if name else ONE for name in names]

    def levels_in(self, batch: pl.DataFrame) -> list[Array]:
        return [factor.levels_in(batch) for factor in self.factors]


def numbers_of(values: pl.Series) -> Array:
    """In a type that the loops take. A null becomes NaN."""
    found = (values.cast(pl.Float64) if values.null_count() else values).to_numpy()
    return np.ascontiguousarray(found, None if found.dtype in KINDS else np.float64)


def _number(plan: ScanPlan, rows: Rows, feature: Monomial) -> Number:
    measure, node = plan.features.by_key[feature[0].measure], plan.nodes[feature[0].measure]
    if len(feature) > 1 or measure.is_label or not isinstance(node, Name):
        return Number(feature_value(plan, rows, feature))
    is_uncoded = rows.table.kinds[node.name] == "number" and node.name not in rows.codings
    return Number.stored(rows, node.name, measure.centre) if is_uncoded else Number(feature_value(plan, rows, feature))


def _by_kind(features: Sequence[Monomial]) -> dict[tuple[Monomial, tuple[str, ...]], list[Monomial]]:
    """By the numbers that they multiply, and the labels that they indicate a level of."""
    kinds: dict[tuple[Monomial, tuple[str, ...]], list[Monomial]] = {}
    for feature in features:
        numbers = tuple(part for part in feature if part.level is None)
        labels = tuple(part.measure for part in feature if part.level is not None)
        kinds.setdefault((numbers, labels), []).append(feature)
    return kinds


def _level_numbers(values: pl.Series, levels: tuple[Any, ...]) -> Array:
    if isinstance(levels[0], str):
        numbers = values.cast(pl.String).cast(pl.Enum(levels), strict=False).to_physical().cast(pl.UInt32)
        return numbers.fill_null(len(levels)).to_numpy()
    known = pl.Series(levels, dtype=values.dtype)
    return values.replace_strict(known, np.arange(len(levels)), default=len(levels)).to_numpy()
