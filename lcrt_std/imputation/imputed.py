"""What `impute` returns: the public face of `Imputations`."""

import math
from collections.abc import Iterator
from numbers import Real
from os import PathLike

import polars as pl

from lcrt_std.errors import OptionError, plural
from lcrt_std.imputation import storage
from lcrt_std.imputation.diagnostics import convergence
from lcrt_std.imputation.imputations import Imputations
from lcrt_std.imputation.shift import shifted
from lcrt_std.imputation.sums.completed import ImputedSums
from lcrt_std.spec import require_count


class ImputedData:
    """Imputations of one trial, from `impute` or `load_imputed`. Pass it to `fit` for a pooled result.

    Its length is the number of imputations, and iterating over it gives the completed tables.

    Examples:
        >>> import lcrt_std
        >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
        >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
        >>> [table["y"].null_count() for table in imputed]
        [0, 0, 0]
    """

    def __init__(self, imputations: Imputations | ImputedSums) -> None:
        self._imputations = imputations

    def _rows(self) -> Imputations:
        if isinstance(self._imputations, ImputedSums):
            raise OptionError(
                "imputer='summaries' keeps sums and no rows. Pass these imputations to fit, or impute with "
                "imputer='multilevel' for completed tables."
            )
        return self._imputations

    @property
    def original(self) -> pl.DataFrame:
        """The table as read, with a cohort's missed visits at its end and values that other rows imply filled in.

        Raises:
            OptionError: They were made by `imputer="summaries"`, which keeps no rows.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.original["y"].null_count() == cohort["y"].null_count()
            True
        """
        return self._rows().original

    @property
    def trace(self) -> pl.DataFrame:
        """Summaries of the imputed values after every sweep.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.trace.columns
            ['variable', 'quantity', 'chain', 'sweep', 'value']
        """
        return self._imputations.trace

    @property
    def m(self) -> int:
        """The number of imputations.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.m
            3
        """
        return self._imputations.record.m

    @property
    def seed(self) -> int:
        """The seed that reproduces these imputations, drawn at random if none was given.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.seed
            1
        """
        return self._imputations.record.seed

    @property
    def warnings(self) -> list[str]:
        """What `impute` warned of. A pooled result repeats these warnings.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.warnings
            []
        """
        return list(self._imputations.record.warnings)

    def __len__(self) -> int:
        return self.m

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self._rows().completed(self.original, None, range(1, self.m + 1))

    def complete(self, number: int) -> pl.DataFrame:
        """One completed table.

        Args:
            number: Which one, from 1 to `m`. As in mice, 0 is the incomplete table.

        Returns:
            A polars frame with the rows and columns of `original`.

        Raises:
            OptionError: There is no such imputation, or `imputer="summaries"` kept no rows.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.complete(0)["y"].null_count(), imputed.complete(1)["y"].null_count()
            (71, 0)
        """
        require_count("number", number, 0)
        if number > self.m:
            raise OptionError(f"number={number} is beyond the {self.m} imputations; they count from 1.")
        return next(self._rows().completed(self.original, None, [number])) if number else self.original

    def summary(self) -> pl.DataFrame:
        """How much of each column was imputed.

        Returns:
            A polars frame with a row for each `variable` of the imputation model: its `kind`, the `level` of the unit
            that it belongs to, the rows `imputed`, and their `share`. With `until`, `people_ended` and `visits_ended`
            count the people who did not live to the end and their later visits, which were not imputed.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.summary().select("variable", "kind", "imputed").rows()
            [('y', 'continuous', 71)]
        """
        counts, record = self._imputations.counts, self._imputations.record
        rows = [(name, kind, level, counts.get(name, 0)) for name, (kind, level) in record.variables.items()]
        table = pl.DataFrame(rows, schema=["variable", "kind", "level", "imputed"], orient="row")
        table = table.with_columns(share=pl.col("imputed") / self._imputations.rows)
        if record.until is None:
            return table
        return table.with_columns(people_ended=pl.lit(record.ended[0]), visits_ended=pl.lit(record.ended[1]))

    def diagnostics(self) -> pl.DataFrame:
        """Whether the imputation model's chain has settled.

        Returns:
            A polars frame with the R-hat and the autocorrelation of each quantity in `trace`, which are null where it
            never changed. `settled` is false if R-hat is over 1.2 beyond chance.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.diagnostics().columns
            ['variable', 'quantity', 'mean', 'rhat', 'autocorrelation', 'settled']
        """
        return convergence(self.trace, self._imputations.record.iterations)

    def shift(self, treated: float = 0.0, control: float = 0.0) -> "ImputedData":
        """Shift the imputed outcomes by arm, for data missing not at random.

        A shift is in the outcome column's units if it is continuous, a log odds ratio if it is binary, and a log
        rate ratio for a count. Observed outcomes and all covariates stay as they are.

        Args:
            treated: The shift of the imputed outcomes in treated cells.
            control: The shift of those in control cells.

        Returns:
            The shifted imputations. These ones are unchanged.

        Raises:
            OptionError: A shift is not a finite number, or the imputations are shifted already.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> change = imputed.shift(treated=-0.5).complete(1)["y"] - imputed.complete(1)["y"]
            >>> change.round(6).unique().sort().to_list()
            [-0.5, 0.0]
        """
        for name, delta in (("treated", treated), ("control", control)):
            if isinstance(delta, bool) or not isinstance(delta, Real) or not math.isfinite(delta):
                raise OptionError(f"The shift {name}={delta!r} must be a finite number.")
        imputations, deltas = self._imputations, (float(treated), float(control))
        if any(imputations.record.delta):
            raise OptionError("These imputations are shifted already; shift the ones that impute() returned.")
        if imputations.record.outcome not in imputations.counts or not any(deltas):
            return self
        if isinstance(imputations, ImputedSums):
            return ImputedData(imputations.shifted(*deltas))
        return ImputedData(shifted(imputations, *deltas))

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write one Parquet file, whole or not at all, for `load_imputed` or `fit` to read.

        Args:
            path: The file to write.
            overwrite: True replaces a file that exists.

        Raises:
            OutputError: The file exists, or cannot be written.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.save("imputed.parquet")
            >>> lcrt_std.fit("imputed.parquet", "y ~ trt", subject="subject").imputations
            3
        """
        storage.save(self._imputations, path, overwrite)

    def __str__(self) -> str:
        worst = dict(self.diagnostics().group_by("variable").agg(pl.col("rhat").max()).iter_rows())
        rows = [("Variable", "Kind", "Level", "Imputed", "Share", "R-hat")]
        for name, kind, level, count, share, *_ in self.summary().iter_rows():
            rhat = "" if worst.get(name) is None else f"{worst[name]:.2f}"
            rows.append((name, kind, level, f"{count:,}", f"{share:.1%}", rhat))
        widths = [max(map(len, column)) for column in zip(*rows)]
        table = ["  ".join(f"{x:{side}{w}}" for x, side, w in zip(row, "<<<>>>", widths)).rstrip() for row in rows]
        title = f"Imputed trial of {plural(self._imputations.rows, 'row')}: {self._imputations.record.formula}"
        warned = [f"Warning: {text}" for text in self.warnings]
        return "\n".join([title, *self._imputations.record.remarks(self._imputations.counts), "", *table, *warned])

    __repr__ = __str__


def imputations_of(imputed: ImputedData) -> Imputations | ImputedSums:
    """The one way in for the rest of the package."""
    return imputed._imputations


def load_imputed(path: str | PathLike[str]) -> ImputedData:
    """Read the imputations that `ImputedData.save` or `lcrt-std impute` wrote.

    Args:
        path: The Parquet file, from this release or an earlier one.

    Returns:
        The `ImputedData` that was saved.

    Raises:
        DataError: The file cannot be read, or does not hold imputations.

    Examples:
        >>> import lcrt_std
        >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
        >>> imputed = lcrt_std.impute(cohort, "y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
        >>> imputed.save("imputed.parquet")
        >>> lcrt_std.load_imputed("imputed.parquet").complete(2).equals(imputed.complete(2))
        True
    """
    return ImputedData(storage.load(path))
