"""The user's rows with their roles attached: keys, arm, outcome, and whether each is used."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import narwhals as nw
import polars as pl

from lcrt_std import limits
from lcrt_std.engine.aggregate import CELL, grouped_sums
from lcrt_std.engine.implementation import known_arm, with_skip
from lcrt_std.errors import DataError, FormulaError, LimitError, Notes, listing
from lcrt_std.estimands import implementation_flag
from lcrt_std.formula.compiler import Compiler, constant
from lcrt_std.formula.functions import COMPARISONS, FACTORS
from lcrt_std.formula.implied import rows_are_sized
from lcrt_std.formula.leaks import check_outcome
from lcrt_std.formula.syntax import Call, Name, Node, Text, is_call
from lcrt_std.formula.terms import Formula
from lcrt_std.sources.engines.backends import Backend, Frame, distinct_rows
from lcrt_std.sources.engines.watch import source_changed
from lcrt_std.sources.opened import Request
from lcrt_std.sources.table import Need, Table
from lcrt_std.sources.values.coding import Coding, binary_coding
from lcrt_std.sources.values.periods import order_periods, require_order
from lcrt_std.sources.values.plain import distinct_values
from lcrt_std.spec import Spec

# Rows looked at before the first full scan, to plan it and to refuse hopeless input early.
PILOT_ROWS = 100_000


class State(IntEnum):
    """One small group key tells what became of a row, so the main scan also validates and counts."""

    CONTROL = 0
    TREATED = 1
    FITTED_CONTROL = 2  # in an implementation cell that stays in the model fit
    FITTED_TREATED = 3
    INCOMPLETE = 4
    IMPLEMENTATION = 5
    INVALID = 6


@dataclass(frozen=True)
class Check:
    column: str
    value: nw.Expr
    fails: nw.Expr
    remedy: str


class UsedCount:
    """Every scan of all the rows reports how many it used. They must agree, as under a random filter they would not."""

    def __init__(self) -> None:
        self.first: int | None = None

    def confirm(self, used: int) -> None:
        if self.first not in (None, used):
            raise source_changed()
        self.first = used


@dataclass(frozen=True)
class Rows:
    """`frame` adds cluster, period, arm, state and y, and subject, size, omega and copy where they apply."""

    table: Table
    spec: Spec
    formula: Formula
    frame: Frame
    compiler: Compiler
    required: list[str]
    checks: list[Check]
    codings: dict[str, Coding]
    used_count: UsedCount = field(default_factory=UsedCount)

    @property
    def keys(self) -> list[str]:
        """What tells one cell of one data set from another."""
        return [*CELL, "copy"] if self.spec.imputation else CELL

    @property
    def used(self) -> Frame:
        return self.frame.filter(nw.col("state") < int(State.INCOMPLETE))

    @property
    def is_sized(self) -> bool:
        return rows_are_sized(self.formula, self.spec)

    @property
    def plain_outcome(self) -> str | None:
        """The source's column that y is, if it is one unchanged."""
        response, spec = self.formula.response, self.spec
        is_unchanged = spec.event is None and spec.outcome_is != "mean"
        if isinstance(response, Name) and self.table.kinds[response.name] == "number" and is_unchanged:
            return response.name
        return None

    def state_ignoring(self, names: Collection[str]) -> nw.Expr:
        """The column state, were none of these columns ever missing."""
        return _state(self.table, self.spec, [name for name in self.required if name not in names], self.checks)

    def weigh(self, value: nw.Expr) -> nw.Expr:
        """A row's value, counted once for each person or unit of time that the row stands for."""
        return value * nw.col("size") if self.is_sized else value

    def order(self, periods: Sequence[Any]) -> tuple[list[Any], bool]:
        return _ordered(self.table, self.spec, periods)


def request_of(formula: Formula, spec: Spec) -> Request:
    """What an analysis asks of its source."""
    return Request(
        column_needs(formula, spec),
        orders={spec.period: spec.period_order} if spec.period and spec.period_order else {},
        aggregates_only=spec.aggregates_only,
        ids=(spec.subject,) if spec.subject else (),
    )


def column_needs(formula: Formula, spec: Spec) -> dict[str, Need]:
    """How each column must be read. A column used in two ways gets the stricter."""
    needs: dict[str, Need] = {}

    def require(name: str, need: Need) -> None:
        strictness = ["value", "label", "number"]
        needs[name] = max(need, needs.get(name, need), key=strictness.index)

    def visit(node: Node, need: Need) -> None:
        if isinstance(node, Name) and node.name != spec.treatment:
            require(node.name, need)
        elif isinstance(node, Call):
            on_text = node.function in COMPARISONS and any(isinstance(arg, Text) for arg in node.args)
            inner: Need = "label" if node.function in FACTORS or on_text else "number"
            inner = {"I": need, "(": need, "%in%": "value"}.get(node.function, inner)
            for arg in node.args:
                visit(arg, inner)

    for role, name in spec.roles.items():
        is_key = role in ("cluster", "period", "subject")
        require(name, "label" if is_key else "value" if role in ("treatment", "implementation") else "number")
    coded = spec.distribution.is_binary and not spec.trials
    visit(formula.response, "value" if coded else "number")
    for variable in formula.variables:
        visit(variable, "number" if variable in formula.offsets else "value")
    if spec.probability:
        require(spec.probability, "number")
    for name in filter(None, (spec.strata, spec.sequence, spec.subgroup)):
        needs.setdefault(name, "label")
    return needs


def prepare_rows(table: Table, formula: Formula, spec: Spec, notes: Notes, is_part: bool = False) -> Rows:
    """A part of a trial may lack the value that `treated=` or `event=` names."""
    check_outcome(formula, spec, notes)
    compiler = Compiler({Name(name): (table.column(name), table.kinds[name]) for name in table.aliases})
    arm = binary_coding(table, spec.treatment, spec.treated, "treated", is_part)
    codings = {spec.treatment: arm.coding}
    roles = {
        "cluster": table.column(spec.cluster),
        "period": table.column(spec.period) if spec.period else nw.lit(1, nw.Int32),
        "arm": arm.value,
    }
    if spec.distribution.is_binary and isinstance(formula.response, Name) and not spec.trials:
        event = binary_coding(table, formula.response.name, spec.event, "event", is_part)
        codings[formula.response.name] = event.coding
        compiler.bound[formula.response] = (event.value, "number")
    elif spec.event is not None:
        raise FormulaError("event= applies to a plain outcome column with one row a person; drop it.")
    roles["y"] = compiler.number(formula.response)
    for role, name in (("size", spec.size), ("omega", spec.weights)):
        if name:
            roles[role] = compiler.number(Name(name))
    if spec.outcome_is == "mean":
        # A row of nobody has no mean, whatever stands there.
        roles["y"] = nw.when(roles["size"] == 0).then(constant(0)).otherwise(roles["y"] * roles["size"])
    for role, name in (("subject", spec.subject), ("copy", spec.imputation)):
        if name:
            roles[role] = table.column(name)
    if isinstance(spec.implementation, str):
        roles["skip"] = binary_coding(table, spec.implementation, None, None).value
    frame = table.frame.with_columns(**roles)
    if isinstance(spec.implementation, int) and spec.implementation > 0:
        if table.part_of is None:
            frame = _with_implementation(table, frame, spec, notes)
        else:
            # A cluster switches for everyone, even if a subgroup has no rows just then.
            whole, is_member = table.part_of
            frame = _with_implementation(table, whole.with_columns(**roles), spec, notes).filter(is_member)

    optional = [name for name in (spec.size, spec.weights) if name]
    required = list(dict.fromkeys([*formula.columns, spec.treatment, *optional]))
    checks = _checks(table, formula.response, spec)
    frame = frame.with_columns(state=_state(table, spec, required, checks))
    return Rows(table, spec, formula, frame, compiler, required, checks, codings)


def _state(table: Table, spec: Spec, required: list[str], checks: list[Check]) -> nw.Expr:
    def code(state: State) -> nw.Expr:
        return nw.lit(int(state), nw.Int8)

    def either(conditions: list[nw.Expr]) -> nw.Expr:
        return nw.any_horizontal(*conditions, ignore_nulls=False)

    absent = [nw.col(*(table.aliases[name] for name in required)).is_null()]
    if spec.size:
        absent.append((nw.col("size") == 0) & (nw.col("y") == 0))
    # Truth values and bytes cost an engine a fraction of what doubles do. PostgreSQL makes a truth value 32 bits only.
    state = (nw.col("arm") == 1).cast(nw.Int8 if table.backend.is_local else nw.Int32)
    if spec.implementation:
        state = nw.when(nw.col("skip") == 1).then(state + code(State.FITTED_CONTROL)).otherwise(state)
    state = nw.when(either([check.fails for check in checks])).then(code(State.INVALID)).otherwise(state)
    state = nw.when(either(absent)).then(code(State.INCOMPLETE)).otherwise(state)
    if spec.implementation and not spec.fit_implementation:
        state = nw.when(nw.col("skip") == 1).then(code(State.IMPLEMENTATION)).otherwise(state)
    return state.cast(nw.Int8)


def _checks(table: Table, response: Node, spec: Spec) -> list[Check]:
    arm, y, size, omega, skip = (nw.col(name) for name in ("arm", "y", "size", "omega", "skip"))
    outcome = str(response)

    def not_binary(value: nw.Expr, uncoded_column: str | None = None) -> nw.Expr:
        if uncoded_column in table.integers:
            # A file's statistics can answer this for the whole column.
            return ~table.column(uncoded_column).is_between(0, 1)
        return (value != 0) & (value != 1)

    remedy = "Treatment must be 0 or 1; for another pair, name the treated value with treated= (--treated)."
    checks = [Check(spec.treatment, arm, not_binary(arm, spec.treatment if spec.treated is None else None), remedy)]
    if spec.trials:
        remedy = "The number of people in a row must be a whole number, and 0 only with an outcome of 0."
        checks.append(Check(spec.trials, size, (size <= 0) | (size != size.floor()) | ~size.is_finite(), remedy))
    if spec.person_time:
        remedy = "Time at risk must be finite and not negative; correct it or set it to missing."
        checks.append(Check(spec.person_time, size, (size < 0) | ~size.is_finite(), remedy))
        remedy = f"No event can happen in no time, so {outcome} must be 0 there. Correct the time or the outcome."
        checks.append(Check(spec.person_time, size, (size == 0) & (y != 0), remedy))
    if spec.distribution.is_binary and spec.outcome_is == "mean":
        remedy = "With outcome_is='mean' a binomial outcome is a proportion from 0 to 1. "
        remedy += "Divide a percentage by 100; for a count of events, drop outcome_is=."
        checks.append(Check(outcome, y / size, (y < 0) | (y > size), remedy))
    elif spec.distribution.is_binary and spec.trials:
        remedy = (
            f"With trials= the outcome counts events: a whole number from 0 to {spec.trials!r}. If it is a "
            "proportion, say outcome_is='mean' (--outcome-is mean)."
        )
        checks.append(Check(outcome, y, (y < 0) | (y > size + 1e-9) | ((y - (y + 0.5).floor()).abs() > 1e-9), remedy))
    elif spec.distribution.is_binary:
        remedy = (
            "A binomial outcome must be 0 or 1. For another pair name the event with event= (--event); "
            "for counts of events give the number of people as trials= (--trials), and for proportions add "
            "outcome_is='mean'."
        )
        uncoded = response.name if isinstance(response, Name) and spec.event is None else None
        checks.append(Check(outcome, y, not_binary(y, uncoded), remedy))
    elif spec.distribution.is_count:
        checks.append(Check(outcome, y, y < 0, "A count cannot be negative; correct it or set it to missing."))
    if spec.weights:
        remedy = "Weights must be positive and finite; filter out rows that should not count."
        checks.append(Check(spec.weights, omega, (omega <= constant(0)) | ~omega.is_finite(), remedy))
    if isinstance(spec.implementation, str):
        remedy = "Mark implementation cells with 1 and all others with 0."
        checks.append(Check(spec.implementation, skip, skip.is_null() | not_binary(skip), remedy))
    return checks


def _ordered(table: Table, spec: Spec, periods: Sequence[Any]) -> tuple[list[Any], bool]:
    column = spec.period or "period"
    return order_periods(periods, column, spec.period_order, table.declared_levels.get(column))


def refuse_too_many(spec: Spec, clusters: int, periods: int) -> None:
    if clusters > limits.CLUSTERS:
        raise LimitError(
            f"Column {spec.cluster!r} has over {limits.CLUSTERS:,} values, the limit on clusters. "
            "If it identifies people, pass it as subject= and the randomized unit as cluster=."
        )
    if periods > limits.PERIODS:
        raise LimitError(
            f"Column {spec.period!r} has over {limits.PERIODS:,} values, the limit on periods. "
            "If it holds visit dates, group them into the trial's periods first."
        )
    if clusters * periods > limits.CELLS:
        raise LimitError(
            f"{clusters:,} clusters by {periods:,} periods is over the limit of {limits.CELLS:,} cells. "
            "Check cluster= and period=, or use longer periods."
        )


def pilot_totals(backend: Backend, cells: Frame, others: Mapping[str, nw.Expr]) -> dict[str, Any]:
    """The counts of the first rows, once they are grouped into `cells`, and any `others` of their aggregates."""
    # Each key's cells have shares that add up to 1. Narwhals' own n_unique does not run on PostgreSQL.
    shares = {f"{key}s": constant(1) / nw.len().over(key) for key in CELL}
    totals = cells.with_columns(**shares).select(nw.col(*shares, "rows").sum(), cells=nw.len(), **others)
    found = backend.collect(totals).row(0, named=True)
    return found | {name: round(found[name] or 0) for name in shares}


def guard_keys(table: Table, spec: Spec, frame: Frame, pilot: dict[str, Any] | None = None) -> None:
    """Refuse a hopeless cluster or period column before a grouped scan fills memory with it."""
    if pilot is None:
        cells = frame.head(PILOT_ROWS).group_by(CELL).agg(rows=nw.len())
        pilot = pilot_totals(table.backend, cells, {})
    clusters, periods = pilot["clusters"] or 0, pilot["periods"] or 0
    refuse_too_many(spec, clusters, periods)
    if pilot["rows"] == PILOT_ROWS and clusters > limits.CLUSTERS // 8:
        some = distinct_rows(frame.select("cluster")).head(limits.CLUSTERS + 1)
        refuse_too_many(spec, len(table.backend.collect(some)), periods)


def _with_implementation(table: Table, frame: Frame, spec: Spec, notes: Notes) -> Frame:
    guard_keys(table, spec, frame)
    table.expect_scans()
    cells, _ = grouped_sums(table.backend, frame.with_columns(arm=known_arm()), CELL, [], {"arm": nw.col("arm").max()})
    cells = cells.drop_nulls(CELL)
    if cells.is_empty():
        raise DataError("The table has no rows with a cluster and a period. Check the file and any filter.")
    periods, known = _ordered(table, spec, distinct_values(cells["period"], spec.period))
    cells = implementation_cells(cells, periods, known, spec, notes)
    return with_skip(table.backend, frame, cells, periods, int(spec.implementation or 0))


def implementation_cells(
    cells: pl.DataFrame, periods: list[Any], known: bool, spec: Spec, notes: Notes
) -> pl.DataFrame:
    """`cells` has each one's highest arm. Returns its cluster and period, and `skip`: 1 in an implementation cell."""
    require_order(known, periods, spec.period, "Counting implementation periods")
    time, arm = pl.col("time"), pl.col("arm")
    cells = cells.with_columns(
        time=pl.col("period").replace_strict(pl.Series(periods, dtype=cells["period"].dtype), range(len(periods)))
    )
    cells = cells.sort("cluster", "time")
    before = arm.forward_fill().shift().over("cluster")
    known_time = pl.when(arm.is_not_null()).then(time).forward_fill().shift().over("cluster")
    unsure = cells.filter((arm == 1) & (before == 0) & (time - known_time > 1))["cluster"].unique().sort()
    if len(unsure):
        notes.warn(
            f"Cluster(s) {listing(unsure.to_list())} have no rows just before their first treated period, so "
            "implementation is counted from that period. If they switched earlier, pass a 0/1 column instead."
        )
    flag = implementation_flag(int(spec.implementation or 0), "cluster", "time", "arm")
    return cells.select(*CELL, skip=flag.cast(pl.Float64))


def is_factor(node: Node, compiler: Compiler) -> bool:
    return is_call(node, *FACTORS) or compiler.kind(node) != "number"
