"""What `summarize` returns."""

import os
from dataclasses import replace
from typing import Any

from lcrt_std.common.lineage import Input
from lcrt_std.errors import DataError, plural
from lcrt_std.sources.formats.piped import location_of
from lcrt_std.spec import require_count
from lcrt_std.summaries import storage
from lcrt_std.summaries.contents import Contents
from lcrt_std.summaries.merging import merged


class Summary:
    """The sums of some of a trial's rows. Add summaries with `+` or `sum`, and pass the total to `fit`.

    `summarize` and `load_summary` return one.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
        >>> first = lcrt_std.summarize(trial.filter(period=1), "y ~ trt")
        >>> first + lcrt_std.summarize(trial.filter(period=2), "y ~ trt")
        Summary of 240 rows in 12 clusters and 2 periods, from 2 parts: y ~ trt
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def formula(self) -> str:
        """The formula that the sums were made for, which `fit` must be given too.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
            >>> lcrt_std.summarize(trial, "y ~ trt + x2").formula
            'y ~ trt + x2'
        """
        return self._contents.spec.formula

    @property
    def rows(self) -> int:
        """The rows that are used, without those dropped for a missing value.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
            >>> lcrt_std.summarize(trial, "y ~ trt").rows
            480
        """
        return int(self._contents.moments.cells["rows"].sum())

    def __add__(self, other: Any) -> "Summary":
        if not isinstance(other, Summary):
            raise _not_a_summary(other)
        first, second = self._contents, other._contents
        return Summary(replace(merged(first, second), inputs=[*first.inputs, *second.inputs]))

    def __radd__(self, other: Any) -> "Summary":
        """For `sum`, which starts from 0."""
        if isinstance(other, int) and other == 0:
            return self
        raise _not_a_summary(other)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False, *, min_cell_size: int = 1) -> None:
        """Write one Parquet file, whole or not at all, for `load_summary` or `fit` to read.

        Args:
            path: The file to write.
            overwrite: True replaces a file that exists.
            min_cell_size: Nothing is written if a cell holds fewer people than this.

        Raises:
            OutputError: A cell is too small, or the file exists or cannot be written.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
            >>> lcrt_std.summarize(trial, "y ~ trt").save("sums.parquet", min_cell_size=5)
            >>> lcrt_std.fit("sums.parquet", "y ~ trt").design.rows
            480
        """
        require_count("min_cell_size", min_cell_size, 1)
        storage.refuse_small_groups(self._contents, min_cell_size)
        storage.save(self._contents, path, overwrite)

    def __repr__(self) -> str:
        cells = self._contents.moments.cells
        counts = [plural(cells[key].n_unique(), key) for key in ("cluster", "period")]
        parts = plural(len(self._contents.parts), "part")
        return f"Summary of {plural(self.rows, 'row')} in {' and '.join(counts)}, from {parts}: {self.formula}"


def _not_a_summary(other: Any) -> DataError:
    return DataError(
        f"A {type(other).__name__} cannot be added to a summary. Pass rows to summarize first, and the path of a "
        "summary to load_summary."
    )


def contents_of(summary: Summary) -> Contents:
    return summary._contents


def load_summary(path: str | os.PathLike[str]) -> Summary:
    """Read the summary that `Summary.save` or `lcrt-std summarize` wrote.

    Args:
        path: The Parquet file.

    Returns:
        The `Summary` that was saved.

    Raises:
        DataError: The file cannot be read, or does not hold a summary.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
        >>> lcrt_std.summarize(trial, "y ~ trt").save("sums.parquet")
        >>> lcrt_std.load_summary("sums.parquet")
        Summary of 480 rows in 12 clusters and 4 periods, from 1 part: y ~ trt
    """
    return stored_at(Summary(storage.load(path)), Input("summary", location_of(path)))


def stored_at(summary: Summary, files: Input) -> Summary:
    return Summary(replace(summary._contents, inputs=[files, *summary._contents.inputs]))
