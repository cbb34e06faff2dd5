"""Each cell's mean and spread of the things that describe a trial's people."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.aggregate import CELL, grouped_sums
from lcrt_std.engine.cells import Grid
from lcrt_std.engine.derived import variables_of
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.engine.rows import PILOT_ROWS, Rows, State, guard_keys, prepare_rows, request_of
from lcrt_std.engine.scan import measured_value
from lcrt_std.errors import DataError, LimitError, Notes, OptionError, label
from lcrt_std.formula.compiler import constant, indicator
from lcrt_std.formula.functions import BASES, CELL_FUNCTIONS, FACTORS, uses_exposure
from lcrt_std.formula.syntax import Call, Name, Node, column_names, is_call, walk
from lcrt_std.formula.terms import Formula
from lcrt_std.sources.inputs import open_any
from lcrt_std.sources.table import open_table
from lcrt_std.sources.values.labels import with_label
from lcrt_std.spec import Spec

# More levels than this make no table for a paper, and are more likely ids or dates.
MOST_LEVELS = 50


@dataclass(frozen=True)
class Measured:
    """A number, or the indicator of one `level`. Arrays follow the flattened grid."""

    name: str
    level: str | None
    people: Array  # who have a value
    weight: Array  # those people, or their time at risk
    mean: Array
    # The weighted sum of squares about the cell's mean; NaN if the sums do not hold it.
    scatter: Array
    missing: Array | float = 0.0


def _number(name: str, people: Array, weight: Array, mean: Array, scatter: Array) -> Measured:
    """One that holds only 0 and 1, as its sums of squares show, is the indicator of 1."""
    is_binary = (np.abs(scatter - weight * mean * (1 - mean)) <= 1e-12 * weight).all() and mean @ weight > 1e-9
    return Measured(name, "1" if is_binary else None, people, weight, mean, scatter)


def _share(name: str, level: str, people: Array, weight: Array, share: Array) -> Measured:
    return Measured(name, level, people, weight, share, weight * share * (1 - share))


def baseline_outcome(matrix: ModelMatrix, formula: Formula, spec: Spec) -> Measured | None:
    """In the periods before any cluster has started treatment, if there are any."""
    cells = matrix.estimand_cells
    before = ~np.maximum.accumulate((cells.treated | cells.implementation).any(axis=0))
    if not cells.order_known or not before.any():
        return None
    name, mean = f"{formula.response} at baseline", cells.outcome.ravel()
    people, weight = (cells.heads * before).ravel(), (cells.people * before).ravel()
    if spec.distribution.is_binary:
        return _share(name, "1", people, weight, mean)
    # A row's total does not show how its people differ.
    scatter = np.full(len(mean), np.nan) if spec.size else matrix.scatter[:, -1, -1].reshape(cells.shape) * before
    return Measured(name, None, people, weight, mean, scatter.ravel())


def model_covariates(matrix: ModelMatrix, formula: Formula, spec: Spec) -> tuple[list[Measured], list[str]]:
    """The formula's covariates, from the main scan's sums; and those of them that the sums cannot describe."""
    reader, measured, lacking = _ColumnReader(matrix, spec), [], []
    of_clusters = matrix.cluster_effects.variables if matrix.cluster_effects else ()
    for variable in dict.fromkeys(variable for term in formula.terms for variable in term):
        names = column_names(variable)
        is_design = spec.treatment in names or uses_exposure(variable) or variable in of_clusters
        if is_design or (names == [spec.period] and not _is_of_cells(variable)):
            continue
        found = list(reader.read(variable))
        measured += found
        lacking += [] if found else [str(variable)]
    return list({(one.name, one.level): one for one in measured}.values()), lacking


def _is_of_cells(variable: Node) -> bool:
    return any(is_call(part, *CELL_FUNCTIONS) for part in walk(variable))


class _ColumnReader:
    """Reads variables off the model's columns under treatment, where `trt:x` is x."""

    def __init__(self, matrix: ModelMatrix, spec: Spec) -> None:
        self.matrix, self.spec = matrix, spec
        self.counts = matrix.cells.heads.ravel(), matrix.cells.people.ravel()
        self.multiplier = matrix.multiplier[-1]

    def read(self, variable: Node) -> Iterator[Measured]:
        if is_call(variable, *BASES) and not is_call(variable, "scale"):
            return
        matrix, name = self.matrix, str(variable)
        own = [at for at, term in enumerate(matrix.terms) if term == (variable,)]
        if own and matrix.names[own[0]] != name:
            yield from self._levels(variable, own)
            return
        # At level="cell" a formula acts on cell means: x keeps its mean but not its spread, and log(x) neither.
        is_averaged = self.spec.level == "cell" and not is_call(variable, *CELL_FUNCTIONS)
        if (columns := own or self._slopes(variable)) and (isinstance(variable, Name) or not is_averaged):
            weights = matrix.combinations[:, columns].sum(axis=1)
            mean = self._mean(weights)
            yield _number(name, *self.counts, mean, mean * np.nan if is_averaged else self._scatter(weights))

    def _levels(self, variable: Node, columns: list[int]) -> Iterator[Measured]:
        name = str(variable.args[0] if isinstance(variable, Call) and variable.function in FACTORS else variable)
        levels = [self.matrix.names[at].removeprefix(str(variable)) for at in columns]
        shares = [self._mean(self.matrix.combinations[:, at]) for at in columns]
        if (rest := 1 - np.sum(shares, axis=0)) @ self.counts[1] > 1e-9 * self.counts[1].sum():
            yield _share(name, self.matrix.references[variable], *self.counts, rest.clip(0))
        yield from (_share(name, level, *self.counts, share) for level, share in zip(levels, shares))

    def _slopes(self, variable: Node) -> list[int]:
        """Columns that add up to a number which has no main effect: its slope under treatment, or in each period."""
        matrix, spec = self.matrix, self.spec
        if any(one.is_factor and variable in one.variables for one in matrix.covariates):
            return []
        for term in dict.fromkeys(term for term in matrix.terms if len(term) == 2 and variable in term):
            other, columns = term[term[0] == variable], [at for at, one in enumerate(matrix.terms) if one == term]
            is_period = column_names(other) == [spec.period] and is_call(other, *FACTORS)
            if other == Name(spec.treatment) or (is_period and len(columns) == matrix.cells.present.any(axis=0).sum()):
                return columns
        return []

    def _mean(self, weights: Array) -> Array:
        (used,) = weights.nonzero()
        return (self.multiplier[:, used] * self.matrix.means[:, self.matrix.feature[used]]) @ weights[used]

    def _scatter(self, weights: Array) -> Array:
        (used,) = (weights * self.matrix.feature).nonzero()
        slopes, at = self.multiplier[:, used] * weights[used], self.matrix.feature[used] - 1
        return np.einsum("ca,cab,cb->c", slopes, self.matrix.scatter[:, at[:, None], at], slopes)


def named_columns(given: Any, spec: Spec) -> dict[str, bool]:
    """Each column that the user asked for, and whether it was written as factor(column)."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise OptionError(f"The characteristics must be a list of column names, such as ['age', 'sex'], not {given!r}.")
    columns = {}
    for name in names:
        as_factor = re.fullmatch(r"factor\((.+)\)", name)
        columns[as_factor[1] if as_factor else name] = bool(as_factor)
    for role in ("cluster", "period", "treatment", "subject", "imputation"):
        if (name := getattr(spec, role)) in columns:
            raise OptionError(f"Column {name!r} is given as {role}=, so it is no characteristic. Leave it out.")
    return columns


def open_rows(data: Any, columns: dict[str, bool], formula: Formula, spec: Spec, notes: Notes) -> Rows:
    """The analysis's rows with `columns` beside them. Of stacked imputations, they are the original's."""
    plain = replace(spec, imputation=None)
    if spec.imputation and spec.imputation not in open_any(data, request_of(formula, plain), Notes()).columns:
        spec = plain
    request = request_of(formula, spec)
    extra = {name: "label" if is_factor else "value" for name, is_factor in columns.items()}
    table = open_table(data, replace(request, needs={**extra, **request.needs}), notes)
    if spec.imputation:
        table = table.where(table.column(spec.imputation) == 0)
    return prepare_rows(table, formula, plain, notes)


@dataclass(frozen=True)
class ScannedColumns:
    """`people` and `outcome` are each cell's totals over its complete rows, to tell whether it is the same trial."""

    measured: list[Measured]
    people: Array
    outcome: Array


def scan_columns(rows: Rows, columns: dict[str, bool], grid: Grid, with_incomplete: bool) -> ScannedColumns:
    """One grouped query, after a small one for each column. A row that lacks one column still counts in the others."""
    table, one = rows.table, constant(1)
    guard_keys(table, rows.spec, rows.frame)
    table.expect_scans()
    head = nw.col("size") if rows.spec.trials else one
    state = nw.col("state")
    values = [nw.when(state < int(State.INCOMPLETE)).then(x).otherwise(constant(0)) for x in (head, nw.col("y"))]
    plans: list[tuple[str, list[Any] | float]] = []
    for name, is_factor in columns.items():
        is_label, absent = is_factor or table.kinds[name] != "number", table.column(name).is_null()
        value = measured_value(rows, Name(name), is_label)
        if is_label:
            plans.append((name, levels := _levels(rows, name)))
            parts = [indicator(value == nw.lit(float(at) if isinstance(at, bool) else at)) for at in levels]
        else:
            centre = table.backend.collect(rows.frame.head(PILOT_ROWS).select(x=value).select(nw.col("x").mean()))
            plans.append((name, origin := float(centre.item() or 0.0)))
            parts = [value - constant(origin), (value - constant(origin)) * (value - constant(origin))]
        known = (head, *map(rows.weigh, (one, *parts)))
        values += [indicator(absent) * head, *(nw.when(absent).then(constant(0)).otherwise(part) for part in known)]
    with table.backend.reading():
        frame = rows.frame.filter(state < int(State.INCOMPLETE) + with_incomplete)
        frame = frame.select(*CELL, **{f"v{at}": value for at, value in enumerate(values)})
    groups, sums = grouped_sums(table.backend, frame, CELL, [nw.col(f"v{at}") for at in range(len(values))])
    table.confirm_unchanged()

    clusters, periods = ({label(name): at for at, name in enumerate(names)} for names in (grid.clusters, grid.periods))
    totals = np.zeros((len(values), len(clusters), len(periods)))
    for (cluster, period), own in zip(groups.select(CELL).rows(), sums):
        if label(cluster) in clusters and label(period) in periods:
            totals[:, clusters[label(cluster)], periods[label(period)]] = own
        elif own[0]:
            raise DataError(
                f"The table has cluster {label(cluster)} in period {label(period)}, which the result lacks. Give the "
                "table that was analysed, with the same filter."
            )
    people, outcome, *rest = totals.reshape(len(values), -1)
    return ScannedColumns(list(_measured(rows, plans, iter(rest))), people, outcome)


def _levels(rows: Rows, name: str) -> list[Any]:
    if len(levels := rows.table.distinct(name, MOST_LEVELS + 1)) > MOST_LEVELS:
        raise LimitError(
            f"Column {name!r} has over {MOST_LEVELS} values, the limit on a characteristic's levels. Group them, or "
            "make it a number, with derive= (--derive)."
        )
    return variables_of(rows).sorted_levels(Name(name), levels)


def _measured(rows: Rows, plans: list[tuple[str, list[Any] | float]], sums: Iterator[Array]) -> Iterator[Measured]:
    """A plan is a label's levels, or the origin that was taken off a number."""
    for name, plan in plans:
        missing, people, weight = next(sums), next(sums), next(sums)
        if not people.any():
            raise DataError(f"Column {name!r} has no value in any row that was analysed. Leave it out.")
        if isinstance(plan, list):
            labels = rows.table.value_labels.get(name, {})
            found = [
                _share(name, label(with_label(level, labels)), people, weight, ratio(total, weight))
                for level, total in zip(plan, sums)
                if total.any()
            ]
        else:
            total, squares = next(sums), next(sums)
            if not np.isfinite(squares).all():
                raise DataError(f"Column {name!r} holds an infinite value. Correct it or set it to missing.")
            mean = ratio(total, weight)
            found = [_number(name, people, weight, mean + plan, squares - total * mean)]
        yield from (replace(one, missing=missing) for one in found)
