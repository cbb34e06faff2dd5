"""Joint inference on one effect from each of several analyses of the same clusters."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.errors import DataError, OptionError, label, listing, plural, suggestion
from lcrt_std.inference.pooling import Pooled, pool_fits, pooled_covariance
from lcrt_std.inference.simultaneous import LargestT
from lcrt_std.inference.size_tests import equality_test
from lcrt_std.results.findings import Findings, inference_columns, test_table
from lcrt_std.spec import require_choice

# With fewer clusters than this, a result's intervals depend on degrees of freedom that it only borrows.
FEW_CLUSTERS = 10


class Comparison:
    """The results' replicates, aligned on all the clusters that any of them has."""

    def __init__(self, results: Mapping[str, Findings], estimand: str, estimator: str, separate: bool = False) -> None:
        self._is_from_separate_fits = separate
        self._results, self.estimand, self.estimator = dict(results), estimand, estimator
        self.names = list(results)
        self._first = first = results[self.names[0]]
        for name, found in results.items():
            require_choice("estimand", estimand, found.spec.estimands)
            require_choice("estimator", estimator, found.estimates.estimators)
            if found.spec.confidence != first.spec.confidence:
                raise OptionError(f"{self.names[0]!r} and {name!r} differ in confidence=. Fit them with the same.")
        counts = sorted({found.imputations for found in results.values()} - {0})
        if len(counts) > 1:
            raise OptionError(f"The results have {listing(counts)} imputations. Fit them all to the same imputed data.")
        self._clusters = _all_clusters(results)
        self._is_imputed, self._df = bool(counts), len(self._clusters) - 1
        # (imputation, fit, result)
        self._effects = np.stack(np.broadcast_arrays(*map(self._aligned, results.values())), axis=2)
        if np.isnan(self._effects).any():
            raise OptionError(f"{estimator} gives no estimate of {estimand}. Choose another estimator.")

    def _aligned(self, found: Findings) -> Array:
        """Leaving out a cluster that a result lacks leaves its whole estimate, which stands last."""
        at = found.estimates.estimators.index(self.estimator), found.spec.estimands.index(self.estimand)
        own = {label(cluster): position for position, cluster in enumerate(found.design.clusters)}
        return found.estimates.effects[:, [*(own.get(cluster, -1) for cluster in self._clusters), -1], at[0], at[1]]

    @cached_property
    def warnings(self) -> list[str]:
        """Why the comparison may mislead. Each result keeps its own warnings.

        Returns:
            A list of sentences, which is empty if nothing was noticed.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
            >>> joint.warnings
            []
        """
        found = comparison_warnings(self._results)
        counts = sum(len(result.design.clusters) for result in self._results.values())
        if self._is_from_separate_fits and counts == len(self._clusters):
            found.append(
                "The results share no cluster, so they are taken as nearly independent. If they are of the same "
                "clusters, give those the same names in each."
            )
        return found

    def covariance(self) -> Array:
        """The covariance of the estimates, from leaving each cluster out of all the results at once.

        Returns:
            A square array in the order of `names`. A ratio is on the log scale.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
            >>> joint.covariance().shape
            (2, 2)
        """
        return pooled_covariance(self._effects)

    def tidy(self, exponentiate: bool = False) -> pl.DataFrame:
        """Each result's estimate, with its own interval and one that holds for all of them at once.

        Args:
            exponentiate: True gives a ratio's estimate and limits as ratios. Its `se` stays that of the log.

        Returns:
            A row for each `name`, with `estimate`, `se`, `df`, `lower`, `upper` and `p_value`. `simultaneous_lower`,
            `simultaneous_upper` and `simultaneous_p_value` allow for looking at every row.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
            >>> joint.tidy()["estimate"].round(2).to_list()
            [0.51, 0.3]
        """
        pooled = pool_fits(self._effects)
        largest = LargestT(self.covariance(), float(pooled.df.min()))
        margin = largest.critical(self._first.spec.confidence) * pooled.se
        show = np.exp if exponentiate else np.asarray
        together = {
            "simultaneous_lower": show(pooled.estimate - margin),
            "simultaneous_upper": show(pooled.estimate + margin),
            "simultaneous_p_value": largest.tail(ratio(np.abs(pooled.estimate), pooled.se, empty=np.nan)),
        }
        return pl.DataFrame({"name": self.names}).hstack(self._numbers(pooled, together, exponentiate))

    def contrast(self, weights: Any, exponentiate: bool = False) -> pl.DataFrame:
        """A weighted sum of the estimates, such as the difference between two subgroups.

        Args:
            weights: A number for each result, as in `[-1, 1]` or `{"men": 1, "women": -1}`. A list of lists gives a row
                for each.
            exponentiate: True turns a difference of logs into a ratio of ratios.

        Returns:
            A row with `estimate`, `se`, `df`, `lower`, `upper` and `p_value`.

        Raises:
            OptionError: The weights do not fit the results, or the results are on different scales.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
            >>> round(joint.contrast({"1": 1, "0": -1})["estimate"].item(), 2)
            -0.21
        """
        self._require_one_scale()
        return self._numbers(pool_fits(self._effects @ self._matrix(weights).T), {}, exponentiate)

    def equality_test(self) -> pl.DataFrame:
        """The F test that all the effects are equal.

        Returns:
            One row with `statistic`, `df1`, `df2` and `p_value`.

        Raises:
            OptionError: The results are on different scales.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
            >>> round(joint.equality_test()["p_value"].item(), 2)
            0.11
        """
        self._require_one_scale()
        return test_table([vars(equality_test(self._effects))])

    @property
    def has_one_scale(self) -> bool:
        """Whether the effects can be compared with each other.

        Returns:
            True if all the results were fitted with the same `scale`.

        Examples:
            >>> import lcrt_std
            >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
            >>> joint = lcrt_std.fit(trial, "y ~ factor(period) + trt", subgroup="x1").subgroups()
            >>> joint.has_one_scale
            True
        """
        return len({found.spec.scale for found in self._results.values()}) == 1

    def _require_one_scale(self) -> None:
        if not self.has_one_scale:
            scales = listing([f"{name} ({found.spec.scale})" for name, found in self._results.items()])
            raise OptionError(f"The effects are on different scales: {scales}. To compare them, fit with one scale=.")

    def _numbers(self, pooled: Pooled, extra: dict[str, Array], ratios: bool) -> pl.DataFrame:
        if ratios and any(found.spec.scale == "difference" for found in self._results.values()):
            raise OptionError("exponentiate=True needs scale='log_ratio' or 'log_odds_ratio'.")
        return pl.DataFrame(inference_columns(pooled, self._first.spec.confidence, extra, ratios, self._is_imputed))

    def _matrix(self, weights: Any) -> Array:
        if isinstance(weights, Mapping):
            named = {label(name): weight for name, weight in weights.items()}
            for name in (name for name in named if name not in self.names):
                raise OptionError(f"No result is called {name!r}.{suggestion(name, self.names)}")
            weights = [named.get(name, 0) for name in self.names]
        try:
            matrix = np.atleast_2d(np.array(weights, float))
        except (TypeError, ValueError):
            matrix = np.zeros((0, 0))
        if matrix.shape[1:] != (len(self.names),) or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
            raise OptionError(
                f"A contrast needs {len(self.names)} numbers, not all zero, for {listing(self.names)}. Got {weights!r}."
            )
        return matrix


def subgroup_comparison(found: Findings, estimand: str, estimator: str) -> Comparison:
    return Comparison(subgroups_of(found), estimand, estimator)


def subgroups_of(found: Findings) -> dict[str, Findings]:
    if not found._subgroups:
        raise OptionError("This result has no subgroups. Fit with subgroup= (--subgroup), or use lcrt_std.joint.")
    return found._subgroups


def _all_clusters(results: Mapping[str, Findings]) -> list[str]:
    for name, found in results.items():
        for cluster, count in Counter(map(label, found.design.clusters)).most_common(1):
            if count > 1:
                raise DataError(
                    f"In {name!r}, {count} clusters are called {cluster}, since column {found.spec.cluster!r} has "
                    "times finer than a microsecond. Convert it to text, so that the clusters can be matched by name."
                )
    return list(dict.fromkeys(label(cluster) for found in results.values() for cluster in found.design.clusters))


def comparison_warnings(results: Mapping[str, Findings]) -> list[str]:
    warnings, total = [], len(_all_clusters(results))
    kept = {name: [label(period) for period in found.design.kept_periods] for name, found in results.items()}
    if len(set(map(frozenset, kept.values()))) > 1:
        shown = "; ".join(f"{name}: {listing(periods, 12)}" for name, periods in list(kept.items())[:6])
        warnings.append(f"The kept periods differ ({shown}), so a difference in effect may be one of calendar time.")
    counts = {name: found.design.cells.filter(status="kept")["cluster"].n_unique() for name, found in results.items()}
    if few := [f"{name} has {plural(n, 'cluster')}" for name, n in counts.items() if n < min(FEW_CLUSTERS, total)]:
        warnings.append(
            f"Few clusters: {listing(few)}. Joint inference takes its degrees of freedom from all {total:,}, so its "
            "intervals are too narrow and its p-values too small."
        )
    arms: dict[tuple[str, str], bool] = {}
    for name, found in results.items():
        for cluster, period, treated in found.design.cells.select("cluster", "period", "treated").drop_nulls().rows():
            if arms.setdefault((label(cluster), label(period)), treated) != treated:
                mismatch = (
                    f"{name} gives cluster {label(cluster)} another treatment in period {label(period)} than an "
                    "earlier result does. Clusters are matched by name, so different trials need different names."
                )
                return [*warnings, mismatch]
    return warnings
