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
    """`cells` and `weights` return the kind of frame they were called on, so a lazy one stays lazy."""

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
        """One row a cell: its keys and treatment, then implementation, people, mean and dropped_rows.

        A row with a null or NaN outcome counts in dropped_rows alone. The options are those of `lcrt_std.fit`.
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
        """Cells with `eligible` and a column of weights for each estimand.

        Call it on a table of cells with the column `people`, or on rows with their `outcome` ("y" by default).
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
        """`lcrt_std.fit` on this frame, which returns a `Result`.

        With `by`, `outcomes` (which replace the formula's left side) or a list of formulas, it returns one
        DataFrame of every analysis's `tidy(exponentiate)`. One that fails has its reason in the column `error`.
        Its rows are not independent. To compare them, `joint=True` returns `lcrt_std.joint` of the analyses instead,
        for the `estimand` and `estimator` given.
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
        """`lcrt_std.impute` on this frame."""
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
    """The functions of `lcrt_std.plugins.expressions`, which documents their options."""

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
        """On the treatment: each row's weight in `estimand`."""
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
        """On the treatment: whether a row counts, in a period with both arms."""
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
        """On the treatment: true in the first `periods` periods from a switch."""
        return expressions.implementation_flag(periods, cluster=cluster, period=period, treatment=self._column)

    @checks_options
    def treatment(self, period: Column = "period") -> pl.Expr:
        """On the date of adoption: 1 from then on."""
        return expressions.treatment_from(self._column, period)


pl.api.register_dataframe_namespace("lcrt")(FrameNamespace)
pl.api.register_lazyframe_namespace("lcrt")(FrameNamespace)
pl.api.register_expr_namespace("lcrt")(ExprNamespace)
