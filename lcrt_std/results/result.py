"""What `fit` returns: the findings, with the ways to show and keep them."""

import os
from typing import Any

from lcrt_std.reporting.summary import summary_text
from lcrt_std.results.findings import Findings


class Result(Findings):
    def __str__(self) -> str:
        return summary_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from lcrt_std.reporting.html import notebook_html

        return notebook_html(self)

    def report(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """One self-contained HTML page, also written to `path` if that is given."""
        from lcrt_std.reporting.html import report

        return report(self, path, overwrite)

    def plot(self, kind: str = "forest", **options: Any) -> Any:
        """A matplotlib figure of the result."""
        from lcrt_std.reporting.plots import plot

        return plot(self, kind, **options)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the whole result as versioned JSON, for `lcrt_std.load`. It holds cell summaries, never rows."""
        from lcrt_std.results import storage

        storage.save(self, path, overwrite)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result written by `Result.save` or by `lcrt-std fit --output result.json`."""
    from lcrt_std.results import storage

    return storage.load(path, Result)
