"""What `fit` returns: the findings, with the ways to show and keep them."""

import os
from typing import Any

import polars as pl

from lcrt_std.options import checks_options
from lcrt_std.reporting.plots import PlotKind, plot
from lcrt_std.reporting.summary import summary_text
from lcrt_std.results.comparison import subgroups_of
from lcrt_std.results.findings import Estimator, Findings
from lcrt_std.results.joint import Joint
from lcrt_std.spec import Estimand


class Result(Findings):
    def __str__(self) -> str:
        return summary_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from lcrt_std.reporting.html import notebook_html

        return notebook_html(self)

    @checks_options
    def subgroups(self, estimand: Estimand = "h-iATE", estimator: Estimator = "adjusted") -> Joint:
        """The effects in the subgroups that `subgroup=` named, as `lcrt_std.joint` compares them."""
        return Joint(subgroups_of(self), estimand, estimator)

    def report(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> str:
        """One self-contained HTML page, also written to `path` if that is given."""
        from lcrt_std.reporting.html import report

        return report(self, path, overwrite)

    @checks_options
    def plot(
        self,
        kind: PlotKind = "forest",
        *,
        estimand: Estimand | None = None,
        estimator: Estimator | None = None,
        top: int | None = None,
        table: pl.DataFrame | None = None,
    ) -> Any:
        """A matplotlib figure of the result.

        Args:
            estimand: The one to draw, in "periods", "exposure", "subgroups" and "tipping_point".
            estimator: The one to draw, in those, "forest" and "influence".
            top: How many clusters "influence" names.
            table: For "tipping_point", what `lcrt_std.tipping_point` returned.
        """
        options = {"estimand": estimand, "estimator": estimator, "top": top, "table": table}
        return plot(self, kind, **{name: value for name, value in options.items() if value is not None})

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the whole result as versioned JSON, for `lcrt_std.load`. It holds cell summaries, never rows."""
        from lcrt_std.results import storage

        storage.save(self, path, overwrite)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result written by `Result.save` or by `lcrt-std fit --output result.json`."""
    from lcrt_std.results import storage

    return storage.load(path, Result)
