"""The main scan of a plan, with the same groups and sums as `engine.scan` gets from the engine."""

import operator
from collections.abc import Sequence
from functools import reduce

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.compiled import loops
from lcrt_std.engine.compiled.features import Features, Number, numbers_of
from lcrt_std.engine.compiled.groups import Groups, KeyCodes, picked
from lcrt_std.engine.compiled.jit import described
from lcrt_std.engine.compiled.layout import Layout, taken
from lcrt_std.engine.compiled.program import ONE, column
from lcrt_std.engine.compiled.streaming import UnsuitedError, tallied
from lcrt_std.engine.plan import ScanPlan
from lcrt_std.engine.rows import Rows, State
from lcrt_std.engine.scan import Extras, centred_outcome
from lcrt_std.formula.syntax import Name
from lcrt_std.sources.engines.watch import CHECKSUM


def scan_moments(plan: ScanPlan, rows: Rows, extras: Extras) -> tuple[pl.DataFrame, Array] | None:
    """The groups, and for each the sums of the plan's pairs and then the weighted sums. None if it is unsuited."""
    scan = _Scan(plan, rows, extras)
    with rows.table.backend.reading():
        frame = rows.frame.select(*rows.keys, **scan.columns)
    try:
        groups = tallied(rows.table.backend, frame, lambda: _Tally(scan), scan.merge)
    except UnsuitedError:
        return None
    order, places = scan.features.order, scan.layout.places
    first, second = order[np.transpose(plan.features.pairs)]
    wanted = [places[0][first, second], *([places[1][order]] if rows.spec.weights else [])]
    return groups, taken(scan.sums, np.concatenate(wanted))


class _Scan:
    """What the threads share. A label that should be constant in a cell is one more key, and a number has a range."""

    def __init__(self, plan: ScanPlan, rows: Rows, extras: Extras) -> None:
        self.keys, self.extras, self.codes = [*rows.keys, "state"], extras, KeyCodes()
        if rows.plain_outcome and not rows.is_sized:
            outcome = Number.stored(rows, rows.plain_outcome, plan.features.outcome_centre)
        else:
            outcome = Number(centred_outcome(plan, rows))
        self.features = Features.of(plan, rows, list(plan.features.position)[1:], {"outcome": outcome})
        # The floats that come as they are stored. Finding their missing values costs far less here than in an engine.
        self.floats = {name: x.column for name, x in self.features.numbers.items() if x.column in rows.table.with_nan}
        state = rows.state_ignoring(set(filter(None, self.floats.values()))) if self.floats else nw.col("state")
        self.labels, self.ranged, sent = {}, list(extras.highest), extras.columns | {"state": state}
        for at, measure in enumerate(plan.features.measures):
            name = f"m{at}"
            if measure.varies:
                continue
            if not measure.is_label:
                self.ranged.append(name)
            elif rows.spec.period and plan.nodes[measure.key] == Name(rows.spec.period) and _is_plain(rows):
                self.labels[name] = "period"
                del sent[name]
            else:
                self.labels[name] = name
        self.labels_sent = [name for name, source in self.labels.items() if name == source]
        given = {"size": rows.is_sized, "omega": rows.spec.weights, CHECKSUM: extras.has_checksum}
        totals = {name: nw.col(name) for name, is_given in given.items() if is_given}
        self.inputs, self.columns = [*self.features.numbers, *totals], self.features.columns | sent | totals
        size, omega, checksum = (column(self.inputs.index(name)) if name in totals else ONE for name in given)
        weights = [(size, 2), (size * omega, 1 if rows.spec.weights else 0), (checksum, 0), (ONE, 0)]
        self.layout = Layout(weights, self.features.variables, self.features.sizes, len(self.inputs))
        self.most_groups = min(len(State) * limits.CELLS, 4 * limits.ARRAY_ENTRIES // self.layout.size)
        self.sums = self.layout.zeros(0)

    def merge(self, tallies: Sequence["_Tally"]) -> pl.DataFrame:
        tallies = [tally for tally in tallies if tally.groups.count]
        if not tallies:
            raise UnsuitedError
        each = pl.concat([tally.described() for tally in tallies]).with_row_index("at")
        ends = {f"low{name[1:]}": pl.col(source).min() for name, source in self.labels.items()}
        ends |= {f"high{name[1:]}": pl.col(source).max() for name, source in self.labels.items()}
        for name in self.ranged:
            low, high = pl.col(f"lowest {name}").min(), pl.col(f"highest {name}").nan_max()
            ends |= {name: high} if name in self.extras.highest else {f"low{name[1:]}": low, f"high{name[1:]}": high}
        groups = each.group_by(self.keys).agg("at", **ends)
        target = np.empty(len(each), np.intp)
        target[groups["at"].explode().to_numpy()] = np.repeat(np.arange(len(groups)), groups["at"].list.len())
        self.sums = self.layout.zeros(len(groups))
        for tally, index in zip(tallies, np.split(target, np.cumsum([tally.groups.count for tally in tallies]))):
            loops.add_rows(self.sums, index, tally.sums)
            tally.sums = self.layout.zeros(0)
        groups = groups.drop("at").with_columns(rows=self.sums[:, self.layout.places[-1]].astype(np.int64))
        if self.extras.has_checksum:
            groups = groups.with_columns(pl.Series(CHECKSUM, self.sums[:, self.layout.places[-2]]))
        return (
            groups.with_columns(pl.col(*self.extras.highest).replace(-np.inf, None)) if self.extras.highest else groups
        )


def _is_plain(rows: Rows) -> bool:
    """Whether the period as a label is the period as a key. Truth values are measured as numbers."""
    return rows.table.kinds[str(rows.spec.period)] != "boolean"


class _Tally:
    def __init__(self, scan: _Scan) -> None:
        self.scan = scan
        self.groups = Groups()
        self.first_rows: list[pl.DataFrame] = []
        self.sums, self.ranges = scan.layout.zeros(0), np.empty((len(scan.ranged), 0, 2))

    @property
    def nbytes(self) -> int:
        return self.groups.count * self.scan.layout.size * self.sums.itemsize

    def add(self, batch: pl.DataFrame) -> None:
        scan = self.scan
        inputs = {name: numbers_of(batch[name]) for name in scan.inputs}
        group = self._number(_with_incomplete(batch, [inputs[name] for name in scan.floats]))
        scan.layout.add(self.sums, group, scan.features.levels_in(batch), list(inputs.values()))
        # The lowest of a number matters only where no row lacks it.
        ranged = [numbers_of(x.fill_null(-np.inf) if x.null_count() else x) for x in map(batch.get_column, scan.ranged)]
        for ranges, address in zip(self.ranges, described(ranged, len(batch), [np.float64])[:, 0]):
            loops.widen_ranges(ranges, group, address)

    def _number(self, batch: pl.DataFrame) -> Array:
        scan = self.scan
        keys = [batch[name] for name in scan.keys]
        if any(key.null_count() for key in keys):
            raise UnsuitedError
        # Only a row that is not used can lack a label, and there any value will do.
        keys += [_filled(batch[name]) for name in scan.labels_sent]
        group, first = self.groups.number([scan.codes.of(key) for key in keys])
        if len(first):
            if self.groups.count > scan.most_groups:
                raise UnsuitedError
            self.first_rows.append(pl.DataFrame([picked(batch[x], first) for x in (*scan.keys, *scan.labels_sent)]))
            self._make_room()
        return group

    def _make_room(self) -> None:
        self.sums = self.scan.layout.with_room(self.sums, len(self.groups.known))
        if more := len(self.sums) - self.ranges.shape[1]:
            self.ranges = np.hstack([self.ranges, np.tile([np.inf, -np.inf], (len(self.ranges), more, 1))])

    def described(self) -> pl.DataFrame:
        ranges = self.ranges[:, : self.groups.count]
        return pl.concat(self.first_rows).with_columns(
            pl.Series(f"{end} {name}", ranges[k, :, side])
            for k, name in enumerate(self.scan.ranged)
            for side, end in enumerate(("lowest", "highest"))
        )


def _with_incomplete(batch: pl.DataFrame, floats: Sequence[Array]) -> pl.DataFrame:
    """With the state that the engine would have given a row in which one of the `floats` is missing."""
    if not floats or not (is_missing := reduce(operator.or_, map(np.isnan, floats))).any():
        return batch
    state = batch["state"].to_numpy()
    state = np.where(is_missing & (state != State.IMPLEMENTATION), np.int8(State.INCOMPLETE), state)
    return batch.clone().replace_column(batch.get_column_index("state"), pl.Series("state", state))


def _filled(labels: pl.Series) -> pl.Series:
    if not labels.null_count():
        return labels
    present = labels.drop_nulls()
    return labels.fill_null(present[:1]) if len(present) else pl.zeros(len(labels), pl.Int8, eager=True)
