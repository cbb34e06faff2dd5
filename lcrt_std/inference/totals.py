"""Whether the outcomes of rows that stand for several people look like what `outcome_is=` says they are."""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import Notes
from lcrt_std.formula.implied import offset_gives_no_rate, time_is_offset
from lcrt_std.formula.terms import Formula
from lcrt_std.spec import Spec

# A total grows in proportion to the people in its row, or to their square root if its mean is near zero.
# A mean does not grow. These are the powers that tell them apart, with room for informative sizes.
MEANS_GROW_UNDER, TOTALS_GROW_OVER = 0.5, 0.75
# How many standard errors a power must lie beyond its bound.
MARGIN = 2.0
NOT_RATES = (
    "The effects are on mean counts per person, not on rates: the offset enters only the working model. For rates, "
    "name the column of time at risk with person_time= (--person-time)."
)


def warn_of_wrong_totals(cells: Cells, formula: Formula, spec: Spec, notes: Notes) -> None:
    """A binomial outcome needs no guess: the scan refuses a proportion given as events, and events as a mean."""
    if spec.person_time:
        _warn_of_rates(cells, formula, spec, notes)
    if offset_gives_no_rate(formula, spec):
        notes.remark(NOT_RATES)
    response = formula.response
    if not spec.trials or spec.distribution.is_binary:
        return
    rows, people = cells.rows[cells.present], cells.people[cells.present]
    size, mean = people / rows, cells.outcome[cells.present]
    if size.max() == 1:
        return
    # Time and treatment move the outcome whatever its kind, so rows are compared within a period and arm.
    group = np.unique((2 * np.arange(cells.shape[1]) + cells.treated)[cells.present], return_inverse=True)[1]
    if spec.outcome_is == "mean":
        power, error = _growth(size, mean, group)
        if power - MARGIN * error > TOTALS_GROW_OVER:
            notes.warn(
                f"The outcome {response} grows in proportion to {spec.trials!r}, as a total would, but "
                "outcome_is='mean' multiplies it by that again. If it is a total, drop outcome_is=."
            )
    elif reason := _sign_of_means(size, mean * size, mean * people, group, spec):
        notes.warn(
            f"The outcome {response} {reason}, so it looks like a mean or a proportion, but with trials= it is "
            f"taken as a total and divided by {spec.trials!r}. If it is a mean, say outcome_is='mean' "
            "(--outcome-is mean)."
        )
    elif spec.distribution.is_linear:
        notes.remark(
            f"The outcome {response} is taken as the total of the {spec.trials!r} people in each row, which makes its "
            f"mean {np.average(mean, weights=people):.4g} for each person. If it is a mean already, say "
            "outcome_is='mean'."
        )


def _warn_of_rates(cells: Cells, formula: Formula, spec: Spec, notes: Notes) -> None:
    """The two ways in which time may be allowed for twice."""
    totals = cells.people * cells.outcome
    if spec.distribution.is_count and not spec.imputation and np.abs(totals - totals.round()).max() > 1e-4:
        notes.warn(
            f"The outcome {formula.response} is not a whole number. With person_time= it is divided by "
            f"{spec.person_time!r}, so if it is a rate already, give the count of events instead."
        )
    if len(formula.offsets) > time_is_offset(formula, spec):
        notes.warn(
            f"person_time= already allows for {spec.person_time!r}, and the formula's offset is added to that. If the "
            "offset is the log of the same time, drop it."
        )


def _sign_of_means(size: Array, of_row: Array, of_cell: Array, group: Array, spec: Spec) -> str | None:
    """For each cell: the people in its average row, the outcome of that row, and the outcome's total."""
    fractional = np.abs(of_cell - of_cell.round()).max() > 1e-6
    if fractional and of_row.min() > -1e-9 and of_row.max() < 1 + 1e-9:
        return "lies between 0 and 1"
    if fractional and spec.distribution.is_count:
        return "is not a whole number"
    power, error = _growth(size, of_row, group)
    return f"does not grow with {spec.trials!r}" if power + MARGIN * error < MEANS_GROW_UNDER else None


def _growth(size: Array, values: Array, group: Array) -> tuple[float, float]:
    """The power of `size` that the magnitude of `values` grows with inside each group, and its standard error.

    By a quasi-Poisson regression, since a regression of logs would have to leave out the zeros of rare events.
    """
    magnitude, x, freedom = np.abs(values), np.log(size), len(size) - group.max() - 2
    totals, power = np.bincount(group, magnitude)[group], 1.0
    for _ in range(30):
        shares = size**power / np.bincount(group, size**power)[group]
        centred = x - np.bincount(group, shares * x)[group]
        information = (totals * shares) @ centred**2
        if freedom < 6 or information <= 1e-4 * magnitude.sum():
            return 0.0, np.inf
        power = float(np.clip(power + np.clip(magnitude @ centred / information, -0.5, 0.5), -3, 3))
    scores = (magnitude - totals * shares) * centred
    return power, float(np.linalg.norm(scores) / information * np.sqrt(len(x) / freedom))
