"""Shifting imputed outcomes so that they stay values of their kind."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.errors import OptionError
from lcrt_std.imputation.imputations import Filled, Imputations

LARGEST_LOG_RATIO = 20


def shifted(imputations: Imputations, treated: float, control: float) -> Imputations:
    """With the imputed outcomes moved by arm, as `ImputedData.shift` describes."""
    record, original, cells = imputations.record, imputations.original, imputations.cells
    filled = imputations.filled[record.outcome]
    deltas = np.where(cells % 2, treated, control)
    # The same random numbers for every shift, so that a larger shift never gives a smaller value.
    chances = np.random.default_rng([record.seed, 1]).random((record.m, len(deltas)))[:, imputations.ranks]
    kind = record.variables[record.outcome][0]
    values = _moved(filled.values, kind, record.outcome_labels, deltas, cells, chances)
    if kind != "binary" and original[record.outcome].drop_nulls().cast(pl.Float64).is_in([0.0, 1.0]).all():
        said = (
            f"{record.outcome!r} is always 0 or 1, but was not imputed with family='binomial', so the shift does not "
            "act on its odds and leaves other values. Impute with family='binomial' for a shift in the log odds."
        )
        record = replace(record, warnings=[*record.warnings, said])
    return replace(
        imputations,
        original=original.with_columns(original[record.outcome].cast(values.dtype)),
        filled=imputations.filled | {record.outcome: Filled(filled.rows, values)},
        record=replace(record, delta=(treated, control)),
    )


def _moved(values: pl.Series, kind: str, labels: list[Any], deltas: Array, cells: Array, chances: Array) -> pl.Series:
    """`chances` is (imputation, row), uniform; `deltas` and `cells` have an entry for each row."""
    if kind == "binary":
        spelled = pl.Series(values.name, labels).cast(values.dtype)
        events = (values == spelled.slice(1)).to_numpy().reshape(chances.shape)
        return spelled.gather(_tilted(events, deltas, cells, chances).ravel().astype(np.int64))
    numbers = values.cast(pl.Float64).to_numpy().reshape(chances.shape)
    if kind != "count":
        return pl.Series(values.name, (numbers + deltas).ravel())
    if deltas.max() > LARGEST_LOG_RATIO:
        raise OptionError(f"A count's shift is a log rate ratio, and {deltas.max():g} is too large; try 0.5.")
    scaled = numbers * np.exp(deltas)
    if not np.array_equal(numbers, numbers.round()):
        return pl.Series(values.name, scaled.ravel())
    # Rounding up with the chance of the remainder keeps the mean.
    counts = pl.Series(values.name, np.floor(scaled + chances).ravel())
    return counts.cast(pl.Int64) if values.dtype.is_integer() else counts


def _tilted(events: Array, deltas: Array, cells: Array, chances: Array) -> Array:
    """Switch values at random, until the odds of an imputed event in each period and arm move by exp(delta)."""
    from scipy.special import expit, logit

    # Half an event keeps the odds finite where every imputation agrees.
    share = ((np.bincount(cells, events.sum(axis=0)) + 0.5) / (np.bincount(cells) * len(events) + 1))[cells]
    target = expit(logit(share) + deltas)
    raised = (deltas > 0) & (chances < (target - share) / (1 - share))
    lowered = (deltas < 0) & (chances < (share - target) / share)
    return (events | raised) & ~lowered
