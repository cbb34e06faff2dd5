"""Which executor runs a plan: the engine's own expressions, or the compiled loops."""

import math
import os
import sys

import narwhals as nw

from lcrt_std.engine.plan import ScanPlan
from lcrt_std.engine.rows import Rows
from lcrt_std.errors import OptionError

VARIABLE = "LCRT_STD_EXECUTOR"
CHOICES = ("auto", "expressions", "compiled")
# In units of one sum of one row: what it costs to import Numba and load the cached loops, and to start a scan.
TO_LOAD, TO_START = 500_000_000, 20_000_000
# A nonlinear model's further scans make the compiled loops save about this many times as much.
NONLINEAR = 8
# What they save on grouping by person.
PER_PERSON = 70
# DuckDB takes several times as long to stop at a million rows or fewer, which it does by a join.
SHORTEST_COUNT = 2**21


def is_compiled(plan: ScanPlan, rows: Rows, has_many_rows: bool) -> bool:
    """`has_many_rows` is False if the first rows were all of them."""
    choice = os.environ.get(VARIABLE) or "auto"
    if choice not in CHOICES:
        raise OptionError(f"The environment variable {VARIABLE} is {choice!r}; set it to one of {', '.join(CHOICES)}.")
    # The loops run in this process, which aggregates_only promises that no row will reach.
    if choice == "expressions" or not rows.table.backend.is_local or rows.spec.aggregates_only:
        return False
    if choice == "auto" and not (has_many_rows and _has_rows(rows, _rows_that_pay(plan, rows))):
        return False
    try:
        import lcrt_std.engine.compiled.loops  # noqa: F401
    except (ImportError, OSError) as error:
        rows.table.notes.remark(f"The scans were slower than they could be, since Numba did not load: {error}")
        return False
    return True


def _rows_that_pay(plan: ScanPlan, rows: Rows) -> int:
    is_expanded = not rows.spec.distribution.is_linear and rows.spec.level != "cell" and plan.patterns_per_cell > 100
    sums = len(plan.features.pairs) * (NONLINEAR if is_expanded else 1) + (PER_PERSON if rows.spec.subject else 0)
    return math.ceil((TO_START if "lcrt_std.engine.compiled.loops" in sys.modules else TO_LOAD) / sums)


def _has_rows(rows: Rows, least: int) -> bool:
    """It stops counting there, and most files know their length without being read."""
    return (
        rows.table.backend.collect(rows.table.frame.head(max(least, SHORTEST_COUNT)).select(nw.len())).item() >= least
    )
