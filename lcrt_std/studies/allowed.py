"""The list of allocations that a constrained randomization chose from."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import DataError, Notes, OptionError, label, listing, plural
from lcrt_std.inference.allocations import IMPLEMENTING
from lcrt_std.sources.inputs import open_any
from lcrt_std.sources.opened import Request
from lcrt_std.sources.values.labels import code_of
from lcrt_std.sources.values.whole import typed_whole

NEVER = "never"


def allowed_allocations(given: Any, cells: Cells, sequences: Array, observed: Array, notes: Notes) -> Array:
    """(allocation, cluster): the distinct ones, as positions in `sequences`. `observed` is the trial's own."""
    names = np.array([[_name(value) for value in column] for column in _by_cluster(given, cells.clusters)]).T
    distinct, position = np.unique(names, return_inverse=True)
    namings = _namings(cells, sequences, observed)
    naming = next((naming for naming in namings if naming.keys() >= set(distinct)), None)
    if naming is None:
        stranger = str(next(name for name in distinct if name not in namings[0])) if namings else ""
        known = (
            f"The trial's sequences are called {listing(list(namings[0]), 12)}, and not {stranger!r}" if namings else ""
        )
        raise DataError(
            f"allocations= must give each cluster's sequence. {known or 'These sequences have no names'}. They are "
            "named by the column in sequence=, or else by their first treated period."
        )
    allowed = np.unique(np.array([naming[name] for name in distinct])[position], axis=0)
    if not (allowed == observed).all(axis=1).any():
        raise DataError(
            "The trial's own allocation is not among allocations=. Check that the list is of this trial, and that "
            "its clusters and sequences are named as in the data. A plain list follows the clusters in the order "
            f"{listing(cells.clusters.to_list(), 12)}."
        )
    if repeats := len(names) - len(allowed):
        notes.warn(f"allocations= holds {plural(repeats, 'repeat')}. Each distinct allocation counts once.")
    return allowed


def _name(value: Any) -> str:
    if value is None or value != value or value == "":
        return NEVER
    # A period that starts at midnight may be named by its date.
    return label(code_of(int(value) if isinstance(value, bool | np.bool_) else value)).removesuffix(" 00:00:00")


def _namings(cells: Cells, sequences: Array, observed: Array) -> list[dict[str, int]]:
    """The ways in which the sequences may be named, each from name to position."""
    if cells.allocation.sequence is not None:
        return [dict(zip(map(_name, cells.allocation.sequence), observed.tolist()))]
    treated = sequences >= IMPLEMENTING
    starts = {_name(cells.periods[int(row.argmax())]) if row.any() else NEVER: at for at, row in enumerate(treated)}
    namings = [starts] if len(starts) == len(sequences) else []
    if len(sequences) == 2 and NEVER in starts:
        namings.append({"0": starts[NEVER], "1": 1 - starts[NEVER]})
    return namings


def _by_cluster(given: Any, clusters: pl.Series) -> list[Sequence[Any]]:
    """Each cluster's sequence in every allocation."""
    rows = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(rows, list | tuple):
        columns = {_name(column.name): column.to_list() for column in _table(given)}
    elif rows and all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        columns = {_name(cluster): [row[cluster] for row in rows] for cluster in rows[0]}
    elif rows and all(isinstance(row, list | tuple | np.ndarray) and len(row) == len(clusters) for row in rows):
        columns = dict(zip(map(_name, clusters), map(list, zip(*rows))))
    else:
        raise OptionError(
            f"allocations= must be a table with a column for each of the {len(clusters):,} clusters, or a list of "
            "mappings from every cluster to its sequence, or of lists in the clusters' sorted order."
        )
    if lacking := [cluster for cluster in clusters if _name(cluster) not in columns]:
        raise DataError(
            f"allocations= says nothing of cluster(s) {listing(lacking)}. It needs a column named after each cluster, "
            f"but has {listing(list(columns))}."
        )
    return [columns[_name(cluster)] for cluster in clusters]


def _table(given: Any) -> pl.DataFrame:
    opened = open_any(
        os.fspath(given) if isinstance(given, os.PathLike) else given, Request({}, others="spare"), Notes()
    )
    with opened.backend.reading():
        table = typed_whole(opened, {}, Notes()).collect()
    if table.is_empty():
        raise DataError("allocations= has no rows. Give it a row for each allowed allocation.")
    return table
