"""Logging each scan, and showing it to `lcrt-std explain` before it runs."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import polars as pl

from lcrt_std.common.redaction import redacted
from lcrt_std.errors import plural
from lcrt_std.sources.engines.purposes import Purpose, purpose_of_caller

LOGGER = logging.getLogger("lcrt_std")


@dataclass
class Scan:
    """`outcome` is None until it has run."""

    engine: str
    purpose: Purpose
    query: str
    outcome: str | None = None


_observer: ContextVar[Callable[[Scan], None] | None] = ContextVar("observer", default=None)


@contextmanager
def observed(observer: Callable[[Scan], None]) -> Iterator[None]:
    """`observer` is called before each scan, which it may prevent by raising."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def logged(engine: str, native: Any, run: Callable[[Any], pl.DataFrame]) -> pl.DataFrame:
    observer = _observer.get()
    if observer is None and not LOGGER.isEnabledFor(logging.INFO):
        return run(native)
    is_shown = observer is not None or LOGGER.isEnabledFor(logging.DEBUG)
    scan = Scan(engine, purpose_of_caller(), redacted(_query_text(engine, native)) if is_shown else "")
    if observer:
        observer(scan)
    LOGGER.debug("%s on %s starts:\n%s", scan.purpose.name, engine, scan.query)
    start = time.perf_counter()
    try:
        found = run(native)
    except BaseException:
        LOGGER.info("%s on %s: stopped after %.3f s", scan.purpose.name, engine, time.perf_counter() - start)
        raise
    seconds = time.perf_counter() - start
    # Grouped scans count the rows of each group. Of the others, no engine says how many it read.
    is_counted = "rows" in found.columns and found["rows"].dtype.is_numeric()
    grouped = int(found["rows"].sum()) if is_counted else None
    scan.outcome = "" if grouped is None else f"{plural(grouped, 'row')} grouped, "
    scan.outcome += f"{plural(found.height, 'row')} of {plural(found.width, 'column')} returned, {seconds:.3f} s"
    facts = {"engine": engine, "rows_grouped": grouped, "rows_returned": found.height, "seconds": seconds}
    LOGGER.info("%s on %s: %s", scan.purpose.name, engine, scan.outcome, extra={"scan": scan.purpose.name, **facts})
    return found


def _query_text(engine: str, native: Any) -> str:
    try:
        if engine == "polars":
            return native.explain()
        if engine == "duckdb":
            return native.sql_query()
        if engine == "ibis":
            import ibis

            return str(ibis.to_sql(native))
    except Exception as error:
        # The scan itself reports a query that is wrong. Logging must not change what an analysis does.
        return f"The query cannot be shown ({type(error).__name__})."
    return f"{native!r}. The plan is in Spark's own interface."
