"""A cohort's attendance patterns, with the same groups and sums as `engine.cohort` gets from the engine.

How many people must be held at once depends on the order of the rows. The cheapest way is tried first, and one that
does not suit the table usually shows it in the first batch.
"""

import itertools
import math
import threading
from collections.abc import Sequence

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import upper_pairs
from lcrt_std.engine.cells import Grid
from lcrt_std.engine.compiled.features import numbers_of
from lcrt_std.engine.compiled.groups import MIXERS, Groups, KeyCodes
from lcrt_std.engine.compiled.layout import Layout
from lcrt_std.engine.compiled.people import People, Register, Visits, adjacent_people, id_keys
from lcrt_std.engine.compiled.program import ONE, Tables, column
from lcrt_std.engine.compiled.streaming import UnsuitedError, tallied
from lcrt_std.engine.persons import visit_words
from lcrt_std.sources.engines.backends import Backend, Frame

# With fewer rows in a run of one person, in a batch of at least so many, the table is not in order of person.
SHORTEST_RUNS, TELLING_ROWS = 1.2, 100
# A batch may have so many pieces of clusters, and one more for each so many rows, for the pieces to be summed singly.
FEW_PIECES, ROWS_PER_PIECE = 4, 2000
# People in no order are taken in as many scans as keep their sums within so many bytes, but in no more than these.
BYTES_OF_PEOPLE, MOST_SCANS = 440 * 2**20, 16
# The ids are divided by their remainders. A prime spreads those that are round numbers too.
REMAINDERS = 251


class ScatteredError(UnsuitedError):
    """The rows are not in the order that this way needs."""


class CrowdedError(UnsuitedError):
    """A share of the ids holds more people than was expected."""


def sum_by_attendance(
    backend: Backend, frame: Frame, grid: Grid, is_used: nw.Expr | None, values: Sequence[nw.Expr], counts: pl.DataFrame
) -> tuple[pl.DataFrame, Array, bool] | None:
    """The patterns, with cluster, visits, the visit words and rows, and the same words of the rows that are used unless
    all are; for each, the sums of `with_products` of the `values`; and whether ids repeat across clusters.

    `counts` has the main scan's groups, with cluster, period and rows. None if an id is missing.
    """
    columns = {f"t{k}": value for k, value in enumerate(values)}
    columns |= {} if is_used is None else {"used": is_used.cast(nw.Int8)}
    with backend.reading():
        query = frame.select("cluster", "period", "subject", **columns)
    cells = counts.group_by("cluster", "period").agg(pl.col("rows").cast(pl.Int64).sum())
    clusters = cells.group_by("cluster").agg(pl.col("rows").sum(), people=pl.col("rows").max())
    for way in (_ByPerson, _ByCluster, _AnyOrder):
        scan = way(grid, list(columns), clusters)
        try:
            return scan.run(backend, query), scan.sums(), scan.ids_repeat
        except ScatteredError:
            continue
        except UnsuitedError:
            break
    return None


class _Scan:
    """The threads share it. Each sums its batch by person, and they take turns to add the people to their patterns."""

    # No thread adds to the memory, so none need retire.
    nbytes = 0

    def __init__(self, grid: Grid, names: list[str], clusters: pl.DataFrame) -> None:
        """`clusters` has each one's name, its rows, and as `people` the fewest that it can have."""
        self.names, self.periods, self.ids_repeat = names, grid.periods, False
        self.cluster_names, self.expected = clusters["cluster"], clusters["people"].to_numpy()
        self.rows, self.fewest_people = clusters["rows"].to_numpy(), int(self.expected.sum())
        self.codes, self.turn = KeyCodes(), threading.Lock()
        self.on_grid, self.clusters = (Groups.fixed([self.codes.of(x)]) for x in (grid.periods, self.cluster_names))

        tables, count = Tables(), len(names) - ("used" in names)
        # A period that is not on the grid has no bit.
        words = visit_words(len(grid.periods))
        keys = {name: tables.look_up(np.append(bits, 0)[:, None], 0) for name, bits in words.items()}
        keys |= {f"seen_{name}": keys[name] * column(count) for name in words if "used" in names}
        self.keys, totals = ["visits", *keys], [column(at) for at in range(count)]
        summed = [(value, 0) for value in (ONE, *keys.values(), *totals)]
        self.by_person = Layout(summed, [ONE], [len(grid.periods)], len(names), tables)
        self.by_pattern = Layout([(ONE, 2)], totals, [], count)
        self.patterns, self.pattern_sums = Groups(), self.by_pattern.zeros(0)
        self.pattern_keys: list[Array] = []

    def run(self, backend: Backend, query: Frame) -> pl.DataFrame:
        return tallied(backend, query, lambda: self, self.merge)

    def add(self, batch: pl.DataFrame) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def visits_in(self, batch: pl.DataFrame) -> Visits:
        cluster, period, subject = (batch[name] for name in ("cluster", "period", "subject"))
        number = None if cluster.null_count() else self.clusters.look_up([self.codes.of(cluster)])
        if number is None or subject.null_count():
            raise UnsuitedError
        position = None if period.null_count() else self.on_grid.look_up([self.codes.of(period)])
        if position is None:
            count = len(self.periods)
            position = period.replace_strict(self.periods, np.arange(count), default=count).to_numpy().astype(np.int32)
        return Visits(number, subject, position, [numbers_of(batch[name]) for name in self.names])

    def add_people(self, people: People) -> None:
        columns = list(people.sums.T[np.array(self.by_person.places)])
        keys = [people.cluster.astype(np.int64), *(x.astype(np.int64) for x in columns[: len(self.keys)])]
        with self.turn:
            pattern, first = self.patterns.number(keys)
            self.pattern_keys.append(np.stack([key[first] for key in keys]))
            self.pattern_sums = self.by_pattern.with_room(self.pattern_sums, len(self.patterns.known))
            self.by_pattern.add(self.pattern_sums, pattern, [], columns[len(self.keys) :])

    def add_register(self, register: Register) -> None:
        for people in register.people():
            self.add_people(people)

    def merge(self, _: object) -> pl.DataFrame:
        self.finish()
        return self.table_of_patterns()

    def table_of_patterns(self) -> pl.DataFrame:
        if not self.pattern_keys:
            raise UnsuitedError
        cluster, *keys = np.hstack(self.pattern_keys)
        people = self.pattern_sums[: len(cluster), self.by_pattern.places[0][0, 0]].astype(np.int64)
        named = dict(zip(self.keys, keys))
        return pl.DataFrame({"cluster": self.cluster_names[cluster], **named, "rows": people})

    def sums(self) -> Array:
        places = self.by_pattern.places[0]
        return self.pattern_sums[: self.patterns.count, [places[pair] for pair in upper_pairs(len(places))[1:]]]


class _ByPerson(_Scan):
    """For a table that has each person's rows together. Only ids are kept, to prove in the end that it had."""

    def __init__(self, grid: Grid, names: list[str], clusters: pl.DataFrame) -> None:
        super().__init__(grid, names, clusters)
        # The rows of the people at either end of a batch, who may go on in another.
        self.ends: list[Visits] = []
        self.ids: list[tuple[Array, Array]] = []
        self.count = 0

    def add(self, batch: pl.DataFrame) -> None:
        visits, rows = self.visits_in(batch), len(batch)
        people, first = adjacent_people(visits, self.by_person)
        self.count += len(first) - 2
        if TELLING_ROWS < rows < SHORTEST_RUNS * len(first) or self.count > 2 * self.fewest_people:
            raise ScatteredError
        if len(first) < 3:
            self.ends.append(visits.take(np.arange(rows)))
            return
        self.ends.append(visits.take(np.r_[: first[1], first[-1] : rows]))
        self.add_people(whole := people.take(slice(1, -1)))
        self.ids.append((whole.cluster, whole.subject))

    def finish(self) -> None:
        register = Register(self.by_person, 2 * len(self.ends))
        for visits in self.ends:
            first = register.add(visits)
            self.ids.append((visits.cluster[first], id_keys(visits.subject)[first]))
        self.ids_repeat = _has_repeats([subject for _, subject in self.ids])
        if self.ids_repeat:
            # Equal pairs mix equally. If others do by chance, that only costs the slower scan.
            mixed = (subject.astype(np.int64) * MIXERS[0] + cluster for cluster, subject in self.ids)
            if _has_repeats(list(mixed)):
                raise ScatteredError
        self.add_register(register)


class _ByCluster(_Scan):
    """For a table that has long stretches of one cluster. Its people are let go once all of its rows have come."""

    def __init__(self, grid: Grid, names: list[str], clusters: pl.DataFrame) -> None:
        super().__init__(grid, names, clusters)
        self.to_come, self.unfinished = self.rows.copy(), dict[int, Register]()
        self.ids: list[Array] = []

    def add(self, batch: pl.DataFrame) -> None:
        visits, rows = self.visits_in(batch), len(batch)
        edges = np.r_[0, np.flatnonzero(visits.cluster[1:] != visits.cluster[:-1]) + 1, rows]
        clusters, lengths = visits.cluster[edges[:-1]], np.diff(edges)
        pieces = np.flatnonzero(lengths != self.rows[clusters])
        if len(pieces) > FEW_PIECES + rows / ROWS_PER_PIECE:
            raise ScatteredError
        # Between two cuts lies a piece of one cluster, or else whole clusters.
        for start, stop in itertools.pairwise(np.unique(np.r_[0, pieces, pieces + 1, len(clusters)])):
            self._add_stretch(visits.take(slice(edges[start], edges[stop])), clusters[start:stop], lengths[start:stop])

    def _add_stretch(self, visits: Visits, clusters: Array, lengths: Array) -> None:
        key = int(clusters[0])
        with self.turn:
            if key not in self.unfinished:
                self.unfinished[key] = Register(self.by_person, int(self.expected[clusters].sum()))
            register = self.unfinished[key]
        if len(first := register.add(visits)):
            self.ids.append(id_keys(visits.subject)[first])
        with self.turn:
            np.subtract.at(self.to_come, clusters, lengths)
            if (self.to_come[clusters] < 0).any():
                raise UnsuitedError
            is_finished = not self.to_come[key]
            if is_finished:
                del self.unfinished[key]
        if is_finished:
            self.add_register(register)

    def finish(self) -> None:
        for register in self.unfinished.values():
            self.add_register(register)
        self.ids_repeat = _has_repeats(self.ids)


class _AnyOrder(_Scan):
    """Anyone's last visit may be the last row, so each scan takes the people whose ids fall in one share of all ids."""

    def run(self, backend: Backend, query: Frame) -> pl.DataFrame:
        is_text = not query.collect_schema()["subject"].is_numeric()
        self.room = BYTES_OF_PEOPLE // Register.bytes_each(self.by_person, is_text)
        # Shares differ a little by chance, and a few batches may come before a share is seen to be too large.
        count = min(math.ceil(1.02 * self.fewest_people / self.room), MOST_SCANS)
        most = max(1.1 * self.room, 1.05 * self.fewest_people / count)
        self.register = Register(self.by_person, int(min(most, self.rows.sum())))
        waiting = [range(REMAINDERS * at // count, REMAINDERS * (at + 1) // count) for at in range(count)]
        while waiting:
            self.share = share = waiting.pop()
            try:
                tallied(backend, _with_ids_in(share, backend, query), lambda: self, self.merge)
            except CrowdedError:
                waiting += [share[: len(share) // 2], share[len(share) // 2 :]]
            self.register.clear()
        return self.table_of_patterns()

    def add(self, batch: pl.DataFrame) -> None:
        self.register.add(self.visits_in(batch))
        if self.register.groups.count > self.room and len(self.share) >= 2 * (REMAINDERS // MOST_SCANS):
            raise CrowdedError

    def merge(self, _: object) -> pl.DataFrame:
        self.add_register(self.register)
        people = self.register.groups
        self.ids_repeat = self.ids_repeat or _has_repeats([people.known[: people.count, 1]])
        return pl.DataFrame({"people": [people.count]})


def _with_ids_in(share: range, backend: Backend, query: Frame) -> Frame:
    """A missing id is in every share, so that it is found."""
    if len(share) == REMAINDERS:
        return query
    with backend.reading():
        schema, subject = query.collect_schema(), nw.col("subject")
        if (kind := schema["subject"]).is_integer():
            # A short integer would overflow in taking the remainder.
            number = subject if kind == nw.UInt64 else subject.cast(nw.Int64)
        else:
            # -0.0 is the same id as 0.0, but may have another hash.
            same = nw.when(subject == 0).then(0.0).otherwise(subject) if kind.is_float() else subject
            query, number = backend.with_hash(query.with_columns(id=same), ["id"], "hash"), nw.col("hash")
        is_in = (number % REMAINDERS).is_between(share.start, share.stop, "left")
        return query.filter(is_in | subject.is_null()).select(*schema)


def _has_repeats(parts: list[Array]) -> bool:
    keys = np.concatenate(parts or [np.zeros(0)])
    keys.sort()
    return bool((keys[1:] == keys[:-1]).any())
