"""What kind of trial the cells show, and whether it identifies an effect."""

import shlex
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array, ratio
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import DesignError, Notes, label, listing, plural
from lcrt_std.sources.engines.backends import quoted
from lcrt_std.spec import Spec

FEW_CLUSTERS = 5
# In standard deviations.
UNLIKELY = 4
# A chi-square that is enough if the chances fit far better when read as those of each cell's own arm.
SUSPECT_MISFIT = 9


def check_identified(cells: Cells, eligible: Array, spec: Spec, notes: Notes) -> None:
    """`eligible` marks the periods with both arms in each replicate, and last in the whole trial."""
    if cells.chance is not None:
        _check_chances(cells, cells.chance, spec, notes)
    if not eligible[-1].any():
        arms = np.unique(cells.treated[cells.counted])
        seen = f"is {int(arms[0])} everywhere" if len(arms) == 1 else "is the same for all clusters in each period"
        aside = " once implementation cells are set aside" if cells.implementation.any() else ""
        raise DesignError(
            f"No period holds both arms{aside}: {spec.treatment!r} {seen}, so treatment cannot be told from "
            "time. Check treatment=, period= and any filter."
        )
    if len(alone := np.flatnonzero(~eligible[:-1].any(axis=1))):
        arms = cells.compared & eligible[-1]
        only_treated = (arms & cells.treated).any(axis=1).sum() == 1
        raise DesignError(
            f"Cluster {label(cells.clusters[int(alone[0])])} is the only one in its arm"
            f"{' (treated)' if only_treated and len(alone) == 1 else ''} in every period with both arms, so "
            "the jackknife cannot leave it out. Each arm needs at least two clusters."
        )
    if cells.shape[0] < FEW_CLUSTERS:
        notes.warn(f"Only {cells.shape[0]} clusters: standard errors and intervals are unreliable under 5.")
    idle = ~(cells.compared & eligible[-1]).any(axis=1)
    if idle.any():
        notes.remark(
            f"Cluster(s) {listing(cells.clusters.filter(idle).to_list())} have no cell in a kept period. They "
            "inform the working model and count in the degrees of freedom."
        )


def _check_chances(cells: Cells, chance: Array, spec: Spec, notes: Notes) -> None:
    option = f"strata={spec.strata!r}" if spec.strata else f"probability={spec.probability!r}"
    mixed: Any = (cells.counted & cells.treated).any(axis=0) & (cells.counted & ~cells.treated).any(axis=0)
    if mixed.any() and not cells.both_arms.any():
        raise DesignError(
            f"By {option}, no period holds both arms among the clusters that could have been in either. Check that "
            "column: a stratum needs clusters of more than one sequence."
        )
    if (certain := cells.counted & ~cells.compared & mixed).any():
        lost = cells.periods.filter(mixed & ~cells.both_arms).to_list()
        notes.warn(
            f"By {option}, {plural(int(certain.sum()), 'cell')} in periods with both arms had a chance of treatment of "
            f"0 or 1, in cluster(s) {listing(cells.clusters.filter(certain.any(axis=1)).to_list())}. They are left "
            f"out of the estimands{f', as are period(s) {listing(lost)},' if lost else ''} and stay in the working "
            "model's fit."
        )
    # Both the treated count and its trend in the chance should be as the chances expect.
    surprise, variance = (cells.treated - chance) * cells.compared, chance * (1 - chance) * cells.compared
    centred = chance - ratio((chance * cells.compared).sum(axis=0), cells.compared.sum(axis=0))
    scores = [ratio((x * surprise).sum(axis=0), np.sqrt((x**2 * variance).sum(axis=0))) for x in (1, centred.round(9))]
    unlikely = np.abs(scores).max(axis=0) > UNLIKELY
    if spec.probability:
        stated, other = _misfit(cells, chance), _misfit(cells, np.where(cells.treated, chance, 1 - chance))
        unlikely |= (stated > SUSPECT_MISFIT) & (other < stated / 10)
    if unlikely.any():
        notes.warn(
            f"The arms in period(s) {listing(cells.periods.filter(unlikely).to_list())} are very unlikely under "
            f"{option}. It should be the chance of being treated in that period, whichever arm the cell is in."
        )


def _misfit(cells: Cells, chance: Array) -> Array:
    """(period,): the chi-square of the numbers treated among the cells of each chance."""
    period = np.nonzero(cells.compared)[1]
    groups, group = np.unique([period, chance[cells.compared].round(6)], axis=1, return_inverse=True)
    count, treated, share = np.bincount(group), np.bincount(group, cells.treated[cells.compared]), groups[1]
    squares = ratio((treated - count * share) ** 2, count * share * (1 - share))
    return np.bincount(groups[0].astype(int), squares, cells.shape[1])


def classify(cells: Cells, spec: Spec, notes: Notes) -> str:
    """The design's name. Patterns that often mean a miscoded treatment are noted too."""
    observed = cells.present | cells.implementation
    seen = observed[:, observed.any(axis=0)]
    treated = (cells.treated | cells.implementation)[:, observed.any(axis=0)]
    control = seen & ~treated
    if seen.shape[1] == 1:
        return "parallel, single period"
    mixed: Any = treated.any(axis=0) & control.any(axis=0)
    both = treated.any(axis=1) & control.any(axis=1)
    reverts: Any = (np.maximum.accumulate(treated, axis=1) & control).any(axis=1)
    baseline: Any = ~treated.any(axis=0)
    keeps_arm = not (treated.any(axis=1) & control[:, ~baseline].any(axis=1)).any()
    if not both.any():
        name = "parallel, no baseline"
        notes.remark(_no_baseline(cells, spec))
    elif not cells.order_known:
        name = "parallel with baseline" if keeps_arm else "clusters change arm, period order unknown"
        notes.remark("The order of the periods is not known; give period_order= to have the design named.")
    elif not reverts.any():
        name = "parallel with baseline" if keeps_arm else "stepped wedge"
        if not keeps_arm and mixed[0]:
            notes.remark("Some clusters are already treated in the first period; there is no common baseline.")
    elif not (np.maximum.accumulate(control, axis=1) & treated).any():
        name = "reverse stepped wedge (treatment is withdrawn)"
        notes.warn("Clusters only ever switch from treatment to control. Check that treatment is coded 1.")
    elif reverts.sum() * 3 < both.sum() or (baseline[0] and not control[:, -1].any() and not reverts.all()):
        name = "stepped wedge with reversals"
        notes.warn(
            f"Treatment reverts to control in cluster(s) {listing(cells.clusters.filter(reverts).to_list())} "
            "of an otherwise stepped design. It is analysed as recorded; check that it is as randomized."
        )
    else:
        name = "crossover"
    return name if observed.all() else f"incomplete {name}"


def _no_baseline(cells: Cells, spec: Spec) -> str:
    def sql(value: object) -> str:
        return label(value) if isinstance(value, int | float) else "'" + label(value).replace("'", "''") + "'"

    arm, period = (name if name.isidentifier() else quoted(name) for name in (spec.treatment, str(spec.period)))
    name = "treated" if spec.treatment == "trt" else "trt"
    derived = (
        f"{name}={arm} = {sql(1 if spec.treated is None else spec.treated)} AND {period} <> {sql(cells.periods[0])}"
    )
    return (
        f"No cluster changes arm, so the first period counts as treated. If {label(cells.periods[0])} is a baseline, "
        f"treatment must be 0 there: --derive {shlex.quote(derived)} --treatment {name}."
    )
