"""Characteristics by sequence and by condition, from each cell's mean and spread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lcrt_std.common.arrays import Array, batches
from lcrt_std.engine.characteristics import Measured
from lcrt_std.inference.sequences import Sequences


@dataclass(frozen=True)
class Characteristic:
    """A number, or the share at one `level`. NaN stands for a statistic that the data do not give."""

    name: str
    level: str | None
    # (group, statistic): each sequence, then control and treatment; people, missing, mean and standard deviation.
    groups: Array
    # Treatment less control within periods, as it is and in standard deviations.
    difference: float
    smd: float


@dataclass(frozen=True)
class Groups:
    """Which cells make up each group. The arrays are (cluster, period), and `chance` is of being treated."""

    sequences: Sequences
    counted: Array
    treated: Array
    kept: Array
    chance: Array | None
    is_cohort: bool

    def describe(self, measured: Sequence[Measured]) -> list[Characteristic]:
        parts = batches(len(measured), 20 * self.counted.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            return [one for part in parts for one in self._described(measured[part])]

    def _described(self, measured: Sequence[Measured]) -> list[Characteristic]:
        sums, origin = self._sums(measured)
        arms = np.array([~self.treated, self.treated]) & self.counted
        # A cohort's people are counted once, when their cluster is first seen.
        own = self.counted & (self.counted.cumsum(axis=1) == 1) if self.is_cohort else self.counted
        totals = np.zeros((len(self.sequences.names) + 2, *sums.shape[:2]))
        np.add.at(totals, self.sequences.of_cluster, np.einsum("ksij,ij->iks", sums, own * 1.0))
        totals[-2:] = np.einsum("ksij,aij->aks", sums, arms * 1.0)
        people, missing, weight, first, second = totals.T
        mean = first / weight
        sd = np.sqrt((second / weight - mean**2).clip(0) * people / np.where(people > 1, people - 1, np.nan))
        groups = np.array([people, missing, mean + origin[:, None], sd]).transpose(1, 2, 0)
        differences = zip(*self._differences(sums[:, 2:], arms & self.kept, origin))
        return [
            Characteristic(one.name, one.level, own, *pair) for one, own, pair in zip(measured, groups, differences)
        ]

    def _sums(self, measured: Sequence[Measured]) -> tuple[Array, Array]:
        """(characteristic, sum, cluster, period), about an origin that keeps the digits of the squares."""
        sums = np.empty((len(measured), 5, self.counted.size))
        for own, one in zip(sums, measured):
            own[0], own[1], own[2], own[3], own[4] = one.people, one.missing, one.weight, one.mean, one.scatter
        weight, mean = sums[:, 2], sums[:, 3]
        origin = np.nan_to_num((weight * mean).sum(axis=1) / weight.sum(axis=1))
        mean -= origin[:, None]
        sums[:, 4] += weight * mean**2
        mean *= weight
        return sums.reshape(len(measured), 5, *self.counted.shape), origin

    def _differences(self, sums: Array, arms: Array, origin: Array) -> tuple[list[float], list[float]]:
        """As the unadjusted h-iATE would compare them, and that over the spread within a period and arm."""
        weights = arms * 1.0
        if self.chance is not None:
            weights /= np.where(self.kept, np.where(self.treated, self.chance, 1 - self.chance), 1)
        weight, first, second = np.einsum("ksij,aij->sakj", sums, weights)
        has_both = (weight > 0).all(axis=0)
        share = np.einsum("kij,ij->kj", sums[:, 0], self.kept * 1.0) * has_both
        share /= share.sum(axis=1, keepdims=True)
        weight = np.where(has_both, weight, 1)
        mean = first / weight
        difference = ((mean[1] - mean[0]) * share).sum(axis=1)
        variance = ((second / weight - mean**2) * share).sum(axis=(0, 2)) / 2
        # A spread that is only rounding is none.
        varies = variance > 1e-12 * (second / weight * share).sum(axis=(0, 2)) + 1e-24 * origin**2
        return difference.tolist(), np.where(varies, difference / np.sqrt(variance), np.nan).tolist()


def averaged(imputations: Sequence[list[Characteristic]]) -> tuple[list[Characteristic], list[str]]:
    """Each statistic's mean over the imputations; and the names left out, since their levels differ between them."""
    if len(imputations) == 1:
        return imputations[0], []
    keyed = [{(one.name, one.level): one for one in found} for found in imputations]
    unlike = dict.fromkeys(name for found in keyed for name, _ in found.keys() ^ keyed[0].keys())
    result = []
    for key in (key for key in keyed[0] if key[0] not in unlike):
        versions = [found[key] for found in keyed]
        difference, smd = np.mean([(one.difference, one.smd) for one in versions], axis=0).tolist()
        groups = np.mean([one.groups for one in versions], axis=0)
        result.append(replace(versions[0], groups=groups, difference=difference, smd=smd))
    return result, sorted(unlike)
