"""The trial's sequences, named for a reader. Unlike a randomization test, a table can say that one is unknown."""

from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import label

UNKNOWN = "unknown"


@dataclass(frozen=True)
class Sequences:
    """`unsure` marks the clusters whose sequence is hidden by absent cells."""

    names: list[str]
    of_cluster: Array  # (cluster,): a position in `names`
    unsure: Array  # (cluster,)


def named_sequences(cells: Cells, design_name: str) -> Sequences:
    """As `sequence=` names them; or by arm, by the first treated period, or by the pattern of conditions."""
    started, seen = cells.treated | cells.implementation, cells.present | cells.implementation
    control, periods = seen & ~started, cells.shape[1]
    ever = started.any(axis=1)
    start = np.where(ever, started.argmax(axis=1), periods)
    unsure: Any
    if cells.allocation.sequence is not None:
        names, unsure = list(map(label, cells.allocation.sequence)), np.zeros(len(start), bool)
    elif "parallel" in design_name:
        unsure = ~ever & ~control[:, started.any(axis=0)].any(axis=1)
        names = np.where(ever, "treated", np.where(unsure, UNKNOWN, "control")).tolist()
    elif design_name.endswith("stepped wedge"):
        held = np.flatnonzero(seen.any(axis=0))
        # The period before the switch, or the last one. If nobody is treated in it, it is a baseline for everyone.
        before = held[(held.searchsorted(start) - 1).clip(0)]
        unsure = ~seen[np.arange(len(start)), before] & ~(ever & (before < start.min()))
        titles = [*(f"from {_period_name(period)}" for period in cells.periods), "never treated"]
        names = [UNKNOWN if at == periods and hidden else titles[at] for at, hidden in zip(start, unsure)]
    else:
        letters = np.where(cells.implementation, "I", np.where(started, "T", np.where(seen, "C", "?")))
        names, unsure = list(map("".join, letters.tolist())), ~seen[:, seen.any(axis=0)].all(axis=1)
    # By their first treated period, so that a stepped wedge reads as one.
    order = dict.fromkeys(name for _, _, name in sorted(zip(start.tolist(), (n == UNKNOWN for n in names), names)))
    position = {name: at for at, name in enumerate(order)}
    return Sequences(list(order), np.array([position[name] for name in names]), unsure)


def _period_name(period: object) -> str:
    return label(period.date() if isinstance(period, datetime) and period.time() == time() else period)
