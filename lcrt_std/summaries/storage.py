"""A summary as one Parquet file. docs/summaries.md describes format 1. Reading it builds only numbers and text."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lcrt_std._version import __version__
from lcrt_std.common.arrays import Array
from lcrt_std.common.atomic import atomic_path
from lcrt_std.common.encoding import decode, encode
from lcrt_std.common.lineage import Input
from lcrt_std.engine.aggregate import CELL, symmetric
from lcrt_std.engine.diagnose import place
from lcrt_std.engine.moments import GROUP, Moments, column_of
from lcrt_std.engine.plan import FeatureSet, Measure
from lcrt_std.engine.variables import Schema
from lcrt_std.errors import DataError, OptionError, OutputError, label, listing, plural
from lcrt_std.sources.opened import Reading
from lcrt_std.sources.values.coding import Coding
from lcrt_std.spec import Spec
from lcrt_std.summaries.contents import ByVisit, Contents, Part

FORMAT = 1
KEY = "lcrt_std.summary"
# Before every column's name, so that nothing takes the file for a table of rows.
PREFIX = "lcrt_std."
UNREADABLE = (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException)


def refuse_small_groups(contents: Contents, smallest: int) -> None:
    """The groups that have sums of their own: cells, and with a person effect each cluster's attendance patterns."""
    moments, histories = contents.moments, contents.histories
    cells = moments.cells.select(*CELL, people=pl.Series(moments.products[:, 0, 0]))
    small = cells.filter(pl.col("people") < smallest).sort("people", *CELL)
    for cluster, period, people in small.head(1).iter_rows():
        raise OutputError(
            f"Nothing was written, since {plural(len(small), 'cell')} would describe under {smallest} people: one in "
            f"{place(cluster, period)} holds {label(people)}. Add more rows to this part first, or use longer periods."
        )
    if histories is None:
        return
    visits = histories.keys.with_columns(people=pl.Series(histories.values[:, 0] ** 2).round())
    patterns = visits.group_by("group", "cluster").agg(pl.col("period").sort(), pl.col("people").max())
    small = patterns.filter(pl.col("people").is_between(0, smallest, "none")).sort("people", "cluster", "group")
    for _, cluster, periods, people in small.head(1).iter_rows():
        raise OutputError(
            f"Nothing was written, since {plural(len(small), 'attendance pattern')} would describe under {smallest} "
            f"people: in cluster {label(cluster)}, the group seen in just period(s) {listing(periods, 12)} holds "
            f"{label(people)}. Drop the person effect, from the formula or corstr=. The summary then has no sums by "
            "pattern, and the estimands are the same."
        )


def save(contents: Contents, path: str | os.PathLike[str], overwrite: bool) -> None:
    moments, features = contents.moments, contents.moments.features
    first, second = np.array(features.pairs).T
    sums = moments.products[:, first, second]
    sums = sums if moments.weighted is None else np.hstack([sums, moments.weighted])
    tables = {"cells": _with_sums(moments.cells, sums), "unused": moments.unused}
    for name, visits in (("attendance", contents.attendance), ("histories", contents.histories)):
        if visits is not None:
            tables[name] = _with_sums(visits.keys, visits.values)
    table = pl.concat([part.with_columns(table=pl.lit(name)) for name, part in tables.items()], how="diagonal_relaxed")
    about = {
        "spec": encode(contents.spec),
        "kinds": dict(contents.schema.kinds),
        "declared_levels": {name: list(levels) for name, levels in contents.schema.declared_levels.items()},
        "codings": {name: [[*map(label, c.ones)], [*map(label, c.zeros)]] for name, c in contents.codings.items()},
        "measures": [asdict(measure) | {"levels": encode(list(measure.levels))} for measure in features.measures],
        "crossed": features.crossed,
        "averaged": features.averaged,
        "outcome_centre": features.outcome_centre,
        "tables": list(tables),
        "parts": encode(contents.parts),
        "readings": encode(contents.readings),
        "inputs": encode(contents.inputs),
        **{name: getattr(contents, name) for name in ("ids_repeat", "missing", "warnings", "notes")},
    }
    text = json.dumps(about)
    header = {"format": FORMAT, "package_version": __version__, "sha256": _digest(table, text), "about": text}
    with atomic_path(path, overwrite) as temporary:
        try:
            table.rename(lambda name: PREFIX + name).write_parquet(temporary, metadata={KEY: json.dumps(header)})
        except pl.exceptions.PolarsError as error:
            raise OutputError(f"Cannot write {path}: {error}") from error


def _with_sums(keys: pl.DataFrame, sums: Array) -> pl.DataFrame:
    lists = (
        pl.Series("sums", np.ascontiguousarray(sums)).arr.to_list()
        if len(sums)
        else pl.Series("sums", [], pl.List(pl.Float64))
    )
    return keys.with_columns(lists)


def _digest(table: pl.DataFrame, about: str) -> str:
    """Parquet does not notice a changed number."""
    digest = hashlib.sha256(about.encode())
    for values in (table["sums"].explode().drop_nulls(), table["rows"].drop_nulls(), table["state"].drop_nulls()):
        digest.update(values.to_numpy().astype("<f8").tobytes())
    return digest.hexdigest()


def holds_summary(path: str | os.PathLike[str]) -> bool:
    try:
        with Path(os.path.expanduser(path)).open("rb") as stream:
            return stream.read(4) == b"PAR1" and not stream.seek(0) and KEY in pl.read_parquet_metadata(stream)
    except (*UNREADABLE, ValueError):
        return False


def load(path: str | os.PathLike[str]) -> Contents:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"{path!r} is not the path of a file.")
    name = repr(os.fspath(path))
    if not holds_summary(path):
        fault = "is not a whole summary" if os.path.exists(os.path.expanduser(path)) else "does not exist"
        raise DataError(f"{name} {fault}. Give a file that Summary.save or lcrt-std summarize wrote.")
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            header = json.loads(pl.read_parquet_metadata(stream)[KEY])
            stream.seek(0)
            contents = _rebuilt(pl.read_parquet(stream), header) if header["format"] == FORMAT else None
    except (*UNREADABLE, LookupError, TypeError, ValueError) as error:
        raise DataError(f"{name} is damaged ({error}). Summarize its rows again.") from error
    if contents is None:
        raise DataError(
            f"{name} has format {header['format']}, and this version reads format {FORMAT}. Upgrade lcrt-std."
        )
    return contents


def _rebuilt(stored: pl.DataFrame, header: dict[str, Any]) -> Contents:
    table = stored.rename(lambda name: name.removeprefix(PREFIX))
    if _digest(table, header["about"]) != header["sha256"]:
        raise ValueError("its numbers do not match its checksum")
    about = json.loads(header["about"])
    spec = decode(about["spec"], Spec)
    measures = tuple(Measure(**fields | {"levels": tuple(decode(fields["levels"]))}) for fields in about["measures"])
    crossed, averaged = (tuple(map(tuple, about[name])) for name in ("crossed", "averaged"))
    features = FeatureSet(measures, crossed, averaged, about["outcome_centre"])

    def part(name: str, width: int) -> tuple[pl.DataFrame, Array]:
        rows = table.filter(pl.col("table") == name)
        return rows, rows["sums"].list.to_array(width).to_numpy().reshape(len(rows), width)

    def visits(name: str, width: int) -> ByVisit | None:
        if name not in about["tables"]:
            return None
        rows, values = part(name, width)
        return ByVisit(rows.select("group", *CELL), values)

    count = len(features.pairs)
    cells, sums = part("cells", count + features.width if spec.weights else count)
    moments = Moments(
        features,
        cells.select(*GROUP, "rows", *(column_of(measure.key) for measure in features.constants)),
        symmetric(sums[:, :count], features.pairs, features.width),
        sums[:, count:] if spec.weights else None,
        table.filter(pl.col("table") == "unused").select(*GROUP, "rows", "arm"),
    )
    return Contents(
        spec=spec,
        schema=Schema(about["kinds"], about["declared_levels"]),
        codings={name: Coding(tuple(ones), tuple(zeros)) for name, (ones, zeros) in about["codings"].items()},
        moments=moments,
        attendance=visits("attendance", 2),
        histories=visits("histories", features.width),
        parts=decode(about["parts"], list[Part]),
        readings=decode(about["readings"], dict[str, Reading]),
        inputs=decode(about.get("inputs", []), list[Input]),
        **{name: about[name] for name in ("ids_repeat", "missing", "warnings", "notes")},
    )
