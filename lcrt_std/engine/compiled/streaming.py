"""Hands an engine's batches to one thread for each core. Each thread keeps sums of its own."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Protocol, TypeVar

import polars as pl

from lcrt_std.errors import LcrtError
from lcrt_std.sources.engines.backends import Backend, Frame

# Once all the threads' sums together would be larger, some threads leave the rest of the work to the others.
BYTES_OF_SUMS = 300 * 2**20
# With more, memory is worth saving at some cost in time.
MANY_COLUMNS, MANY_CELLS = 12, 40_000


class UnsuitedError(LcrtError):
    """A key is missing or has far too many values. The engine's own scan then finds the words for it."""


class Tally(Protocol):
    def add(self, batch: pl.DataFrame) -> None: ...

    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=Tally)


def tallied(
    backend: Backend, frame: Frame, new: Callable[[], T], merge: Callable[[Sequence[T]], pl.DataFrame], cells: int = 0
) -> pl.DataFrame:
    """`merge` gets the threads' tallies, of which some may have had no batch. It returns the groups, with `rows`.

    `cells` are those of any working model that is in memory meanwhile.
    """

    def consume(batches: Iterator[pl.DataFrame], interrupt: Callable[[], None]) -> pl.DataFrame:
        turn, stopped = threading.Lock(), threading.Event()

        def work(rank: int) -> T:
            tally = new()
            try:
                while not stopped.is_set() and (not rank or (rank + 1) * tally.nbytes < BYTES_OF_SUMS):
                    with turn:
                        batch = next(batches, None)
                    if batch is None:
                        break
                    if len(batch):
                        tally.add(batch)
            except BaseException:
                stopped.set()
                raise
            return tally

        # This thread only waits, so that it hears Ctrl-C.
        with ThreadPoolExecutor(threads := pl.thread_pool_size()) as pool:
            try:
                tallies = list(pool.map(work, range(threads)))
            except KeyboardInterrupt:
                stopped.set()
                interrupt()
                raise
        return merge(tallies)

    with backend.reading():
        columns = len(frame.collect_schema())
    with backend.in_short_batches(columns) if columns > MANY_COLUMNS or cells > MANY_CELLS else nullcontext():
        return backend.stream(frame, consume)
