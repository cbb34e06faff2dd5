"""Adds to a result's baseline tables the columns that its working model does not have."""

from dataclasses import replace
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cells import Grid
from lcrt_std.engine.characteristics import ScannedColumns, named_columns, open_rows, scan_columns
from lcrt_std.errors import DataError, Notes, label
from lcrt_std.formula.implied import analysed
from lcrt_std.formula.syntax import column_names
from lcrt_std.inference.balance import Groups
from lcrt_std.results.description import Description
from lcrt_std.results.findings import Findings


def described_further(found: Findings, data: Any, given: Any, notes: Notes) -> Description:
    before, cells = found._described, found.design.cells
    formula, spec = analysed(found.spec)
    columns = named_columns(given, spec)
    periods = len(found.design.periods)
    grid = Grid(cells["cluster"].gather_every(periods), cells["period"].head(periods))
    scanned = scan_columns(open_rows(data, columns, formula, spec, notes), columns, grid, bool(found.imputations))
    _require_same_trial(found, scanned)

    def on_grid(values: Any) -> Array:
        return np.asarray(values).reshape(grid.shape)

    groups = Groups(
        before.sequences,
        counted=on_grid(~cells["status"].is_in(["absent", "implementation"])),
        treated=on_grid(cells["treated"].fill_null(False)),
        kept=on_grid(cells["status"] == "kept"),
        chance=on_grid(cells["chance"]) if "chance" in cells.columns else None,
        is_cohort=bool(spec.subject),
    )
    measured = scanned.measured
    if found.imputations:
        # A missed visit may have no row, and then it has no value of an added column either.
        people = cells["people"].to_numpy()
        measured = [replace(one, missing=np.maximum(people - one.people, one.missing)) for one in measured]
    added = list(dict.fromkeys([*before.added, *columns]))
    others = [one for one in before.characteristics if one.name not in columns]
    covered = {str(variable) for variable in formula.variables if set(column_names(variable)) <= set(added)}
    return replace(
        before,
        characteristics=[*others, *groups.describe(measured)],
        lacking=[name for name in before.lacking if name not in covered and name not in columns],
        added=added,
    )


def _require_same_trial(found: Findings, scanned: ScannedColumns) -> None:
    cells = found.design.cells
    people = cells["people"].to_numpy()
    if found.imputations:
        if not scanned.people.any():
            raise DataError("The table has no rows from before imputation. In a stack, give them the number 0.")
        differs = scanned.people > people
    else:
        total = (cells["mean"].fill_null(0) * cells["person_time" if found.spec.person_time else "people"]).to_numpy()
        slack = 1e-7 * (np.abs(total) + np.abs(total).mean() + people)
        differs = (scanned.people != people) | ~(np.abs(scanned.outcome - total) <= slack)
    for cluster, period in cells.filter(differs).select("cluster", "period").head(1).rows():
        raise DataError(
            f"The table is not the one that was analysed: its people or their outcomes differ in cluster "
            f"{label(cluster)}, period {label(period)}. Give the same table, with the same filter"
            f"{', as it was before imputation' if found.imputations else ''}."
        )
