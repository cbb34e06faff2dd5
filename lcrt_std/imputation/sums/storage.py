"""Imputed sums as one column of arrays, and the rest as JSON."""

import hashlib
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.encoding import decode, encode
from lcrt_std.engine.cohort import Attendance
from lcrt_std.imputation.record import Record
from lcrt_std.imputation.sums.completed import Cohort, ImputedSums

SUMS = "lcrt_std.sums"


def stored(imputed: ImputedSums) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The table's first rows hold the sums that every imputation shares."""
    width = imputed.shared.shape[2]
    sums = np.concatenate([imputed.shared.reshape(-1, width), imputed.outcomes.reshape(-1, width)])
    parts = {name: encode(getattr(imputed, name)) for name in ("cohort", "attendance", "cell")}
    return pl.DataFrame({SUMS: sums}), parts | {"sha256": _digest(sums)}


def rebuilt(table: pl.DataFrame, about: dict[str, Any], record: Record, trace: pl.DataFrame) -> ImputedSums:
    sums, cell = table[SUMS].to_numpy(), decode(about["cell"])
    if _digest(sums) != about["sha256"]:
        raise ValueError("its numbers do not match its checksum")
    width = sums.shape[1]
    shared, outcomes = np.split(sums, [len(cell) * width])
    return ImputedSums(
        record,
        trace,
        decode(about["cohort"], Cohort),
        decode(about["attendance"], Attendance),
        cell,
        shared.reshape(-1, width, width),
        outcomes.reshape(record.m, *cell.shape, width),
    )


def _digest(sums: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(sums, "<f8").data).hexdigest()
