"""Progress bars: shown on a terminal once work has taken a moment, silent anywhere else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 1.0


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with each amount of work finished."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(desc=description, total=total, delay=QUIET_SECONDS, leave=False, unit="") as bar:
        yield bar.update
