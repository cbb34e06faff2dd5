"""Array aliases and two functions shared by the numerical rooms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Batches of about this many numbers bound memory and let Ctrl-C through.
BATCH_ENTRIES = 2_000_000


def batches(count: int, entries_each: float) -> Iterator[slice]:
    size = max(1, int(BATCH_ENTRIES // max(entries_each, 1)))
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def ratio(numerator: Array, denominator: Array, empty: float = 0.0) -> Array:
    """Elementwise quotient, with `empty` where the denominator is zero."""
    out = np.full(np.broadcast(numerator, denominator).shape, empty)
    return np.divide(numerator, denominator, out=out, where=denominator != 0)
