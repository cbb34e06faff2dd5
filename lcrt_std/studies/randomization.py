"""Randomization inference: the whole analysis, repeated under other allocations of the sequences."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.common.progress import progress
from lcrt_std.engine.allocation import numbered
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import LcrtError, LimitError, Notes, OptionError, SourceChangedError, pass_on
from lcrt_std.formula.implied import analysed
from lcrt_std.inference.allocations import Allocations, sequences_of
from lcrt_std.inference.contrasts import jackknife_variance
from lcrt_std.options import AnalysisOptions, checks_options
from lcrt_std.pipeline.fit import takes_summaries
from lcrt_std.pipeline.trial import Trial, checked_trial, scan_trial
from lcrt_std.results.findings import ESTIMATORS
from lcrt_std.spec import Spec, require_count
from lcrt_std.studies.allowed import allowed_allocations
from lcrt_std.studies.inversion import Lines, is_as_extreme
from lcrt_std.studies.reallocation import Reallocator

# About where an interval's limits lie, in standard errors from the estimate.
NEAR_LIMIT = 2.3


@checks_options
@takes_summaries
def randomization_test(
    data: Any,
    formula: str,
    *,
    strata: str | None = None,
    sequence: str | None = None,
    permutations: int = 999,
    seed: int | None = None,
    interval: bool = False,
    allocations: Any = None,
    weighted: bool = False,
    model: Any = None,
    **options: Unpack[AnalysisOptions],
) -> pl.DataFrame:
    """Test that treatment changes no one's outcome, by permuting the clusters' treatment sequences.

    The statistic is the estimate over its jackknife standard error, with the working model refitted.

    Args:
        data: The trial, as a file or table that `fit` reads.
        formula: The working model, as for `fit`.
        strata: A column of the strata within which clusters were randomized.
        sequence: A column naming each cluster's sequence, needed only if absent cells hide it.
        permutations: How many allocations to draw. If there are no more others than this, all are used.
        seed: The same seed draws the same allocations.
        interval: True adds `lower` and `upper`, the range of the constant additive effects that the test does not
            reject. A limit is infinite where it rejects none.
        allocations: Those that a constrained randomization allowed: a table or file with a row for each and a column
            for each cluster, or a list of mappings from cluster to sequence. A sequence is named by its value in
            `sequence=`, or else by its first treated period.
        weighted: With `strata`, True also weights the cells by their chances, as `fit` does.
        model: A working model of your own, as for `fit`.
        **options: The other options of `fit`.

    Returns:
        A polars frame with a row for each estimand and estimator, and the columns `estimate`, `statistic`, `p_value`,
        `mc_error`, `allocations` (those compared, the trial's own included), `exact`, and `failed` (allocations with no
        statistic, which count as more extreme).

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(design="parallel", clusters=6, periods=2, effect=2, seed=1)
        >>> table = lcrt_std.randomization_test(trial, "y ~ factor(period) + trt + x2")
        >>> table.filter(estimand="h-iATE", estimator="adjusted").select("p_value", "allocations", "exact").row(0)
        (0.1, 20, True)
    """
    require_count("permutations", permutations, 1)
    if seed is not None:
        require_count("seed", seed, 0)
    spec, notes = analysed(Spec(formula, strata=strata, sequence=sequence, **options))[1], Notes()
    _check_request(spec, interval, weighted, allocations is not None)
    if interval and model is not None:
        raise OptionError("A randomization interval needs a built-in working model. Drop model=, or interval=.")
    trial, cells = _open(data, spec, weighted, model is not None, notes)
    named = cells.allocation.sequence
    states = sequences_of(cells, None if named is None else numbered(named), notes)
    sequences, observed = np.unique(states, axis=0, return_inverse=True)
    allowed = None if allocations is None else allowed_allocations(allocations, cells, sequences, observed, notes)
    if allowed is not None and cells.allocation.stratum is not None:
        _warn_of_broken_strata(allowed, observed, cells.allocation.stratum, notes)
    tried, possible = _tried(observed, cells.allocation.stratum, allowed, permutations, np.random.default_rng(seed))
    reallocator = Reallocator(trial, replace(spec, comparators=False, by_exposure=False), model)
    repeated = _Repeated(reallocator, sequences, tried, interval, notes)
    limits = repeated.limits() if interval else {}
    trial.data_sets.confirm_unchanged()
    _warn(notes, possible, repeated.failed, len(repeated.unconverged))
    pass_on(notes.warnings)

    effects, count, exact = repeated.effects[:, 0], len(tried), possible <= permutations + 1
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = effects[..., -1] / np.sqrt(jackknife_variance(np.moveaxis(effects[..., :-1], -1, 0)))
    p_value = is_as_extreme(statistics, statistics[0]).mean(axis=0).ravel()
    return pl.DataFrame(
        {
            "estimand": np.repeat(spec.estimands, len(ESTIMATORS)),
            "estimator": ESTIMATORS * len(spec.estimands),
            "estimate": effects[0, ..., -1].ravel(),
            "statistic": statistics[0].ravel(),
            "p_value": p_value,
            "mc_error": np.sqrt(p_value * (1 - p_value) / count) if not exact else np.zeros(len(p_value)),
        }
    ).with_columns(allocations=pl.lit(count), exact=pl.lit(exact), failed=pl.lit(repeated.failed), **limits)


def _check_request(spec: Spec, interval: bool, weighted: bool, has_list: bool) -> None:
    for option, value in (("interval", interval), ("weighted", weighted)):
        if not isinstance(value, bool):
            raise OptionError(f"{option}={value!r} must be True or False.")
    if spec.subgroup:
        raise OptionError("A randomization test takes no subgroup=. Test one subgroup's rows at a time.")
    if weighted and not spec.strata:
        raise OptionError("weighted=True weights cells by their stratum's chances; name the column with strata=.")
    if spec.probability and not has_list:
        raise OptionError(
            "probability= does not say which allocations could have been drawn. List them in allocations=, or use "
            "strata= with weighted=True."
        )
    if interval and (spec.scale != "difference" or not spec.distribution.is_linear):
        raise OptionError(
            "A randomization interval takes a constant effect off each outcome, so it needs family='gaussian' and "
            "scale='difference'. The p-value needs neither."
        )


def _open(data: Any, spec: Spec, weighted: bool, is_custom: bool, notes: Notes) -> tuple[Trial, Cells]:
    """The trial, and its cells with their strata. The trial's own have those only if they are to weight the cells."""
    scanning = replace(spec, fit_implementation=True, by_exposure=False)
    formula, data_sets = scan_trial(data, scanning, notes, is_custom)
    if data_sets.spec.imputation:
        raise OptionError("A randomization test takes one data set, not imputations. Pass the observed data.")
    matrix = data_sets.first.matrix
    cells, chance = matrix.cells, matrix.cells.chance
    if spec.strata and not weighted and chance is not None:
        if np.ma.masked_array(chance, ~cells.counted).ptp(axis=0).max() > 0:
            notes.warn(
                "The strata differ in their share of treated cells. The test is valid, but its estimate is not the "
                "one of fit(strata=), and mixes in differences between strata. For that one, say weighted=True."
            )
        plain = replace(matrix, cells=replace(cells, allocation=replace(cells.allocation, stratum=None)))
        data_sets = replace(data_sets, first=replace(data_sets.first, matrix=plain))
    return checked_trial(formula, data_sets, notes), cells


def _warn_of_broken_strata(allowed: Array, observed: Array, strata: Array, notes: Notes) -> None:
    apart = strata * (observed.max() + 1)
    if broken := int((np.sort(allowed + apart, axis=1) != np.sort(observed + apart)).any(axis=1).sum()):
        notes.warn(
            f"{broken:,} of the {len(allowed):,} allocations in allocations= give a stratum other sequences than it "
            "had. The list is used as it stands; if the trial was randomized within strata=, remove those."
        )


def _tried(
    observed: Array, strata: Array | None, allowed: Array | None, permutations: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """The allocations to compare (allocation, cluster), the trial's own first; and how many are possible."""
    if allowed is None:
        possible = Allocations(observed, np.zeros(len(observed)) if strata is None else strata)
        others = possible.others() if possible.count <= permutations + 1 else possible.drawn(permutations, rng)
        return np.array([observed, *others]), possible.count
    rest = allowed[(allowed != observed).any(axis=1)]
    return np.vstack([observed, rng.permutation(rest)[:permutations]]), len(allowed)


class _Repeated:
    """`effects` is (allocation, shift, estimand, estimator, fit), and NaN for an allocation that gave no estimate."""

    def __init__(self, reallocator: Reallocator, sequences: Array, tried: Array, interval: bool, notes: Notes) -> None:
        self.reallocator, self.sequences, self.tried, self.notes = reallocator, sequences, tried, notes
        own, converged = reallocator.effects(sequences[tried[0]], [0.0], notes)
        self.unconverged, self.shape = set() if converged else {0}, own.shape[1:]
        self.centre, self.se = own[0, ..., -1], np.sqrt(jackknife_variance(np.moveaxis(own[0, ..., :-1], -1, 0)))
        spec = reallocator.spec
        # Least squares is linear in the outcome, so any two shifts give all the others.
        self.is_linear = not reallocator.trial.formula.random and spec.corstr == "independence"
        near = (self.centre[0, 1] + NEAR_LIMIT * self.se[0, 1] * np.array([-1, 1])).tolist()
        self.shifts = [0.0] if not interval else [0.0, max(near, key=abs) or 1.0] if self.is_linear else [0.0, *near]
        if interval and not self.se.all():
            raise OptionError("An estimate is the same in every replicate, so it has no interval. Check the outcome.")
        found = []
        with progress("Allocations", len(tried)) as advance:
            for at in range(len(tried)):
                found.append(self._run(at, self.shifts) if at or interval else own)
                advance(1)
        self.effects = np.stack(found)
        self.failed = int(np.isnan(self.effects).any(axis=(1, 2, 3, 4)).sum())

    def _run(self, at: int, shifts: list[float]) -> Array:
        try:
            effects, converged = self.reallocator.effects(self.sequences[self.tried[at]], shifts, Notes())
        except LcrtError as error:
            if not at or isinstance(error, LimitError | SourceChangedError):
                raise
            return np.full((len(shifts), *self.shape), np.nan)
        self.unconverged |= set() if converged else {at}
        return effects

    def limits(self) -> dict[str, pl.Series]:
        rows = [[self._limit(place, side) for side in (-1, 1)] for place in np.ndindex(self.centre.shape)]
        if not np.isfinite(rows).all():
            self.notes.warn(
                "The randomization interval is unbounded, since the allocations compared are too few to reject a "
                "large effect. A limit is given as infinite."
            )
        return dict(zip(("lower", "upper"), map(pl.Series, zip(*rows))))

    def _limit(self, place: tuple[int, ...], side: int) -> float:
        (first, second), values = self.shifts[-2:], self.effects[:, -2:, place[0], place[1]]
        slope = (values[:, 0] - values[:, 1]) / (second - first)
        lines = Lines(values[:, 0] + first * slope, slope)
        arguments = side, self.centre[place], self.se[place], 1 - self.reallocator.spec.confidence
        if self.is_linear or ESTIMATORS[place[1]] == "unadjusted":
            return lines.limit(*arguments)
        limit, is_settled = lines.refined_limit(*arguments, lambda at, effect: self._run(at, [effect])[0][place])
        if not is_settled:
            self.notes.warn(
                f"A limit of the adjusted {self.reallocator.spec.estimands[place[0]]} did not settle when "
                "the model was refitted at it, so it is approximate. An independence model gives exact limits."
            )
        return limit


def _warn(notes: Notes, possible: int, failed: int, unconverged: int) -> None:
    if possible < 20:
        notes.warn(f"There are only {possible} allocations, so no p-value can be under 1/{possible}.")
    if failed:
        notes.warn(f"{failed} allocation(s) gave no estimate; counting them as extreme makes the test conservative.")
    if unconverged:
        notes.warn(f"The working model did not converge under {unconverged} allocation(s); they are still counted.")
