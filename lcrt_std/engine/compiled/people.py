"""Each person's sums. Unlike the cells', they are too many for each thread to keep its own, so threads take turns."""

import threading
from collections.abc import Mapping, Sequence

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.engine.compiled.features import numbers_of
from lcrt_std.engine.compiled.groups import Groups, KeyCodes
from lcrt_std.engine.compiled.layout import Layout
from lcrt_std.engine.compiled.program import ONE, column
from lcrt_std.engine.compiled.streaming import UnsuitedError, tallied
from lcrt_std.sources.engines.backends import Backend, Frame


def sum_by_person(backend: Backend, frame: Frame, values: Mapping[str, nw.Expr], expected: int) -> pl.DataFrame | None:
    """Cluster, a code for the subject, visits, and the sum of each value. None if an id is missing."""
    tally = _Tally(list(values), expected)
    with backend.reading():
        query = frame.select("cluster", "subject", **values)
    try:
        return tallied(backend, query, lambda: tally, tally.merge).rename({"rows": "visits"})
    except UnsuitedError:
        return None


class _Tally:
    # No thread adds to the memory, so none need retire.
    nbytes = 0

    def __init__(self, names: list[str], expected: int) -> None:
        self.names, self.codes = names, KeyCodes()
        # One thread may number its batch's people while another adds up its own.
        self.numbering, self.adding = threading.Lock(), threading.Lock()
        self.layout = Layout([(ONE, 0), *((column(at), 0) for at in range(len(names)))], [], [], len(names))
        # Of each person.
        self.clusters: list[pl.Series] = []
        self.kind: pl.DataType = pl.Null()
        self.people, self.sums = Groups(max(expected, 1)), self.layout.zeros(0)

    def add(self, batch: pl.DataFrame) -> None:
        if batch["cluster"].null_count() or batch["subject"].null_count():
            raise UnsuitedError
        self.kind = batch["cluster"].dtype
        # As categories, the clusters' names take little room however many people there are.
        clusters = batch["cluster"].cast(self.codes.text) if self.kind == pl.String else batch["cluster"]
        keys = [self.codes.of(clusters), self.codes.of(batch["subject"])]
        inputs = [numbers_of(batch[name]) for name in self.names]
        with self.numbering:
            person, first = self.people.number(keys)
            self.clusters.append(clusters[first])
            room = len(self.people.known)
        with self.adding:
            self.sums = self.layout.with_room(self.sums, room)
            self.layout.add(self.sums, person, [], inputs)

    def merge(self, _: Sequence["_Tally"]) -> pl.DataFrame:
        if not (count := self.people.count):
            raise UnsuitedError
        people = {"cluster": pl.concat(self.clusters).cast(self.kind), "subject": self.people.known[:count, 1].copy()}
        # The hash table is freed before the sums are copied.
        self.people = Groups()
        visits, *sums = (self.sums[:count, at] for at in self.layout.places)
        return pl.DataFrame(people | {"rows": visits.astype(np.uint32)} | dict(zip(self.names, sums)))
