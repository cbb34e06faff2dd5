"""`.lcrt` on polars frames and expressions. The methods only delegate."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar, Unpack

import polars as pl

from lcrt_std.errors import DataError, OptionError
from lcrt_std.estimands import Column
from lcrt_std.imputation.api import impute
from lcrt_std.imputation.imputed import ImputedData
from lcrt_std.imputation.request import AfterDropout, Imputer
from lcrt_std.options import FitOptions, PlainEstimand, checks_options, option_names, refuse_unknown
from lcrt_std.pipeline import fit as api
from lcrt_std.plugins import expressions, stages
from lcrt_std.results.findings import Estimator
from lcrt_std.results.joint import joint as compare
from lcrt_std.spec import Estimand, Spec, VCate

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)
Names = str | Sequence[str] | None


class FrameNamespace(Generic[Frame]):
    """`.lcrt` on a polars DataFrame or LazyFrame, which importing `lcrt_std` adds.

    `cells` and `weights` return the kind of frame they were called on, so a lazy one stays lazy.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
        >>> trial.lazy().lcrt.cells("y").lcrt.weights().filter("eligible").collect().height
        24
    """

    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = frame

    @checks_options
    def cells(
        self,
        outcome: str,
        *,
        cluster: str = "cluster",
        period: str | None = "period",
        treatment: str = "trt",
        implementation: str | int | None = None,
        trials: str | None = None,
        by: Names = None,
    ) -> Frame:
        """Reduce the rows to one for each cluster-period.

        Args:
            outcome: The outcome's column. A row in which it is null or NaN counts in `dropped_rows` alone.
            cluster: The column that names the cluster.
            period: The column that names the period. None is a trial with a single period.
            treatment: The column that is 1 in treated cells and 0 in control cells.
            implementation: A 0/1 column marking implementation cells, or how many periods after a switch are.
            trials: A column of how many people each row stands for.
            by: Columns that tell trials apart, if the frame holds several.

        Returns:
            A frame with the keys and the treatment, then `implementation`, `people`, `mean` and `dropped_rows`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
            >>> cells = trial.lcrt.cells("y")
            >>> cells.height, cells["people"].sum()
            (48, 480)
        """
        spec = Spec("", cluster, period, treatment, implementation=implementation, trials=trials)
        return self._like(stages.cells(self._frame.lazy(), outcome, spec, stages.listed(by, "by")))

    @checks_options
    def weights(
        self,
        outcome: str | None = None,
        *,
        cluster: str = "cluster",
        period: str | None = "period",
        treatment: str = "trt",
        implementation: str | int | None = None,
        trials: str | None = None,
        v_cate: VCate = "cell",
        by: Names = None,
    ) -> Frame:
        """Give each cell its weight in each estimand.

        Call it on a table of cells with the column `people`, or on rows.

        Args:
            outcome: On rows, the outcome's column, which is "y" by default.
            cluster: The column that names the cluster.
            period: The column that names the period. None is a trial with a single period.
            treatment: The column that is 1 in treated cells and 0 in control cells.
            implementation: A 0/1 column marking implementation cells, or how many periods after a switch are.
            trials: A column of how many people each row stands for.
            v_cate: With absent cells, whether each "cell" or each "period" has equal weight in v-cATE.
            by: Columns that tell trials apart, if the frame holds several.

        Returns:
            The cells, with `eligible` and a column of weights for each estimand.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, size=10, seed=1)
            >>> trial.lcrt.weights("y").filter(cluster=1).sort("period")["h-cATE"].to_list()
            [0.0, 0.5, 0.5, 0.0]
        """
        spec = Spec("", cluster, period, treatment, implementation=implementation, trials=trials, v_cate=v_cate)
        table, groups = self._frame.lazy(), stages.listed(by, "by")
        available = table.collect_schema().names()
        if outcome is not None or "people" not in available:
            if outcome is None and "y" not in available:
                raise DataError("Weights count the rows that have an outcome. Name it, as in .lcrt.weights('score').")
            table = stages.cells(table, outcome or "y", spec, groups)
            spec = Spec("", cluster, period, treatment, v_cate=v_cate)
        elif trials is not None or not isinstance(implementation, str | None):
            raise OptionError("This table holds cells already. Pass trials= or implementation= to .lcrt.cells().")
        return self._like(stages.weights(table, spec, groups))

    def fit(
        self,
        formula: str | Sequence[str],
        *,
        by: Names = None,
        outcomes: Names = None,
        exponentiate: bool = False,
        joint: bool = False,
        estimand: Estimand | None = None,
        estimator: Estimator | None = None,
        model: Any = None,
        **options: Unpack[FitOptions],
    ) -> Any:
        """Run `lcrt_std.fit` on this frame, once or for several groups, outcomes or formulas.

        Args:
            formula: The working model, or a list of them.
            by: Columns whose groups are each analysed as a trial.
            outcomes: Outcomes that replace the formula's left side in turn.
            exponentiate: True gives ratios, not their logs, in the table of several analyses.
            joint: True returns `lcrt_std.joint` of the analyses, which is the way to compare them.
            estimand: With `joint`, the estimand to compare. By default it is "h-iATE".
            estimator: With `joint`, the estimator to compare. By default it is "adjusted".
            model: A working model of your own, as for `lcrt_std.fit`.
            **options: The other options of `lcrt_std.fit`.

        Returns:
            A `Result` for one analysis, or a `Joint` with `joint=True`. Otherwise it is one DataFrame of every
            analysis's `tidy()`, in which one that failed has its reason in the column `error`. Those rows are not
            independent.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> trial.lcrt.fit("y ~ factor(period) + trt").design.name
            'stepped wedge'
            >>> table = trial.lcrt.fit("y ~ factor(period) + trt", by="x1")
            >>> table.filter(estimand="h-iATE", estimator="adjusted")["x1"].to_list()
            [0, 1]
        """
        refuse_unknown(options, option_names(self.fit))
        if (estimand or estimator) and not joint:
            raise OptionError("estimand= and estimator= choose what joint=True compares. Otherwise filter the table.")
        if isinstance(formula, str) and by is None and outcomes is None and not joint:
            if exponentiate:
                raise OptionError("For one analysis, exponentiate in its table: result.tidy(exponentiate=True).")
            return api.fit(self._frame, formula, model=model, **options)
        from lcrt_std.plugins.many import fit_each, fit_many

        lists = stages.listed(formula, "formula"), stages.listed(by, "by"), stages.listed(outcomes, "outcomes")
        if joint:
            if exponentiate:
                raise OptionError("With joint=True, exponentiate in its table: tidy(exponentiate=True).")
            results = fit_each(self._frame, *lists, model, dict(options))
            return compare(results, estimand=estimand or "h-iATE", estimator=estimator or "adjusted")
        return fit_many(self._frame, *lists, exponentiate, model, dict(options))

    def impute(
        self,
        formula: str,
        *,
        m: int = 20,
        seed: int | None = None,
        imputer: Imputer = "miceforest",
        auxiliary: Sequence[str] | str = (),
        closed: bool = False,
        until: str | None = None,
        after_dropout: AfterDropout = "at_random",
        jump_if: str | None = None,
        iterations: int = 5,
        keep: Names = None,
        model: Any = None,
        **options: Unpack[FitOptions],
    ) -> ImputedData:
        """Run `lcrt_std.impute` on this frame.

        Args:
            formula: The richest working model that you will fit.
            m: The number of imputations.
            seed: The same seed gives the same imputations.
            imputer: One of "miceforest", "multilevel" and "summaries".
            auxiliary: Columns outside the formula that help to predict missing values.
            closed: True also imputes the visits before a person's first row.
            until: A column of each person's last period alive.
            after_dropout: "jump_to_reference" takes the treatment's effect off the visits after a person left.
            jump_if: A 0/1 column that marks the people who jump to reference.
            iterations: Sweeps of the chain between two imputations.
            keep: Other columns to carry along; by default all.
            model: It is accepted so that `fit` and `impute` can share their options, and is not used.
            **options: The options of `lcrt_std.fit`, such as `subject`.

        Returns:
            An `ImputedData`. Pass it to `lcrt_std.fit` for a pooled result.

        Examples:
            >>> import lcrt_std
            >>> cohort = lcrt_std.simulate(clusters=9, periods=4, size=10, cohort=True, dropout=0.2, seed=1)
            >>> imputed = cohort.lcrt.impute("y ~ trt", subject="subject", m=3, seed=1, imputer="multilevel")
            >>> imputed.complete(1)["y"].null_count()
            0
        """
        return impute(
            self._frame,
            formula,
            m=m,
            seed=seed,
            imputer=imputer,
            auxiliary=auxiliary,
            closed=closed,
            until=until,
            after_dropout=after_dropout,
            jump_if=jump_if,
            iterations=iterations,
            keep=keep,
            model=model,
            **options,
        )

    def _like(self, query: pl.LazyFrame) -> Frame:
        return query.collect() if isinstance(self._frame, pl.DataFrame) else query


class ExprNamespace:
    """`.lcrt` on a polars expression: the functions of `lcrt_std.expressions` as methods.

    Examples:
        >>> import polars as pl
        >>> import lcrt_std
        >>> cells = pl.DataFrame({"cluster": list("AABB"), "period": [1, 2, 1, 2], "trt": [0, 1, 0, 0]})
        >>> cells.filter(pl.col("trt").lcrt.eligible())["period"].to_list()
        [2, 2]
    """

    def __init__(self, column: pl.Expr) -> None:
        self._column = column

    @checks_options
    def weight(
        self,
        estimand: PlainEstimand,
        *,
        people: Column | None = None,
        outcome: Column | None = None,
        cluster: Column = "cluster",
        period: Column = "period",
        implementation: Column | None = None,
        v_cate: VCate = "cell",
    ) -> pl.Expr:
        """On the treatment: each row's weight in an estimand.

        Args:
            estimand: One of "h-iATE", "h-cATE", "v-iATE" and "v-cATE".
            people: The number of people in each row. By default a row is one person.
            outcome: The outcome. A row in which it is null or NaN does not count.
            cluster: The cluster.
            period: The period.
            implementation: A 0/1 mark of the implementation cells, which do not count.
            v_cate: With absent cells, whether each "cell" or each "period" has equal weight in v-cATE.

        Returns:
            An expression named after the estimand. It is 0 unless the row is eligible, and the rows of a cell sum to
            the cell's weight.

        Examples:
            >>> import polars as pl
            >>> import lcrt_std
            >>> cells = pl.DataFrame({"cluster": list("AABB"), "period": [1, 2, 1, 2], "trt": [0, 1, 0, 0]})
            >>> cells = cells.with_columns(n=pl.Series([10, 30, 10, 20]))
            >>> cells.select(pl.col("trt").lcrt.weight("v-iATE", people="n")).to_series().to_list()
            [0.0, 0.6, 0.0, 0.4]
        """
        return expressions.weight(
            estimand,
            people=people,
            outcome=outcome,
            cluster=cluster,
            period=period,
            treatment=self._column,
            implementation=implementation,
            v_cate=v_cate,
        )

    @checks_options
    def eligible(
        self,
        *,
        people: Column | None = None,
        outcome: Column | None = None,
        cluster: Column = "cluster",
        period: Column = "period",
        implementation: Column | None = None,
    ) -> pl.Expr:
        """On the treatment: whether a row counts, in a period with both arms.

        Args:
            people: The number of people in each row. By default a row is one person.
            outcome: The outcome. A row in which it is null or NaN does not count.
            cluster: The cluster.
            period: The period.
            implementation: A 0/1 mark of the implementation cells, which do not count.

        Returns:
            A boolean expression named `eligible`.

        Examples:
            >>> import polars as pl
            >>> import lcrt_std
            >>> cells = pl.DataFrame({"cluster": list("AABB"), "period": [1, 2, 1, 2], "trt": [0, 1, 0, 0]})
            >>> cells.select(pl.col("trt").lcrt.eligible()).to_series().to_list()
            [False, True, False, True]
        """
        return expressions.eligible(
            people=people,
            outcome=outcome,
            cluster=cluster,
            period=period,
            treatment=self._column,
            implementation=implementation,
        )

    @checks_options
    def implementation_flag(self, periods: int, *, cluster: Column = "cluster", period: Column = "period") -> pl.Expr:
        """On the treatment: true in the first `periods` periods from a switch.

        Args:
            periods: How many periods to mark, starting with the first treated one.
            cluster: The cluster.
            period: The period.

        Returns:
            A boolean expression named `implementation`.

        Examples:
            >>> import polars as pl
            >>> import lcrt_std
            >>> cells = pl.DataFrame({"cluster": "A", "period": [1, 2, 3, 4], "trt": [0, 1, 1, 1]})
            >>> cells.select(pl.col("trt").lcrt.implementation_flag(1)).to_series().to_list()
            [False, True, False, False]
        """
        return expressions.implementation_flag(periods, cluster=cluster, period=period, treatment=self._column)

    @checks_options
    def treatment(self, period: Column = "period") -> pl.Expr:
        """On the time of adoption, which is null for never: the treatment in each period.

        Args:
            period: The period, of the same kind as the time of adoption.

        Returns:
            An expression named `trt`, which is 1 in periods at or after adoption and 0 otherwise.

        Examples:
            >>> import polars as pl
            >>> import lcrt_std
            >>> cells = pl.DataFrame({"period": [1, 2, 3, 3], "adopted": [2, 2, 2, None]})
            >>> cells.select(pl.col("adopted").lcrt.treatment("period")).to_series().to_list()
            [0, 1, 1, 0]
        """
        return expressions.treatment_from(self._column, period)


pl.api.register_dataframe_namespace("lcrt")(FrameNamespace)
pl.api.register_lazyframe_namespace("lcrt")(FrameNamespace)
pl.api.register_expr_namespace("lcrt")(ExprNamespace)
