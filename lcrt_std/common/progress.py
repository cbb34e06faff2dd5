"""Progress bars: shown on a terminal once work has taken a moment, silent anywhere else."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 1.0
TICK_SECONDS = 0.5


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with each amount of work finished."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda done: None
        return
    from tqdm import tqdm

    finished = threading.Event()
    with tqdm(desc=description, total=total, delay=QUIET_SECONDS, leave=False, unit="", miniters=0) as bar:

        def tick() -> None:
            # An engine's scan reports nothing until it ends, so the clock is kept running from here.
            while not finished.wait(TICK_SECONDS):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar.update
        finally:
            finished.set()
            clock.join()
