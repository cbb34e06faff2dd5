"""Makes a scan's plan from the first rows, and corrects it in the rare case that the scan proves it wrong."""

import math
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std.common.frames import rows_where
from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.allocation import two_values
from lcrt_std.engine.executors import is_compiled
from lcrt_std.engine.plan import Measure, ScanPlan, far_centre, require_room
from lcrt_std.engine.rows import PILOT_ROWS, Rows, State, guard_keys, pilot_totals
from lcrt_std.engine.scan import Scanned, execute, extremes, measured_value, outcome_value
from lcrt_std.engine.variables import Variables, allocation_keys
from lcrt_std.formula.compiler import indicator
from lcrt_std.formula.functions import hidden_values
from lcrt_std.formula.syntax import Name
from lcrt_std.sources.engines.backends import Frame, distinct_rows
from lcrt_std.sources.values.plain import distinct_values


def scan_rows(rows: Rows, variables: Variables, is_part: bool = False) -> Scanned:
    pilot, is_whole = _look_at_first_rows(rows, variables)
    if is_whole:
        rows.used_count.confirm(int(pilot["rows"] or 0))
    plan = _plan(rows, variables, pilot, is_whole, is_part)
    while True:
        scanned = execute(plan, rows, is_compiled(plan, rows, has_many_rows=not is_whole))
        if (corrected := _corrected(scanned, rows, variables)) is None:
            return scanned
        plan = corrected


def _plan(rows: Rows, variables: Variables, pilot: dict[str, Any], is_whole: bool, is_part: bool) -> ScanPlan:
    needed = variables.requirements
    in_model = {key for interaction in needed.features.crossed for key in interaction}
    measures, patterns = [], 1.0
    for at, measure in enumerate(needed.features.measures):
        if pilot[f"varies{at}"] and measure.key not in allocation_keys(rows.spec):
            low, high = pilot.get(f"low{at}", 0), pilot.get(f"high{at}", 0)
            measure = _varying(measure, low, high, rows, variables, is_whole)
            span = high - low + 1 if pilot.get(f"whole{at}") else math.inf
            values = len(measure.levels) if measure.is_label else span
            patterns *= values if measure.key in in_model else 1
        measures.append(measure)
    is_centred = rows.spec.distribution.is_linear and pilot["cells"]
    centre = far_centre(pilot[f"low{len(measures)}"], pilot[f"high{len(measures)}"]) if is_centred else 0.0
    features = replace(needed.features, measures=tuple(measures), outcome_centre=centre)
    require_room(pilot["cells"], features)
    hidden = [*hidden_values(rows.formula.response, False)]
    hidden += [node for measure in measures for node in hidden_values(needed.nodes[measure.key], measure.is_label)]
    # A constant is not summed, and polars' extremes skip a NaN. A plain column has none.
    constants = [needed.nodes[measure.key] for measure in measures if not measure.is_label and not measure.varies]
    hidden += [node for node in constants if not isinstance(node, Name)]
    if not rows.table.backend.has_nan(rows.frame):
        # There an undefined value is a null, which no sum would show.
        hidden += [rows.formula.response, *(needed.nodes[m.key] for m in measures if not m.is_label)]
    return ScanPlan(features, needed.nodes, tuple(dict.fromkeys(hidden)), patterns, is_part)


def _look_at_first_rows(rows: Rows, variables: Variables) -> tuple[dict[str, Any], bool]:
    """Counts, and for each measure and then the outcome: whether it varies in a cell, and a number's range. The second
    value says whether these rows were all that are used."""
    needed, backend = variables.requirements, rows.table.backend
    values = [measured_value(rows, needed.nodes[m.key], m.is_label) for m in needed.features.measures]
    named = {f"m{at}": value for at, value in enumerate([*values, outcome_value(rows)])}
    is_label = [*(measure.is_label for measure in needed.features.measures), False]

    def first_cells(frame: Frame) -> Frame:
        with backend.reading():
            head = frame.head(PILOT_ROWS).select(*rows.keys, "state", **named)
            return head.group_by(*rows.keys, "state").agg(*extremes(range(len(named))), rows=nw.len())

    if rows.spec.aggregates_only:
        pilot = pilot_totals(backend, first_cells(rows.used), _overall(is_label))
        seen = pilot["rows"] or 0
    else:
        # Behind a filter, polars reads far ahead of the rows that are asked for.
        cells = backend.collect(first_cells(rows.frame))
        seen, cells = cells["rows"].sum(), rows_where(cells, cells["state"].to_numpy() < State.INCOMPLETE)
        if seen == PILOT_ROWS and 2 * cells["rows"].sum() < seen:
            cells = backend.collect(first_cells(rows.used))
            seen = cells["rows"].sum()
        pilot = _overall_in_memory(cells, is_label)
    guard_keys(rows.table, rows.spec, rows.frame, pilot | {"rows": seen})
    return pilot, seen < PILOT_ROWS


def _overall(is_label: list[bool]) -> dict[str, nw.Expr]:
    """A cell's extremes are single people's values, so with aggregates_only the engine reduces them further."""
    overall = {}
    for at, is_text in enumerate(is_label):
        low, high = nw.col(f"low{at}"), nw.col(f"high{at}")
        overall[f"varies{at}"] = indicator(low != high).max()
        if not is_text:
            overall |= {f"low{at}": low.min(), f"high{at}": high.max()}
    return overall


def _overall_in_memory(cells: pl.DataFrame, is_label: list[bool]) -> dict[str, Any]:
    """The same, which for a small trial is quicker here, and whether a number's extremes are all whole."""
    overall: dict[str, Any] = {f"{key}s": cells[key].n_unique() for key in CELL}
    overall |= {"cells": len(cells), "rows": cells["rows"].sum()}
    for at, is_text in enumerate(is_label):
        ends = np.stack([cells[f"{side}{at}"].to_numpy() for side in ("low", "high")])
        overall[f"varies{at}"] = (ends[0] != ends[1]).any()
        if len(cells) and not is_text:
            overall |= {f"low{at}": ends.min(), f"high{at}": ends.max(), f"whole{at}": (ends == ends.round()).all()}
    return overall


def _varying(measure: Measure, low: Any, high: Any, rows: Rows, variables: Variables, is_small: bool) -> Measure:
    if not measure.is_label:
        return replace(measure, varies=True, centre=far_centre(low, high))
    rows.table.expect_scans()
    node = variables.requirements.nodes[measure.key]
    # A continuous column shows itself in the first rows, before a full scan gathers its values.
    for frame in [rows.used] if is_small else [rows.used.head(PILOT_ROWS), rows.used]:
        distinct = distinct_rows(frame.select(level=measured_value(rows, node, True))).head(limits.FACTOR_LEVELS + 1)
        levels = variables.sorted_levels(node, distinct_values(rows.table.backend.collect(distinct)["level"], node))
    return replace(measure, varies=True, levels=tuple(levels))


def _corrected(scanned: Scanned, rows: Rows, variables: Variables) -> ScanPlan | None:
    """None unless a measure that was constant in the first rows' cells varies in the whole table's."""
    plan = scanned.plan
    used = rows_where(scanned.groups, scanned.is_used)
    measures = list(plan.features.measures)
    for at, measure in enumerate(measures):
        if measure.varies:
            continue
        low, high = used[f"low{at}"], used[f"high{at}"]
        if rows.spec.imputation:
            low, high = used.select(pl.col(low.name).min().over(CELL), pl.col(high.name).max().over(CELL))
        if (low != high).any():
            if role := allocation_keys(rows.spec).get(measure.key):
                first = used.select(*CELL, low=low, high=high).filter(low != high).sort(CELL).row(0)
                raise two_values(role, rows.spec.allocation[role], *first)
            measures[at] = _varying(measure, low.min(), high.max(), rows, variables, is_small=False)
    if tuple(measures) == plan.features.measures:
        return None
    features = replace(plan.features, measures=tuple(measures))
    require_room(len(used), features)
    added = [new for new, old in zip(measures, plan.features.measures) if new != old]
    more = math.prod(len(measure.levels) if measure.is_label else math.inf for measure in added)
    return replace(plan, features=features, patterns_per_cell=plan.patterns_per_cell * more)
