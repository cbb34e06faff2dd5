"""What each variable is regressed on, besides a mean for every period and arm."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lcrt_std import limits
from lcrt_std.common.arrays import Array
from lcrt_std.errors import LimitError, Notes
from lcrt_std.imputation.rows.formula_terms import FormulaTerms
from lcrt_std.imputation.rows.variables import ModelledColumn
from lcrt_std.imputation.rows.visits import Visits, group_means
from lcrt_std.imputation.sampler import terms


@dataclass(frozen=True)
class Standardization:
    """The same span, centred, on a scale that suits one prior for every coefficient.

    Indicators keep their unit. The others become uncorrelated with unit variance, so that the prior does not
    flatten a term such as year squared beside year.
    """

    centre: Array  # (column,)
    change: Array  # (column, column)

    @classmethod
    def of(cls, columns: Array) -> "Standardization":
        is_indicator = np.array([((column == 0) | (column == 1)).all() for column in columns.T], bool)
        varies = np.ptp(columns, axis=0) > 1e-13 * np.abs(columns).max(axis=0)
        centre, change = columns.mean(axis=0), np.diag(varies.astype(float))
        if len(others := np.flatnonzero(~is_indicator & varies)):
            centred = columns[:, others] - centre[others]
            gram = centred.T @ centred / len(centred)
            spread = np.sqrt(gram.diagonal())
            strengths, axes = np.linalg.eigh(gram / np.outer(spread, spread))
            weights = [1 / math.sqrt(strength) if strength > 1e-11 else 0.0 for strength in strengths]
            change[np.ix_(others, others)] = (axes * weights) @ axes.T / spread[:, None]
        return cls(centre, change)

    def __call__(self, columns: Array) -> Array:
        return (columns - self.centre) @ self.change


def _table(columns: Iterator[Array], rows: int, target: str) -> Array:
    found = []
    for column in columns:
        found.append(column)
        if len(found) * rows > limits.ARRAY_ENTRIES or len(found) > limits.MODEL_COLUMNS:
            raise _too_wide(target, len(found) - 1, rows)
    return np.array(found, float).reshape(len(found), rows).T


def _too_wide(target: str, columns: int, rows: int) -> LimitError:
    return LimitError(
        f"The imputation model of {target!r} has over {columns:,} columns for {rows:,} rows, the limit. Use fewer "
        "interactions, levels or auxiliary variables, or imputer='summaries'."
    )


def covariate_predictors(target: ModelledColumn, others: list[ModelledColumn], visits: Visits) -> Array:
    """(unit of `target`, column), standardized: the other covariates, the cell's size, and the time under treatment."""

    def by_unit(column: Array) -> Array:
        return column if target.units is None else group_means(column, target.units)

    def columns() -> Iterator[Array]:
        for other in others:
            for column in other.columns(other.scores):
                yield column if other.level == target.level else by_unit(other.by_row(column))
                if visits.person is not None and target.level == other.level == "row":
                    yield group_means(column, visits.person)[visits.person]
        yield from map(by_unit, [visits.log_size, *visits.endings, *visits.strata])
        if target.level != "row":
            yield by_unit(visits.arm)

    table = _table(columns(), len(target.values), target.name)
    return Standardization.of(table)(table)


class OutcomePredictors:
    """One fixed function of the covariates' values, so that candidates for a missing one can be compared."""

    def __init__(
        self, name: str, visits: Visits, covariates: list[ModelledColumn], formula: FormulaTerms, notes: Notes
    ) -> None:
        self.name, self.visits, self.covariates, self.formula = name, visits, covariates, formula
        self.periods, self._everyone = int(visits.period.max()) + 1, np.arange(len(visits.row))
        self._times = terms.of_exposure(visits.exposure)
        plain, treated = self._unscaled(self._everyone, {}, visits.arm)
        self.kept = np.ptp(plain, axis=0) > 0
        self.scaling = Standardization.of(plain[:, self.kept]), Standardization.of(treated)
        self.over_time = self._has_room(over_time=True, treated=treated.shape[1])
        if not self.over_time:
            if not self._has_room(over_time=False, treated=treated.shape[1]):
                raise _too_wide(name, 2 * int(self.kept.sum()), len(plain))
            notes.warn(
                f"The imputation model of {name!r} is too large to let the covariates' effects change over time."
            )
        self.prior_sd = self._prior_sd(self.over_time, treated.shape[1])

    def _prior_sd(self, over_time: bool, treated: int) -> Array:
        modifiers = terms.modifiers(np.zeros(1), np.zeros(1), self.periods, over_time)
        return terms.prior_sd(int(self.kept.sum()), treated, len(modifiers))

    def _has_room(self, over_time: bool, treated: int) -> bool:
        # Every covariate enters by arm too, so twice the usual limit holds a formula that was within it.
        count = len(self._prior_sd(over_time, treated))
        allowance = 1 if over_time else 2
        return (
            count <= allowance * limits.MODEL_COLUMNS
            and count * len(self._everyone) <= allowance * limits.ARRAY_ENTRIES
        )

    def of_all(self) -> Array:
        """(row, column) at the present imputations."""
        self.formula.refresh()
        return self.at(self._everyone)

    def unscaled(self) -> Array:
        """The covariates as they are, for a forest."""
        return self._unscaled(self._everyone, {}, self.visits.arm)[0][:, self.kept]

    def at(self, rows: Array, values: Mapping[str, Array] | None = None, under_control: bool = False) -> Array:
        """(row, column). `rows` must be whole people, and may repeat. `values` replaces some variables, by row."""
        arm = np.zeros(len(rows)) if under_control else self.visits.arm[rows]
        plain, treated = self._unscaled(rows, values or {}, arm)
        plain, treated = self.scaling[0](plain[:, self.kept]), self.scaling[1](treated)
        modifiers = terms.modifiers(arm, self.visits.period[rows], self.periods, self.over_time)
        return np.hstack([plain, treated, *(plain * modifier[:, None] for modifier in modifiers)])

    def _unscaled(self, rows: Array, replaced: Mapping[str, Array], arm: Array) -> tuple[Array, Array]:
        """The columns without the treatment, and those with it."""
        visits = self.visits
        values = {one.name: one.by_row(one.values)[rows] for one in self.covariates} | dict(replaced)
        blocks = self.formula.blocks(rows, values, arm)

        def products(with_treatment: bool) -> Iterator[Array]:
            for term in self.formula.terms[with_treatment]:
                yield from (reduce(operator.mul, parts) for parts in itertools.product(*(blocks[v] for v in term)))

        def plain() -> Iterator[Array]:
            for covariate in self.covariates:
                for column in covariate.columns(values[covariate.name]):
                    yield column
                    if visits.person is not None and covariate.level == "row":
                        person = np.cumsum(np.append(False, (np.diff(visits.person[rows]) != 0) | (np.diff(rows) <= 0)))
                        yield group_means(column, person)[person]
            yield from (column[rows] for column in (visits.log_size, *visits.endings, *visits.strata))
            yield from products(with_treatment=False)

        # The estimands differ only through sizes, so the effect must be free to follow them.
        of_cell = (column[rows] * arm for column in (visits.log_size, *self._times))
        treated = itertools.chain(of_cell, products(with_treatment=True))
        return _table(plain(), len(rows), self.name), _table(treated, len(rows), self.name)
