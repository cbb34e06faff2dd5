"""Finding a column for callers that work on the engine's own frame."""

from collections.abc import Sequence

from lcrt_std.errors import Notes
from lcrt_std.sources import headers


def position_of(name: str, available: Sequence[str]) -> int:
    """The name must be exact, since the caller may go on to use it in its own expressions."""
    if name not in available:
        raise headers.no_such_column(name, available)
    return headers.position_of(name, available, Notes())
