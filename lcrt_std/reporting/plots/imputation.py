"""Checks of an imputation: its values beside those observed, and its chains."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lcrt_std.errors import OptionError
from lcrt_std.reporting import wording
from lcrt_std.reporting.plots import canvas
from lcrt_std.results.findings import Findings

MARKS = {"observed": (canvas.GREY, "s", -0.12), "imputed": (canvas.VERMILION, "o", 0.12)}
MOST_CHAINS = 12


def _lacking(kind: str) -> OptionError:
    return OptionError(
        f"The {kind} plot needs a fit to the result of lcrt_std.impute in which something was imputed. For "
        "imputations saved in format 1, impute again."
    )


def imputed_values(found: Findings) -> Figure:
    model = found._imputation_model
    if model is None or model.profile is None:
        raise _lacking("imputed")
    (outcome, kind), periods = next(iter(model.variables.items())), model.profile["period"].unique(maintain_order=True)
    figure, panels = canvas.panels(2, 2 if len(periods) <= 12 else 1, 2.6, sharex=True, sharey=True)
    for axes, arm in zip(panels, (False, True)):
        for values, (colour, marker, offset) in MARKS.items():
            rows = model.profile.filter(treated=arm, values=values)
            x = np.array([periods.index_of(period) for period in rows["period"]], float) + offset
            if kind != "binary":
                axes.vlines(x, rows["mean"] - rows["sd"], rows["mean"] + rows["sd"], color=colour, linewidth=1.2)
            axes.plot(x, rows["mean"], ls="", marker=marker, color=colour, ms=5)
        axes.set_title(wording.ARMS[arm].capitalize())
        axes.grid(axis="y")
        canvas.period_axis(axes, periods.to_list(), 3.4 if len(periods) <= 12 else 7.0)
    name = canvas.short_labels([outcome])[0]
    figure.supxlabel("Period", size=9)
    figure.supylabel(f"Share with {name}" if kind == "binary" else f"{name}: mean ± 1 SD", size=9)
    canvas.legend(figure, [Line2D([], [], ls="", color=c, marker=m, label=k) for k, (c, m, _) in MARKS.items()])
    return figure


def chains(found: Findings) -> Figure:
    model = found._imputation_model
    if model is None or model.trace is None or model.trace.is_empty():
        raise _lacking("chains")
    traced = model.trace.partition_by("variable", "quantity")
    # With many incomplete variables, each one's first quantity comes before anyone's second.
    order = model.trace.select("variable", "quantity").unique(maintain_order=True)
    shown = order.select(pl.int_range(pl.len()).over("variable").rank("ordinal") <= MOST_CHAINS).to_series()
    traced = [part for part, is_shown in zip(traced, shown) if is_shown]
    figure, panels = canvas.panels(len(traced), 2, 1.25, sharex=True)
    for axes, part in zip(panels, traced):
        for chain in part.partition_by("chain"):
            axes.plot(chain["sweep"], chain["value"], color=canvas.BLUE, linewidth=0.8)
        axes.set_title(f"{canvas.short_labels([part['variable'][0]], 24)[0]}: {part['quantity'][0]}")
        axes.locator_params(axis="x", integer=True)
    rest = "" if shown.all() else f" ({len(traced)} of {len(shown)} quantities)"
    figure.supxlabel(f"Sweep after the burn-in{rest}", size=9)
    return figure
