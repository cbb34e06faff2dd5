"""Everything an analysis found, as plain data, and the tables that are read off it."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cohort import Attendance
from lcrt_std.errors import OptionError, listing, pass_on
from lcrt_std.inference.contrasts import contrast, jackknife_covariance, mean_on_scale
from lcrt_std.inference.exposure import Exposures
from lcrt_std.inference.pooling import Pooled, advisable_imputations, interval, pool, pool_fits, pooled_covariance
from lcrt_std.inference.size_tests import CONTRASTS, equality_test, wald_test
from lcrt_std.results import description, measures
from lcrt_std.results.description import Description
from lcrt_std.results.provenance import Provenance
from lcrt_std.spec import ESTIMANDS, Estimand, Spec, require_choice, require_count

Estimator = Literal["unadjusted", "adjusted", "coef", "ancova1", "ancova3"]
ESTIMATORS = ("unadjusted", "adjusted")


class Coefficients(dict[str, float]):
    """Term to value. `.size`, the usual R column for it, also finds `cell_size()`."""

    def __missing__(self, term: str) -> float:
        if term == ".size" and "cell_size()" in self:
            return self["cell_size()"]
        raise KeyError(f"No term {term!r}. The terms are {', '.join(self)}.")


@dataclass(frozen=True)
class Convergence:
    """Over the full fit and every replicate, in every imputation.

    `failed`, `separated` and `constrained` name the left-out clusters concerned, None being the full fit.
    `error` is a cautious estimate, in standard errors, of what the `method` of refitting has cost. A fit that did
    not converge is not counted as `exact`, and makes `error` infinite.
    """

    fits: int
    exact: int
    most_iterations: int
    failed: list[str | None]
    separated: list[str | None]
    constrained: list[str | None]
    method: str
    error: float

    @property
    def converged(self) -> bool:
        return not self.failed


@dataclass(frozen=True)
class WorkingModelReport:
    """The full fit; averaged over imputations if there are any."""

    description: str
    coefficients: Coefficients
    aliased: list[str]
    random_variance: float
    variances: dict[str, float]
    correlations: dict[str, float]
    icc: dict[str, float]
    convergence: Convergence


@dataclass(frozen=True)
class Design:
    """`cells` has a row for each cluster and period: cluster, period, treated, people, mean, dropped_rows,
    and status, one of kept, one arm, certain, implementation, absent. Where the analysis has them, the columns
    person_time, chance and exposure follow."""

    name: str
    clusters: list[Any]
    periods: list[Any]
    kept_periods: list[Any]
    rows: int
    people: int
    dropped_rows: int
    coding: dict[str, str]
    cells: pl.DataFrame
    attendance: Attendance | None = None
    # Those with no usable row. They are not in `clusters` or `cells`, but their rows count in `dropped_rows`.
    _lost_clusters: int = 0


@dataclass(frozen=True)
class Estimates:
    """Every array's first axis is the imputation. An axis of fits has each left-out cluster, then the trial.

    effects: (imputation, fit, estimator, estimand); arm_means adds (arm).
    period_effects, period_variances: (imputation, 2, estimand, kept period); period_means adds (arm).
    """

    estimators: list[str]
    effects: Array
    arm_means: Array
    period_effects: Array
    period_variances: Array
    period_means: Array


@dataclass(frozen=True)
class ImputationModel:
    """How `impute` filled in the data. `variables` gives the kind of each column in its model, the outcome first.

    `shift` was applied to the imputed outcomes under treatment, then under control. `scale` is that of the
    outcome's model, in words; it is empty, and the tables are None, for imputations saved in format 1.
    """

    imputer: str
    formula: str
    variables: dict[str, str]
    shift: list[float]
    scale: str = ""
    until: str | None = None
    after_dropout: str = "at_random"
    jump_if: str | None = None
    # The count, mean and sd of the outcomes by period, treated and values ("observed" or "imputed").
    profile: pl.DataFrame | None = None
    trace: pl.DataFrame | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    spec: Spec
    design: Design
    working_model: WorkingModelReport
    estimates: Estimates
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    engine: str = ""
    version: str = ""
    # None without imputation, and for imputations that were made elsewhere.
    _imputation_model: ImputationModel | None = None
    _exposures: Exposures | None = None
    _subgroups: dict[str, "Findings"] = field(default_factory=dict)
    # None in a result that was saved without one.
    provenance: Provenance | None = None
    _description: Description | None = None
    # The estimand that a plan or --estimand named.
    _prespecified: str | None = None

    @property
    def imputations(self) -> int:
        """How many imputed data sets were pooled.

        Returns:
            The count, which is 0 without imputation.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.imputations
            0
        """
        return len(self.estimates.effects) if self.spec.imputation else 0

    @property
    def _df(self) -> int:
        return len(self.design.clusters) - 1

    def _table(self, axes: dict[str, Any], pooled: Pooled, extra: dict[str, Array], ratios: bool) -> pl.DataFrame:
        """One row for each combination of `axes`, with the estimand's column first."""
        if ratios and self.spec.scale == "difference":
            raise OptionError("exponentiate=True needs scale='log_ratio' or 'log_odds_ratio'.")
        index = np.indices([len(values) for values in axes.values()]).reshape(len(axes), -1)
        keys = {name: pl.Series(values)[at] for (name, values), at in zip(axes.items(), index)}
        columns = inference_columns(pooled, self.spec.confidence, extra, ratios, bool(self.imputations))
        return pl.DataFrame({"estimand": keys["estimand"]} | keys | columns)

    def tidy(self, exponentiate: bool = False) -> pl.DataFrame:
        """The estimates, with their jackknife standard errors and intervals.

        Args:
            exponentiate: True gives a ratio's estimate and limits as ratios. Its `se` stays that of the log.

        Returns:
            A row for each `estimand` and `estimator`, with `estimate`, `se`, `df`, `lower`, `upper`, `p_value`, and the
            means with and without treatment, `mu1` and `mu0`. After imputation, `fmi`, `riv` and `mc_error` follow.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> row = result.tidy().filter(estimand="h-iATE", estimator="adjusted")
            >>> [round(row[name].item(), 2) for name in ("estimate", "lower", "upper")]
            [0.39, -0.2, 0.98]
        """
        means = self.estimates.arm_means[:, -1].mean(axis=0)
        axes = {"estimand": self.spec.estimands, "estimator": self.estimates.estimators}
        arms = {"mu1": means[..., 1].T, "mu0": means[..., 0].T}
        table = self._table(axes, pool_fits(self.estimates.effects.mT), arms, exponentiate)
        return table.drop_nulls("estimate") if table["estimate"].has_nulls() else table

    def effect_measures(self) -> pl.DataFrame:
        """Absolute beside relative effects, whichever scale was fitted.

        Each measure has its own jackknife interval from the same replicates. A ratio's is made, and pooled over
        imputations, on the log scale.

        Returns:
            A row for each `estimand`, `estimator` and `measure`, with the other columns of `tidy`. The measures are
            "difference", "ratio" and, for a binary outcome, "odds_ratio". Ratios are given as ratios, with the `se` of
            their log. Where a ratio has no meaning its numbers are null, and `omitted` says why.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, family="binomial", seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1", family="binomial")
            >>> table = result.effect_measures().filter(estimand="h-iATE", estimator="adjusted")
            >>> dict(zip(table["measure"], table["estimate"].round(2)))
            {'difference': 0.08, 'ratio': 1.21, 'odds_ratio': 1.41}
        """
        arms, scales = self.estimates.arm_means[:, :, :2].swapaxes(2, 3), measures.scales_of(self.spec)
        is_signed = measures.is_signed(self.design.cells["mean"].drop_nulls().to_numpy(), self.spec)
        means, parts = arms[:, -1].mean(axis=0), []
        axes = {"estimand": self.spec.estimands, "estimator": ESTIMATORS}
        for scale in scales:
            effects, reasons = measures.on_scale(arms, scale, is_signed)
            table = self._table(axes, pool_fits(effects), {"mu1": means[..., 1], "mu0": means[..., 0]}, False)
            if scale != "difference":
                table = table.with_columns(pl.col("estimate", "lower", "upper").exp())
            inference = pl.exclude(*axes, "mu1", "mu0")
            table = table.with_columns(pl.when(pl.col("estimate").is_not_null()).then(inference).name.keep())
            table = table.insert_column(2, pl.lit(measures.MEASURES[scale]).alias("measure"))
            parts.append(table.with_columns(omitted=pl.Series(reasons.ravel().tolist(), dtype=pl.String)))
        return pl.concat(parts)[np.arange(len(scales) * len(parts[0])).reshape(len(scales), -1).T.ravel()]

    @property
    def _described(self) -> Description:
        if self._description is None:
            raise OptionError(description.NOT_RECORDED)
        return self._description

    def baseline(self, by: Literal["condition", "sequence"] = "condition") -> pl.DataFrame:
        """The characteristics of the people analysed: the formula's covariates, and any from `with_characteristics`.

        Args:
            by: "condition" compares control with treatment. "sequence" describes each sequence, and adds the outcome
                before any cluster left control.

        Returns:
            A row for each `characteristic` and `level`, which is null for a number. By sequence there is one for each
            `sequence` too, with `n`, `missing`, `mean` and `sd`; a level's mean is its share. By condition those four
            end in 0 for control and 1 for treatment. Then `difference` is treatment less control, standardized by
            period, and `smd` is that in standard deviations.

        Raises:
            OptionError: The result was saved by a release that did not record this table.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> row = result.baseline().filter(characteristic="x2")
            >>> row["n0"].item(), row["n1"].item(), round(row["smd"].item(), 2)
            (1275, 1525, 0.02)
            >>> result.baseline("sequence")["sequence"].unique(maintain_order=True).to_list()
            ['from 2', 'from 3', 'from 4']
        """
        require_choice("by", by, ("condition", "sequence"))
        described = self._described
        pass_on(described.omissions() + (described.doubts() if by == "sequence" else []))
        return description.by_sequence(described) if by == "sequence" else description.by_condition(described)

    def flow(self) -> pl.DataFrame:
        """The flow of clusters and people through the trial.

        Returns:
            A row for each `sequence` and `period`, with its `condition` and whether it is `kept` in the estimands.
            `clusters` and `people` count those analysed; `implementation_clusters`, `absent_clusters`,
            `implementation_rows` and `dropped_rows` count the others. A rate adds `person_time`, and a cohort adds
            `enrolled` and `observed`.

        Raises:
            OptionError: The result was saved by a release that did not record this table.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.flow().select("sequence", "period", "condition", "clusters", "people").row(1)
            ('from 2', 2, 'treated', 4, 290)
        """
        pass_on(self._described.doubts())
        return description.flow(self._described, self.design.cells, self.design.attendance)

    def arm_means(self) -> pl.DataFrame:
        """The estimated mean outcome if everyone were treated, and if no one were.

        Returns:
            A row for each `estimand`, `estimator` and `arm`, which is 0 for control and 1 for treatment, with
            `estimate`, `se`, `df`, `lower` and `upper`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.arm_means().filter(estimand="h-iATE", estimator="adjusted")["estimate"].round(2).to_list()
            [0.21, 0.6]
        """
        axes = {"estimand": self.spec.estimands, "estimator": ESTIMATORS, "arm": (0, 1)}
        pooled = pool_fits(self.estimates.arm_means[:, :, :2].swapaxes(2, 3))
        return self._table(axes, pooled, {}, False).drop("p_value")

    def period_effects(self, exponentiate: bool = False) -> pl.DataFrame:
        """The effect in each period that has both arms.

        Args:
            exponentiate: True gives a ratio's estimate and limits as ratios. Its `se` stays that of the log.

        Returns:
            The columns of `tidy`, and `period`. `se` is null where an arm has one cluster in that period.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> table = result.period_effects().filter(estimand="h-iATE", estimator="adjusted")
            >>> dict(zip(table["period"], table["estimate"].round(2)))
            {2: 0.69, 3: 0.12}
        """
        found = self.estimates
        pooled = pool(found.period_effects.swapaxes(1, 2), found.period_variances.swapaxes(1, 2), self._df)
        means = found.period_means.mean(axis=0).swapaxes(0, 1)
        axes = {"estimand": self.spec.estimands, "estimator": ESTIMATORS, "period": self.design.kept_periods}
        return self._table(axes, pooled, {"mu1": means[..., 1], "mu0": means[..., 0]}, exponentiate)

    def replicates(self) -> pl.DataFrame:
        """The jackknife's replicates: each estimate with each cluster left out.

        Returns:
            A row for each cluster `left_out`, `estimand` and `estimator`, and for each `imputation` if there are any,
            with `estimate`, `mu1` and `mu0`. A ratio is on the log scale.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.replicates().filter(estimand="h-iATE", estimator="adjusted").height
            12
        """
        found = self.estimates
        imputation, cluster, estimator, estimand = np.indices(found.effects[:, :-1].shape).reshape(4, -1)
        columns = {
            "imputation": pl.Series(imputation + 1),
            "left_out": pl.Series(self.design.clusters).gather(cluster),
            "estimand": pl.Series(self.spec.estimands).gather(estimand),
            "estimator": pl.Series(found.estimators).gather(estimator),
            "estimate": found.effects[:, :-1].ravel(),
            "mu1": found.arm_means[:, :-1, ..., 1].ravel(),
            "mu0": found.arm_means[:, :-1, ..., 0].ravel(),
        }
        table = pl.DataFrame(columns, nan_to_null=True).drop_nulls("estimate")
        return table if self.imputations else table.drop("imputation")

    def covariance(self, estimator: Estimator = "adjusted", arms_of: Estimand | None = None) -> Array:
        """The jackknife covariance of the estimates, pooled over any imputations.

        Args:
            estimator: Whose estimates to take.
            arms_of: An estimand, to get the covariance of its `mu1` and `mu0` instead.

        Returns:
            A square array, with the estimands in the order of `tidy`. A ratio is on the log scale.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.covariance().shape
            (4, 4)
            >>> result.covariance(arms_of="h-iATE").shape
            (2, 2)
        """
        require_choice("estimator", estimator, self.estimates.estimators)
        values = self.estimates.effects[:, :, self.estimates.estimators.index(estimator)]
        if arms_of is not None:
            require_choice("arms_of", arms_of, self.spec.estimands)
            at = self.estimates.estimators.index(estimator), self.spec.estimands.index(arms_of)
            values = self.estimates.arm_means[:, :, at[0], at[1], ::-1]
        return pooled_covariance(values)

    def size_tests(self, contrast: Any = None) -> pl.DataFrame:
        """F tests that the estimands are equal, as they are unless sizes are informative.

        Args:
            contrast: Rows with a number for each estimand, in the order of `tidy`. The test is then that those
                combinations are all zero.

        Returns:
            A row for each `test` and `estimator`, with `statistic`, `df1`, `df2` and `p_value`. Estimands that are
            equal by design have `df1` 0 and no p-value.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.size_tests([1, -1, 0, 0])["p_value"].round(2).to_list()
            [0.31, 0.24]
        """
        contrasts = CONTRASTS if contrast is None else {"contrast": contrast_matrix(contrast, self.spec)}
        size = np.abs(self.estimates.arm_means[:, -1, :2]).max() if self.spec.scale == "difference" else 1.0
        rounding = 2e-15 * size * np.sqrt(self._df)
        rows = []
        for name, matrix in contrasts.items():
            for at, estimator in enumerate(ESTIMATORS):
                effects = self.estimates.effects[:, :, at, : len(matrix[0])]
                covariances = np.array([jackknife_covariance(one[:-1]) for one in effects])
                test = wald_test(np.array(matrix, float), effects[:, -1], covariances, self._df, rounding)
                rows.append({"test": name, "estimator": estimator, **vars(test)})
        return test_table(rows)

    @property
    def _by_time(self) -> Exposures:
        if self._exposures is None:
            raise OptionError("This result has no effects by exposure time. Fit with by_exposure=True (--by-exposure).")
        return self._exposures

    def _exposure_table(self, arm_means: Array, times: dict[str, Any], ratios: bool) -> pl.DataFrame:
        """`arm_means` is (imputation, fit, estimator, estimand, ..., arm)."""
        arm_means = arm_means.swapaxes(2, 3)
        pooled = pool_fits(contrast(arm_means[..., 0], arm_means[..., 1], self.spec.scale))
        means = arm_means[:, -1].mean(axis=0)
        axes = {"estimand": self.spec.estimands, "estimator": ESTIMATORS} | times
        return self._table(axes, pooled, {"mu1": means[..., 1], "mu0": means[..., 0]}, ratios)

    def exposure_effects(self, exponentiate: bool = False) -> pl.DataFrame:
        """The effect at each exposure time that the design identifies.

        Args:
            exponentiate: True gives a ratio's estimate and limits as ratios. Its `se` stays that of the log.

        Returns:
            The columns of `tidy`, and `exposure`, which is 1 in a cluster's first treated period. `se` is null where an
            arm has one cluster.

        Raises:
            OptionError: The result was fitted without `by_exposure=True`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=20, periods=5, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt", by_exposure=True)
            >>> table = result.exposure_effects().filter(estimand="h-iATE", estimator="adjusted")
            >>> dict(zip(table["exposure"], table["estimate"].round(2)))
            {1: 0.65, 2: 0.69, 3: 0.76}
        """
        return self._exposure_table(self._by_time.arm_means, {"exposure": self._by_time.identified}, exponentiate)

    def exposure_average(self, first: int = 1, last: int | None = None, exponentiate: bool = False) -> pl.DataFrame:
        """The plain mean of the effects over a span of exposure times.

        Args:
            first: The first time of the span.
            last: Its last time, by default the longest that is identified.
            exponentiate: True gives a ratio's estimate and limits as ratios. Its `se` stays that of the log.

        Returns:
            The columns of `tidy`.

        Raises:
            OptionError: The result was fitted without `by_exposure=True`, or the span is not identified.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=20, periods=5, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt", by_exposure=True)
            >>> table = result.exposure_average(first=1, last=2)
            >>> round(table.filter(estimand="h-iATE", estimator="adjusted")["estimate"].item(), 2)
            0.67
        """
        identified = self._by_time.identified
        last = identified[-1] if last is None else last
        require_count("first", first, 1)
        require_count("last", last, 1)
        chosen = [at for at, time in enumerate(identified) if first <= time <= last]
        if not chosen or last > identified[-1]:
            raise OptionError(
                f"first={first} and last={last} must span some of the identified exposure times, "
                f"{listing(identified, 12)}, and end within them."
            )
        if skipped := [time for time in range(first, last + 1) if time not in identified]:
            pass_on([f"Exposure time(s) {listing(skipped, 12)} are not identified, so the average leaves them out."])
        means = mean_on_scale(self._by_time.arm_means[..., chosen, :], self.spec.scale, axis=-2)
        return self._exposure_table(means, {}, exponentiate)

    def exposure_test(self) -> pl.DataFrame:
        """F tests that the effect is the same at all the exposure times that have a standard error.

        Returns:
            A row for each `estimand` and `estimator`, with `statistic`, `df1`, `df2` and `p_value`.

        Raises:
            OptionError: The result was fitted without `by_exposure=True`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=20, periods=5, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt", by_exposure=True)
            >>> round(result.exposure_test().filter(estimand="h-iATE", estimator="adjusted")["p_value"].item(), 2)
            0.93
        """
        means, rows = self._by_time.arm_means, []
        effects = contrast(means[..., 0], means[..., 1], self.spec.scale)
        for estimand, estimator in np.ndindex(len(self.spec.estimands), len(ESTIMATORS)):
            own = effects[:, :, estimator, estimand]
            test = equality_test(own[..., np.isfinite(own).all(axis=(0, 1))])
            rows.append({"estimand": self.spec.estimands[estimand], "estimator": ESTIMATORS[estimator], **vars(test)})
        return test_table(rows)

    def exposure_times(self) -> pl.DataFrame:
        """What the effect at each exposure time rests on.

        Returns:
            A row for each `exposure` time seen, with whether it is `identified`, the `periods` that hold both it and
            control, and the counts `treated_clusters` and `control_clusters`.

        Raises:
            OptionError: The result was fitted without `by_exposure=True`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=20, periods=5, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt", by_exposure=True)
            >>> result.exposure_times().select("exposure", "periods").rows()
            [(1, [2, 3, 4]), (2, [3, 4]), (3, [4]), (4, [])]
        """
        found, periods = self._by_time, self.design.cells["period"].head(len(self.design.periods))
        columns = {
            "exposure": np.arange(len(found.periods)) + 1,
            "identified": found.periods.any(axis=1),
            "periods": [periods.filter(used) for used in found.periods],
            "treated_clusters": found.clusters[:, 1],
            "control_clusters": found.clusters[:, 0],
        }
        return pl.DataFrame(columns)

    def exposure_weights(self) -> pl.DataFrame:
        """Each identified exposure time's share of each overall estimand.

        Returns:
            A row for each `estimand` and `exposure`, with its `weight`. An estimand's weights are positive and add up
            to 1.

        Raises:
            OptionError: The result was fitted without `by_exposure=True`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=20, periods=5, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt", by_exposure=True)
            >>> result.exposure_weights().filter(estimand="v-cATE")["weight"].round(2).to_list()
            [0.61, 0.28, 0.11]
        """
        found, estimands = self._by_time, self.spec.estimands
        columns = {
            "estimand": np.repeat(estimands, len(found.identified)),
            "exposure": found.identified * len(estimands),
            "weight": found.weights[found.periods.any(axis=1)].T.ravel(),
        }
        return pl.DataFrame(columns)

    @property
    def advisable_imputations(self) -> int | None:
        """How many imputations keep the standard errors' own variation under 5% (von Hippel, 2020).

        Returns:
            The count, or None without imputation.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> result = lcrt_std.fit(trial, "y ~ factor(period) + trt + x1 + x2")
            >>> result.advisable_imputations is None
            True
        """
        if not self.imputations:
            return None
        increase = float(pool_fits(self.estimates.effects[:, :, :2]).riv.max())
        return advisable_imputations(increase / (1 + increase), self.imputations)


def inference_columns(
    pooled: Pooled, confidence: float, extra: dict[str, Array], ratios: bool, is_imputed: bool
) -> dict[str, pl.Series]:
    lower, upper, p_value = interval(pooled, confidence)
    show = np.exp if ratios else np.asarray
    numbers = {"estimate": show(pooled.estimate), "se": pooled.se, "df": pooled.df}
    numbers |= {"lower": show(lower), "upper": show(upper), "p_value": p_value} | extra
    if is_imputed:
        numbers |= {"fmi": pooled.fmi, "riv": pooled.riv, "mc_error": pooled.mc_error}
    return {name: pl.Series(values.ravel(), nan_to_null=True) for name, values in numbers.items()}


def test_table(rows: list[dict[str, Any]]) -> pl.DataFrame:
    return pl.DataFrame(rows, schema_overrides={"statistic": pl.Float64, "p_value": pl.Float64})


def contrast_matrix(rows: Any, spec: Spec) -> Any:
    try:
        matrix = np.atleast_2d(np.array(rows, float))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    fits = matrix.ndim == 2 and matrix.shape[1] in (len(ESTIMANDS), len(spec.estimands))
    if not fits or not np.isfinite(matrix).all() or not matrix.any():
        raise OptionError(
            f"A contrast needs rows of {len(ESTIMANDS)} numbers, not all zero, for {', '.join(ESTIMANDS)}; "
            f"such as [1, -1, 0, 0]. Got {rows!r}."
        )
    return matrix
