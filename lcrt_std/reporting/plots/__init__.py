"""Pictures of a result. matplotlib is imported when the first one is drawn."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, get_args

from lcrt_std.errors import OptionError, suggestion
from lcrt_std.results.findings import Findings
from lcrt_std.spec import require_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PlotKind = Literal[
    "design",
    "forest",
    "periods",
    "exposure",
    "subgroups",
    "influence",
    "attendance",
    "imputed",
    "chains",
    "tipping_point",
]
KINDS: tuple[PlotKind, ...] = get_args(PlotKind)


def plot(found: Findings, kind: str, **options: Any) -> "Figure":
    """One of `KINDS`, as a figure that pyplot does not know of. docs/reports.md lists each one's options."""
    require_choice("kind", kind, KINDS)
    from lcrt_std.reporting.plots import canvas, design, effects, imputation, influence, subgroups, tipping

    painters: dict[str, Callable[..., Figure]] = {
        "design": design.grid,
        "forest": effects.forest,
        "periods": effects.periods,
        "exposure": effects.exposure,
        "subgroups": subgroups.of_subgroups,
        "influence": influence.influence,
        "attendance": design.attendance,
        "imputed": imputation.imputed_values,
        "chains": imputation.chains,
        "tipping_point": tipping.tipping_point,
    }
    known = list(inspect.signature(painters[kind]).parameters)[1:]
    for option in options:
        if option not in known:
            takes = ", ".join(known) or "none"
            raise OptionError(f"The {kind} plot has no option {option!r}; it takes {takes}.{suggestion(option, known)}")
    with canvas.style():
        return canvas.finished(painters[kind](found, **options))
