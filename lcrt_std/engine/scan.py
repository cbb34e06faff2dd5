"""The main scan: one pass that validates the rows and reduces them to cell moments."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL, grouped_sums, upper_pairs
from lcrt_std.engine.columns import VALUE, Columns, Measure, Product, simplified
from lcrt_std.engine.diagnose import refuse_non_finite, refuse_unusable
from lcrt_std.engine.rows import PILOT_ROWS, Rows, State, guard_keys, pilot_counts, refuse_too_many
from lcrt_std.errors import LimitError
from lcrt_std.formula.compiler import constant, indicator
from lcrt_std.formula.functions import COMPARISONS, PARTIAL
from lcrt_std.formula.syntax import Call, Name, Node, is_call, walk
from lcrt_std.sources.engines.watch import CHECKSUM


@dataclass(frozen=True)
class Scan:
    """`sums` holds people, each feature, the products at `pairs`, then the same totals under omega."""

    groups: pl.DataFrame
    sums: Array
    features: list[Product]
    values: dict[str, nw.Expr]
    pairs: list[tuple[int, int]]
    outcome: Measure
    patterns_per_cell: float


def far_centre(low: float, high: float) -> float:
    """What to subtract from values in this range. Near zero, subtracting would only cost time."""
    middle = low / 2 + high / 2
    return middle if math.isfinite(middle) and abs(middle) > 2 * (high - low) else 0.0


def key_of(rows: Rows, measure: Measure) -> str | None:
    """The group key that a measure merely repeats."""
    names = {Name(rows.spec.cluster): "cluster", Name(rows.spec.period or ""): "period"}
    return names.get(measure.node) if isinstance(measure.node, Name) else None


def sorted_levels(rows: Rows, measure: Measure, values: list[Any]) -> list[Any]:
    if key_of(rows, measure) == "period":
        return rows.order(values)[0]
    if len(values) > limits.FACTOR_LEVELS:
        raise LimitError(
            f"{measure.node} has over {limits.FACTOR_LEVELS} distinct values, the limit on a factor's levels. "
            "If it is continuous, use it as a number, without factor(); if it is an id, leave it out."
        )
    if declared := rows.table.declared_levels.get(str(measure.node)):
        return sorted(values, key=declared.index)
    if rows.compiler.kind(measure.node) == "boolean":
        return sorted(map(bool, values))
    return sorted(values, key=lambda v: (v.casefold(), v.swapcase()) if isinstance(v, str) else v)


def _hidden(measure: Measure) -> Iterator[Node]:
    """Values that may be NaN where no sum would show it: in a comparison, or as a factor's level."""
    choosing = (*COMPARISONS, "%in%", "pmin", "pmax")
    compared = [
        arg for part in walk(measure.node) if isinstance(part, Call) and part.function in choosing for arg in part.args
    ]
    for node in [measure.node] * measure.is_label + compared:
        if any(is_call(part, *PARTIAL) for part in walk(node)):
            yield node


def scan_cells(rows: Rows, columns: Columns) -> Scan:
    """Plan from the first rows, scan, and scan again in the rare case that the plan proves wrong."""
    scanner = _Scanner(rows, columns)
    scanner.plan()
    while True:
        scan = scanner.scan()
        if not scanner.revise(scan):
            return scan


class _Scanner:
    def __init__(self, rows: Rows, columns: Columns) -> None:
        self.rows, self.columns, self.backend = rows, columns, rows.table.backend
        self.keys = [*CELL, "copy"] if rows.spec.imputation else CELL
        self.outcome = Measure(columns.formula.response, is_label=False, varies=True)
        self.measures = {k: m for k, m in enumerate(columns.measures) if not key_of(rows, m)}
        self.spans: dict[int, float] = {}
        self.cell_count = 0
        self.hidden = list(dict.fromkeys(node for m in [self.outcome, *columns.measures] for node in _hidden(m)))

    def value(self, measure: Measure) -> nw.Expr:
        compiler = self.rows.compiler
        if measure is self.outcome:
            return nw.col("y") / nw.col("size") if self.rows.spec.trials else nw.col("y")
        if measure.is_label and compiler.kind(measure.node) != "boolean":
            return compiler.value(measure.node)
        return compiler.number(measure.node)

    def extremes(self, keys: Iterator[Any]) -> dict[str, nw.Expr]:
        both = (("low", nw.Expr.min), ("high", nw.Expr.max))
        return {f"{side}{k}": pick(nw.col(f"m{k}")) for k in keys for side, pick in both}

    def plan(self) -> None:
        measures: dict[Any, Measure] = {**self.measures, "y": self.outcome}
        values = {f"m{k}": self.value(measure) for k, measure in measures.items()}
        head = self.rows.used.head(PILOT_ROWS).select(*self.keys, **values)
        overall = pilot_counts()
        for k, measure in measures.items():
            low, high = nw.col(f"low{k}"), nw.col(f"high{k}")
            overall[f"varies{k}"] = indicator(low != high).max()
            if not measure.is_label:
                fractional = indicator((low != low.floor()) | (high != high.floor())).max()
                overall |= {f"low{k}": low.min(), f"high{k}": high.max(), f"fractional{k}": fractional}
        with self.backend.reading():
            cells = head.group_by(self.keys).agg(rows=nw.len(), **self.extremes(iter(measures)))
            pilot = self.backend.collect(cells.select(**overall)).row(0, named=True)
        guard_keys(self.rows.table, self.rows.spec, self.rows.frame, pilot)
        self.cell_count = pilot["cells"]
        self.pilot_is_whole = (pilot["rows"] or 0) < PILOT_ROWS
        if self.pilot_is_whole:
            self.rows.confirm_count(int(pilot["rows"] or 0))
        for k, measure in measures.items() if self.cell_count else ():
            if k != "y" and (measure.varies or pilot[f"varies{k}"]):
                self.mark_varying(measure)
            centred = self.rows.spec.distribution.is_linear if k == "y" else measure.varies
            if centred and not measure.is_label:
                smallest, largest = float(pilot[f"low{k}"]), float(pilot[f"high{k}"])
                measure.centre = far_centre(smallest, largest)
                self.spans[k] = math.inf if pilot[f"fractional{k}"] else largest - smallest + 1

    def mark_varying(self, measure: Measure) -> None:
        measure.varies = True
        if measure.is_label:
            # A continuous column shows itself in the first rows, before a full scan gathers its values.
            self.rows.table.expect_scans()
            used = self.rows.used
            for frame in [used] if self.pilot_is_whole else [used.head(PILOT_ROWS), used]:
                distinct = frame.select(level=self.value(measure)).unique().head(limits.FACTOR_LEVELS + 1)
                levels = self.backend.collect(distinct)["level"].to_list()
                measure.levels = sorted_levels(self.rows, measure, levels)

    def atom(self, position: int, level: int) -> nw.Expr:
        measure = self.columns.measures[position]
        if level == VALUE:
            return self.centred(measure)
        wanted = measure.levels[level]
        return indicator(self.value(measure) == nw.lit(float(wanted) if isinstance(wanted, bool) else wanted))

    def centred(self, measure: Measure) -> nw.Expr:
        return self.value(measure) - constant(measure.centre) if measure.centre else self.value(measure)

    def scan(self) -> Scan:
        rows, spec = self.rows, self.rows.spec
        features = self.columns.features()
        values = {f"u{k + 1}": reduce(operator.mul, (self.atom(*a) for a in f)) for k, f in enumerate(features)}
        count = len(features) + 1
        if self.cell_count * count**2 > limits.ARRAY_ENTRIES:
            raise too_many_moments(self.cell_count, count)
        pairs = [(a, b) for a, b in upper_pairs(count) if b == count - 1 or simplified(features[a] + features[b])]
        fixed = {k: measure for k, measure in self.measures.items() if not measure.varies}
        carried = [name for name, given in (("size", spec.trials), ("omega", spec.weights)) if given]
        # A stack of imputations is scanned in parts, so its checksum takes scans of its own.
        watch = None if spec.imputation else rows.table.watch
        scans_again = bool(
            spec.subject or (features and not spec.distribution.is_linear and spec.level == "individual")
        )
        if watch and (watch.seen or scans_again):
            carried.append(CHECKSUM)
        with self.backend.reading():
            frame = rows.frame.select(
                *self.keys,
                "state",
                *carried,
                **values,
                response=self.centred(self.outcome),
                **{f"m{k}": self.value(measure) for k, measure in fixed.items()},
                **{f"h{k}": indicator(rows.compiler.number(node).is_nan()) for k, node in enumerate(self.hidden)},
            )
        u = [nw.col(name) for name in [*values, "response"]]
        totals = [rows.weigh(x) for x in u] + [rows.weigh(u[a] * u[b]) for a, b in pairs]
        if spec.weights:
            omega = rows.weigh(nw.col("omega"))
            totals += [omega, *(omega * x for x in u)]
        people = [nw.col("size")] if spec.trials else []
        others = self.extremes(iter(fixed)) | {f"h{k}": nw.col(f"h{k}").max() for k in range(len(self.hidden))}
        if CHECKSUM in carried:
            others[CHECKSUM] = nw.col(CHECKSUM).sum()
        groups, sums = grouped_sums(self.backend, frame, [*self.keys, "state"], people + totals, others)
        if watch and CHECKSUM in carried:
            watch.compare(int(groups["rows"].sum()), float(groups[CHECKSUM].sum()), is_last=not scans_again)
        if not spec.trials:
            sums = np.column_stack([groups["rows"].to_numpy(), sums])
        used = refuse_unusable(rows, groups)
        refuse_too_many(spec, groups["cluster"].n_unique(), groups["period"].n_unique())
        if undefined := [node for k, node in enumerate(self.hidden) if groups[f"h{k}"].filter(used).max()]:
            refuse_non_finite(rows, undefined)
        numeric = [f"{side}{k}" for k, m in fixed.items() if not m.is_label for side in ("low", "high")]
        if not all(np.isfinite(x[used]).all() for x in [sums, *(groups[name].to_numpy() for name in numeric)]):
            nodes = [self.outcome.node, *(m.node for m in self.columns.measures if not m.is_label)]
            refuse_non_finite(rows, nodes)
        varying = ((k, m) for k, m in self.measures.items() if m.varies)
        patterns = math.prod(len(m.levels) if m.is_label else self.spans.get(k, math.inf) for k, m in varying)
        return Scan(groups, sums, features, values, pairs, self.outcome, patterns)

    def revise(self, scan: Scan) -> bool:
        """Correct the plan from the full scan, and say whether it had been wrong."""
        if self.pilot_is_whole and not self.rows.spec.imputation and not self.rows.table.watch:
            return False
        used = scan.groups["state"] < State.INCOMPLETE
        groups = scan.groups.filter(used)
        revised = False
        for k, measure in self.measures.items():
            if not measure.varies:
                spread = groups.group_by(CELL).agg(pl.col(f"low{k}").min(), pl.col(f"high{k}").max())
                if (spread[f"low{k}"] != spread[f"high{k}"]).any():
                    self.mark_varying(measure)
                    if not measure.is_label:
                        measure.centre = far_centre(
                            spread[f"low{k}"].to_numpy().min(), spread[f"high{k}"].to_numpy().max()
                        )
                    revised = True
        return revised


def too_many_moments(cells: int, columns: int) -> LimitError:
    return LimitError(
        f"{cells:,} cells with {columns} columns that vary within them need over "
        f"{limits.ARRAY_ENTRIES:,} cross-products, the limit. Use fewer covariates or levels."
    )
