"""Effects by exposure time: which times a trial identifies, what each rests on, and its share of the overall effect."""

from dataclasses import dataclass

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import Notes, listing
from lcrt_std.estimands import holds_both_arms
from lcrt_std.inference.contrasts import in_range
from lcrt_std.inference.standardize import OWN_CELLS, PeriodMeans, Standardizer
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Exposures:
    """An axis of times runs from 1 to the longest exposure seen."""

    periods: Array  # (time, period): whether it holds both that time and control
    clusters: Array  # (time, arm): those with a cell in these periods
    weights: Array  # (time, estimand): its share of the overall effect
    # (imputation, fit, estimator, estimand, identified time, arm); NaN where a fit has no period for that time.
    arm_means: Array

    @property
    def identified(self) -> list[int]:
        return (np.flatnonzero(self.periods.any(axis=1)) + 1).tolist()

    @property
    def unidentified(self) -> list[int]:
        return (np.flatnonzero(~self.periods.any(axis=1)) + 1).tolist()


def _cells_by_time(cells: Cells) -> Array:
    """(time, arm, cluster, period): the cells under control and at that time, in the periods that hold both."""
    exposure = np.asarray(cells.allocation.exposure)
    times = np.arange(exposure[cells.present | cells.implementation].max() + 1)
    at = (exposure == times[:, None, None]) & cells.compared
    pairs = np.stack(np.broadcast_arrays(at[:1], at[1:]), axis=1)
    return pairs & holds_both_arms(pairs[:, 0].sum(axis=1), pairs[:, 1].sum(axis=1))[:, None, None]


def by_time(overall: Standardizer) -> list[Standardizer]:
    """One for each identified time."""
    times = np.flatnonzero(_cells_by_time(overall.cells).any(axis=(1, 2, 3))) + 1
    return [Standardizer(overall.matrix, overall.v_cate, int(time)) for time in times]


def exposures_of(overall: Standardizer, times: list[Standardizer], adjusted: list[Array]) -> Exposures:
    """`adjusted` has the period means of each of the `times`."""
    cells, arm_means = _cells_by_time(overall.cells), []
    for time, means in zip(times, adjusted):
        both = [PeriodMeans(one, time.unadjusted.shares).overall for one in (time.unadjusted.means, means)]
        arm_means.append(np.where(time.eligible.sum(axis=1)[:, None, None, None], np.stack(both, axis=1), np.nan))
    treated = overall.weights[0][:, :, 1:, OWN_CELLS].sum(axis=2)
    shares = treated * overall.per_arm[-1, :, 1] * overall.unadjusted.shares[-1]
    weights = np.einsum("tij,iej->te", cells[:, 1], shares)
    return Exposures(
        cells.sum(axis=(1, 2)) > 0, cells.any(axis=3).sum(axis=2), weights, np.stack(arm_means, axis=3)[None]
    )


def comment_on(found: Exposures, cells: Cells, spec: Spec, notes: Notes) -> None:
    if found.unidentified:
        notes.remark(
            f"Exposure time(s) {listing(found.unidentified, 12)} are not identified: no period compares a cluster at "
            "that time with one under control."
        )
    times, fewest = np.array(found.identified), found.clusters[found.periods.any(axis=1)].min(axis=1)
    if alone := times[fewest == 1].tolist():
        notes.warn(
            f"At exposure time(s) {listing(alone, 12)} one arm has a single cluster, so there is no standard error, "
            "nor for an average that includes them. Choose other times with exposure_average(first=, last=)."
        )
    if pairs := times[fewest == 2].tolist():
        notes.warn(
            f"At exposure time(s) {listing(pairs, 12)} one arm has only two clusters, so the intervals are too narrow."
        )
    is_wrong = ~in_range(found.arm_means, spec.scale) & ~np.isnan(found.arm_means)
    if wrong := times[is_wrong.any(axis=(0, 1, 2, 3, 5))].tolist():
        notes.warn(
            f"At exposure time(s) {listing(wrong, 12)} a mean is out of range for scale={spec.scale!r}, so an estimate "
            "or its standard error is missing. Use scale='difference'."
        )
    if _times_differ_by_stratum(cells):
        notes.warn(
            "Cells are weighted by their chance of treatment, but the strata also differ in how long they have been "
            "treated. The unadjusted effects by exposure time can therefore mix in differences between strata. Rely on "
            "the adjusted ones, with the strata in the formula."
        )


def _times_differ_by_stratum(cells: Cells) -> bool:
    """Among the treated, in a kept period. Without strata, the cells with one chance stand for a stratum."""
    chance, exposure, stratum = cells.chance, np.asarray(cells.allocation.exposure), cells.allocation.stratum
    if chance is None:
        return False
    for period in np.flatnonzero(cells.both_arms):
        group = np.unique(chance[:, period] if stratum is None else stratum, return_inverse=True)[1]
        treated = (exposure[:, period] > 0) & np.isin(group, group[cells.compared[:, period]])
        counts = np.zeros((group.max() + 1, exposure.max() + 1))
        np.add.at(counts, (group[treated], exposure[treated, period]), 1)
        shares = ratio(counts, counts.sum(axis=1, keepdims=True))[counts.any(axis=1)]
        if np.ptp(shares, axis=0).max() > 1e-9:
            return True
    return False
