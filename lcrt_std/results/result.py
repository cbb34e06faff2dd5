"""What `fit` returns: the findings, with the ways to show and keep them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from lcrt_std.errors import Notes, pass_on
from lcrt_std.options import checks_options
from lcrt_std.reporting.plots import PlotKind, plot
from lcrt_std.reporting.summary import summary_text
from lcrt_std.results.characteristics import described_further
from lcrt_std.results.comparison import subgroups_of
from lcrt_std.results.findings import Estimator, Findings
from lcrt_std.results.joint import Joint
from lcrt_std.spec import Estimand


class Result(Findings):
    """What `fit` and `load` return: the estimates, with their tables, plots and report. Printing it gives a summary.

    Attributes:
        design: The trial's `name`, `clusters`, `periods` and `kept_periods`, its counts, and a table of its `cells`.
        working_model: Its `description`, `coefficients`, variances and record of `convergence`.
        warnings: What a reader should know before relying on the numbers.
        notes: Plain remarks on the analysis.
        spec: The formula and the options that it was fitted with.
        engine: The engine that scanned the rows.
        version: The version of lcrt_std that made it.
        provenance: What it was computed from.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
        >>> result.design.name, result.design.kept_periods
        ('stepped wedge', [2, 3])
    """

    def __str__(self) -> str:
        return summary_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from lcrt_std.reporting.html import notebook_html

        return notebook_html(self)

    @checks_options
    def subgroups(self, estimand: Estimand = "h-iATE", estimator: Estimator = "adjusted") -> Joint:
        """The effects in the subgroups that `subgroup=` named.

        Args:
            estimand: The estimand to compare.
            estimator: The estimator to compare.

        Returns:
            A `Joint`, as `lcrt_std.joint` would make of the subgroups' results.

        Raises:
            OptionError: The result was fitted without `subgroup=`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1")
            >>> result.subgroups("h-cATE").names
            ['0', '1']
        """
        return Joint(subgroups_of(self), estimand, estimator)

    def with_characteristics(self, data: Any, columns: Sequence[str]) -> "Result":
        """Add columns to the baseline tables, without putting them in the working model.

        The table is scanned again in its engine, and only sums and the names of levels leave it. A missing value in
        these columns is counted, and drops no row.

        Args:
            data: The table that was analysed, in any form that `fit` reads. For a result of imputations it is the table
                before imputation, and for one of summaries it is the rows that were summarized.
            columns: Their names. Write "factor(name)" for numbers that are codes.

        Returns:
            A copy of the result, whose `baseline`, `report` and `save` include the columns. The estimates are
            unchanged.

        Raises:
            DataError: A column is not there, or the table is not the one that was analysed.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1")
            >>> result.with_characteristics(trial, ["x2"]).baseline()["characteristic"].to_list()
            ['x1', 'x2']
        """
        notes = Notes()
        described = described_further(self, data, columns, notes)
        warnings = [text for text in notes.warnings if text not in self.warnings]
        pass_on(warnings)
        return replace(self, _description=replace(described, warnings=[*described.warnings, *warnings]))

    @checks_options
    def report(
        self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False, estimand: Estimand | None = None
    ) -> str:
        """The whole analysis as one self-contained web page, which opens with the answer and prints to PDF.

        Args:
            path: A file to write the page to.
            overwrite: True replaces that file if it exists.
            estimand: The estimand that the protocol pre-specified. It defaults to the one that a plan or `--estimand`
                recorded. Without either, the page says that none was recorded and gives them all.

        Returns:
            The page's HTML.

        Raises:
            OptionError: `estimand` contradicts the one that the result records.
            OutputError: The file exists, or cannot be written.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> "This is the pre-specified estimand, h-iATE" in result.report(estimand="h-iATE")
            True
        """
        from lcrt_std.reporting.html import report

        return report(self, path, overwrite, estimand)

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
        """A picture of the result.

        Args:
            kind: "forest", "design", "periods", "exposure", "subgroups", "influence", "attendance", "imputed", "chains"
                or "tipping_point".
            estimand: The one to draw, in "periods", "exposure", "subgroups" and "tipping_point".
            estimator: The one to draw, in those, "forest" and "influence".
            top: How many clusters "influence" names.
            table: For "tipping_point", what `lcrt_std.tipping_point` returned.

        Returns:
            A matplotlib figure, which is independent of pyplot and needs no closing.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.plot("forest").axes[0].get_xlabel()
            'Mean difference'
        """
        options = {"estimand": estimand, "estimator": estimator, "top": top, "table": table}
        return plot(self, kind, **{name: value for name, value in options.items() if value is not None})

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the whole result as versioned JSON, for `lcrt_std.load`. It holds summaries of cells, and never rows.

        Args:
            path: The file to write. It appears whole or not at all.
            overwrite: True replaces the file if it exists.

        Raises:
            OutputError: The file exists, or cannot be written.

        Examples:
            >>> import lcrt_std
            >>> import tempfile
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.save(f"{folder}/result.json")
            ...     again = lcrt_std.load(f"{folder}/result.json")
            >>> again.tidy().equals(result.tidy())
            True
        """
        from lcrt_std.results import storage

        storage.save(self, path, overwrite)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` or `lcrt-std fit --output result.json` wrote.

    Args:
        path: The file.

    Returns:
        A `Result` with the same tables, plots and report as the one that was saved.

    Raises:
        DataError: The file is no saved result, is damaged, or has a newer format.

    Examples:
        >>> import lcrt_std
        >>> import tempfile
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.json")
        ...     again = lcrt_std.load(f"{folder}/result.json")
        >>> again.tidy().equals(result.tidy())
        True
    """
    from lcrt_std.results import storage

    return storage.load(path, Result)
