"""Imputations as sums: for each cluster's people, the cross-products that each completed data set would have."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cohort import Attendance
from lcrt_std.engine.moments import Moments
from lcrt_std.engine.plan import FeatureSet, Measure
from lcrt_std.engine.variables import Schema
from lcrt_std.formula.syntax import Name
from lcrt_std.formula.terms import parse_formula
from lcrt_std.imputation.record import Record, describe
from lcrt_std.sources.values.coding import Coding


@dataclass(frozen=True)
class Cohort:
    """What every completed data set shares. The tables are as in `Moments`, and `place` as in `Patterns`."""

    measures: list[Measure]
    crossed: list[list[str]]
    averaged: list[list[str]]
    outcome_centre: float
    cells: pl.DataFrame
    unused: pl.DataFrame
    place: Array  # (period, width)
    schema: Schema
    codings: dict[str, Coding]

    @property
    def features(self) -> FeatureSet:
        crossed, averaged = (tuple(map(tuple, interactions)) for interactions in (self.crossed, self.averaged))
        return FeatureSet(tuple(self.measures), crossed, averaged, self.outcome_centre)

    @property
    def arm(self) -> Array:
        """(cell,)"""
        return self.cells["state"].to_numpy().astype(np.int64) % 2

    def products(self, cell: Array, gram: Array) -> Array:
        """(cell, width, width), from the groups' `gram`. `cell` is (group, period), and -1 for a visit left out."""
        products = np.zeros((len(self.cells), self.place.shape[1], self.place.shape[1]))
        for cells, place in zip(cell.T, self.place):
            np.add.at(products, cells[cells >= 0], gram[:, place[:, None], place][cells >= 0])
        return products

    def moments(self, cell: Array, gram: Array) -> Moments:
        products = self.products(cell, gram)
        cells = self.cells.with_columns(rows=pl.Series(products[:, 0, 0].round().astype(np.int64)))
        return Moments(self.features, cells, products, None, self.unused)


@dataclass(frozen=True, eq=False)
class ImputedSums:
    """A group is the people of one cluster who are due at the same visits.

    Each person's vector is the U of `Patterns`, completed, and then for each period 1 if its outcome was imputed.
    """

    record: Record
    trace: pl.DataFrame
    cohort: Cohort
    attendance: Attendance
    cell: Array  # (group, period): the visit's row in the cohort's cells, or -1
    shared: Array  # (group, entry, entry): the cross-products that involve no outcome
    outcomes: Array  # (imputation, group, period, entry): those of each period's outcome

    def gram(self, number: int) -> Array:
        """(group, entry, entry) of imputation `number`, from 1, with any shift."""
        gram, outcome = self.shared.copy(), self.cohort.place[:, -1]
        gram[:, outcome], gram[:, :, outcome] = self.outcomes[number - 1], self.outcomes[number - 1].mT
        if any(self.record.delta):
            change = np.tile(np.eye(gram.shape[1]), (len(gram), 1, 1))
            change[:, outcome, self._flag] = np.where(self.cohort.arm[self.cell], *self.record.delta)
            gram = change @ gram @ change.mT
        return gram

    @property
    def _flag(self) -> Array:
        return self.cohort.place[:, -1] + len(self.cohort.place)

    @property
    def counts(self) -> dict[str, int]:
        count = round(self.shared[:, 0, self._flag].sum())
        return {self.record.outcome: count} if count else {}

    @property
    def rows(self) -> int:
        return round(self.shared[:, 0, 0] @ (self.cell >= 0).sum(axis=1))

    def shifted(self, treated: float, control: float) -> "ImputedSums":
        record = replace(self.record, delta=(treated, control))
        if not isinstance(parse_formula(record.formula).response, Name):
            said = f"The shift is in the units of {record.outcome}. The other imputers shift the column itself."
            record = replace(record, warnings=[*record.warnings, said])
        return replace(self, record=record)

    def described(self) -> Array:
        """The imputed outcomes by period and arm, as `describe` gives them."""
        record, outcome, centre, is_due = (
            self.record,
            self.cohort.place[:, -1],
            self.cohort.outcome_centre,
            self.cell >= 0,
        )
        gram = sum(map(self.gram, range(2, record.m + 1)), self.gram(1)) / record.m
        cells = (2 * np.arange(len(outcome)) + self.cohort.arm[self.cell])[is_due]
        counts, sums = gram[:, 0, self._flag][is_due], gram[:, outcome, self._flag][is_due]
        # The squares are of everyone, so those of the observed come off.
        count, mean, sd = np.array(record.observed).T
        observed = -count * (sd**2 + (mean - centre) ** 2)
        nothing = np.zeros(len(count))
        return describe(
            np.concatenate([cells, np.arange(len(count))]),
            len(outcome),
            np.concatenate([counts.round(), nothing]),
            np.concatenate([sums, nothing]),
            np.concatenate([gram[:, outcome, outcome][is_due], observed]),
            centre,
        )
