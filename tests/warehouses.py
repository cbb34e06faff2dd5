"""Polars frames as tables of the two warehouses that need no server, and a scan to try on them."""

import functools
import uuid

import numpy as np
import polars as pl
import pytest
from support import BASE

from lcrt_std.engine.kernels import KernelSum
from lcrt_std.errors import Notes
from lcrt_std.pipeline.trial import open_trial
from lcrt_std.spec import Spec


def as_arrow(frame):
    return frame.to_arrow(compat_level=pl.CompatLevel.oldest())


def in_sqlite(frame):
    connection = pytest.importorskip("ibis").sqlite.connect()
    kinds = {pl.String: "TEXT COLLATE NOCASE", pl.Float64: "REAL", pl.Boolean: "BOOLEAN", pl.Date: "DATE"}
    kinds[pl.Datetime] = "TIMESTAMP"
    columns = [f'"{c.name.replace(chr(34), chr(34) * 2)}" {kinds.get(c.dtype.base_type(), "INTEGER")}' for c in frame]
    connection.con.execute(f"CREATE TABLE trial ({', '.join(columns)})")
    rows = frame.cast({pl.Date: pl.String, pl.Datetime: pl.String}).rows()
    connection.con.executemany(f"INSERT INTO trial VALUES ({', '.join('?' * frame.width)})", rows)
    connection.con.commit()
    connection.con.execute("PRAGMA query_only = on")
    return connection.table("trial")


@functools.cache
def clickhouse():
    pytest.importorskip("chdb")
    client = pytest.importorskip("clickhouse_connect").get_client(interface="chdb")
    return pytest.importorskip("ibis").clickhouse.from_connection(client)


def in_clickhouse(frame):
    """Only a column with a null is Nullable, as is usual there."""
    name, kinds = f"trial_{uuid.uuid4().hex}", {pl.Boolean: "Bool", pl.Datetime: "DateTime"}
    columns = []
    for column in frame:
        kind = kinds.get(column.dtype.base_type(), str(column.dtype))
        columns.append(f"`{column.name.replace('`', '``')}` {f'Nullable({kind})' if column.null_count() else kind}")
    clickhouse().con.command(f"CREATE TABLE {name} ({', '.join(columns)}) ENGINE = Memory")
    clickhouse().con.raw_insert(
        name,
        insert_block=frame.write_ipc_stream(None, compat_level=pl.CompatLevel.oldest()).getvalue(),
        fmt="ArrowStream",
    )
    return clickhouse().table(name)


EMBEDDED = {"clickhouse": in_clickhouse, "sqlite": in_sqlite}


def kernel_sums(data):
    """One of the many scans of a logistic model's expansion, with other coefficients in every cell."""
    spec = Spec(BASE, family="binomial")
    first = open_trial(data, spec, Notes()).data_sets.first
    gamma = np.random.default_rng(1).normal(size=first.matrix.means[:, :-1].shape)
    terms = [KernelSum("mean", -1, 0), KernelSum("residual", 0, 1)]
    sums = first.rows.kernel_sums(spec.distribution, {"fit": (gamma, terms), "other": (gamma / 2, terms[:1])})
    return np.column_stack(list(sums.values()))
