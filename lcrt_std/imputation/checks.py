"""The check of the formula's covariates that `fit` makes, made before the time is spent on imputing."""

from dataclasses import replace

from lcrt_std.engine.rows import Rows
from lcrt_std.engine.summarize import summarize
from lcrt_std.errors import DataError, Notes
from lcrt_std.inference.protection import check_protected


def check_covariates(rows: Rows, notes: Notes) -> None:
    """On the complete rows. Where those are too few to be summarized, the pooled fit makes the check."""
    spec = replace(rows.spec, level="individual")
    try:
        (matrix,) = summarize(rows.table, rows.formula, spec, Notes(), [None])
    except DataError:
        return
    if matrix.cells.both_arms.any():
        check_protected(matrix, rows.formula, spec, notes)
