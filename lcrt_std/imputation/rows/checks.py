"""The check of the formula's covariates that `fit` makes, for `impute` to make too."""

from dataclasses import replace

from lcrt_std.engine.assembly import model_matrix
from lcrt_std.engine.derived import with_own_scans
from lcrt_std.engine.planner import scan_rows
from lcrt_std.engine.rows import Rows, UsedCount
from lcrt_std.errors import DataError, Notes
from lcrt_std.inference.protection import check_protected


def check_covariates(rows: Rows, notes: Notes) -> None:
    """On the complete rows. Where those are too few to be summarized, the pooled fit makes the check."""
    try:
        rows = replace(rows, spec=replace(rows.spec, level="individual"), used_count=UsedCount())
        rows, variables = with_own_scans(rows)
        matrix = model_matrix(scan_rows(rows, variables).moments(), variables, Notes())
    except DataError:
        return
    if matrix.cells.both_arms.any():
        check_protected(matrix, rows.formula, rows.spec, notes)
