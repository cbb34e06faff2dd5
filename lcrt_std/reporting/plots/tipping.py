"""How the estimates change as imputed outcomes are shifted."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lcrt_std.common.arrays import Array
from lcrt_std.errors import OptionError, listing
from lcrt_std.reporting import wording
from lcrt_std.reporting.plots import canvas
from lcrt_std.reporting.plots.effects import chosen
from lcrt_std.results.findings import Findings
from lcrt_std.spec import require_choice

DELTAS = {"delta_treated": "treated", "delta_control": "control"}
COLUMNS = [*DELTAS, "estimand", "estimator", "estimate", "lower", "upper", "significant"]


def tipping_point(
    found: Findings, table: Any = None, estimand: str | None = None, estimator: str | None = None
) -> Figure:
    """A curve if one shift varies, or both vary together; a map if they vary apart. Ratios come as logs."""
    if not isinstance(table, pl.DataFrame) or table.is_empty():
        raise OptionError("The tipping_point plot needs table=, the rows that lcrt_std.tipping_point returns.")
    if missing := [name for name in COLUMNS if name not in table.columns]:
        raise OptionError(f"table= lacks the column(s) {listing(missing, 8)}. Pass what tipping_point returns.")
    _check_scale(found, table)
    # Significant one way and then the other is a change of conclusion too.
    table = table.with_columns(verdict=pl.col("estimate").sign() * pl.col("significant").fill_null(False).cast(pl.Int8))
    estimators = table["estimator"].unique(maintain_order=True).to_list()
    estimator = estimator or ("adjusted" if "adjusted" in estimators else estimators[0])
    require_choice("estimator", estimator, estimators)
    table = table.filter(estimator=estimator).with_columns(pl.col(*DELTAS).cast(pl.Float64))
    estimands = chosen("estimand", estimand, table["estimand"].unique(maintain_order=True).to_list())
    table = table.filter(pl.col("estimand").is_in(estimands))
    if table.select(*DELTAS, "estimand").is_duplicated().any():
        raise OptionError("table= holds an estimand twice at the same shifts. Pass one tipping_point table.")
    varying = [name for name in DELTAS if table[name].n_unique() > 1]
    if len(varying) == 2 and not table["delta_treated"].equals(table["delta_control"]):
        return _maps(found, table, estimands, estimator)
    return _curves(found, table, estimands, estimator, varying or ["delta_treated"])


def _check_scale(found: Findings, table: pl.DataFrame) -> None:
    """The table does not name its scale, but its arm means show whether it holds differences."""
    if not {"mu1", "mu0"} <= set(table.columns):
        return
    estimate, treated, control = table.select("estimate", "mu1", "mu0").drop_nulls().to_numpy().T
    differences = np.all(np.abs(estimate - (treated - control)) <= 1e-9 * (np.abs(treated) + np.abs(control)))
    if estimate.any() and differences == wording.is_ratio(found):
        raise OptionError(
            f"table= is not on this result's scale, {found.spec.scale!r}. Give fit and tipping_point the same scale=."
        )


def _shift_label(found: Findings) -> str:
    family = found.spec.distribution
    if family.is_linear:
        return "Shift of imputed outcomes"
    return f"Shift of imputed outcomes' {'log odds' if family.is_binary else 'log mean'}"


def _curves(found: Findings, table: pl.DataFrame, estimands: list[str], estimator: str, varying: list[str]) -> Figure:
    figure, panels = canvas.panels(len(estimands), 2, 3 if len(estimands) == 1 else 2.1, sharex=True, sharey=True)
    for axes, name in zip(panels, estimands):
        rows = table.filter(estimand=name).sort(varying[0])
        delta, significant = rows[varying[0]].to_numpy(), rows["verdict"].to_numpy() != 0
        values = rows.select("estimate", "lower", "upper").to_numpy().T
        estimate, lower, upper = np.exp(values) if wording.is_ratio(found) else values
        canvas.effect_axis(axes, "y", found)
        axes.fill_between(delta, lower, upper, color=canvas.BLUE, alpha=0.18, linewidth=0)
        if len(delta) == 1:
            axes.vlines(delta, lower, upper, color=canvas.BLUE, alpha=0.18, linewidth=12)
        axes.plot(delta, estimate, color=canvas.BLUE, linewidth=1.2)
        for which, fill in ((significant, canvas.BLUE), (~significant, "white")):
            axes.plot(delta[which], estimate[which], "o", color=canvas.BLUE, mfc=fill, ms=5 if len(delta) < 30 else 3)
        changes = np.flatnonzero(np.diff(rows["verdict"].to_numpy()))
        for at in changes:
            axes.axvspan(delta[at], delta[at + 1], color=canvas.ORANGE, alpha=0.3, linewidth=0, zorder=0)
        steps = " and ".join(f"{delta[at]:.3g} to {delta[at + 1]:.3g}" for at in changes[:2])
        axes.set_title(wording.name(name))
        axes.set_title(f"tips at {steps}" if steps else "does not tip here", loc="right", size=8, weight="normal")
    arms = "both arms" if len(varying) == 2 else f"the {DELTAS[varying[0]]} arm"
    held = "".join(f" ({arm}: {table[name][0]:g})" for name, arm in DELTAS.items() if name not in varying)
    figure.supxlabel(f"{_shift_label(found)} in {arms}{held}", size=9)
    figure.supylabel(f"{canvas.effect_label(found)}, {estimator}", size=9)
    keys = [
        Line2D([], [], color=canvas.BLUE, marker="o", label="significant"),
        Line2D([], [], color=canvas.BLUE, marker="o", mfc="white", label="not significant"),
        Patch(color=canvas.BLUE, alpha=0.18, linewidth=0, label="confidence interval"),
        Patch(color=canvas.ORANGE, alpha=0.3, linewidth=0, label="the conclusion changes"),
    ]
    canvas.legend(figure, keys)
    return figure


def _maps(found: Findings, table: pl.DataFrame, estimands: list[str], estimator: str) -> Figure:
    figure, panels = canvas.panels(len(estimands), 2, 4 if len(estimands) == 1 else 2.7, sharex=True, sharey=True)
    reach = float(np.nanmax(np.abs(table["estimate"].to_numpy()))) or 1.0
    ratio = wording.is_ratio(found)
    # Without the map's dark ends, on which a dark mark would be lost.
    shades = colors.ListedColormap(colormaps["PuOr"](np.linspace(0.2, 0.8, 255)))
    norm = colors.LogNorm(np.exp(-reach), np.exp(reach)) if ratio else colors.Normalize(-reach, reach)
    xs, ys = (np.unique(table[name].to_numpy()) for name in DELTAS)
    for axes, name in zip(panels, estimands):
        rows = table.filter(estimand=name)
        at = (
            np.searchsorted(ys, rows["delta_control"].to_numpy()),
            np.searchsorted(xs, rows["delta_treated"].to_numpy()),
        )
        estimate, verdict = np.full((2, len(ys), len(xs)), np.nan)
        estimate[at], verdict[at] = rows["estimate"].to_numpy(), rows["verdict"].to_numpy()
        mesh = axes.pcolormesh(_edges(xs), _edges(ys), np.exp(estimate) if ratio else estimate, cmap=shades, norm=norm)
        _mark_significance(axes, xs, ys, verdict)
        axes.set_title(wording.name(name))
    bar = figure.colorbar(mesh, ax=panels, aspect=35, label=f"{canvas.effect_label(found)}, {estimator}")
    if ratio:
        canvas.plain_log_ticks(bar.ax.yaxis)
    figure.supxlabel(f"{_shift_label(found)} in the treated arm", size=9)
    figure.supylabel("Shift in the control arm", size=9)
    keys = [
        Line2D([], [], ls="", color=canvas.INK, marker="o", ms=4, label="significant"),
        Line2D([], [], ls="", color=canvas.INK, marker="o", ms=4, mfc="white", label="not significant"),
        Line2D([], [], color=canvas.INK, label="the conclusion changes"),
    ]
    canvas.legend(figure, keys)
    return figure


def _edges(centres: Array) -> Array:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _mark_significance(axes: Axes, xs: Array, ys: Array, verdict: Array) -> None:
    size = 4 if max(len(xs), len(ys)) <= 15 else 2
    for value, fill in ((1, canvas.INK), (0, "white")):
        row, column = np.nonzero(np.abs(verdict) == value)
        axes.plot(xs[column], ys[row], "o", color=canvas.INK, mfc=fill, ms=size, mew=0.6)
    x_edges, y_edges = _edges(xs), _edges(ys)
    row, column = np.nonzero(np.abs(np.diff(verdict, axis=1)) > 0)
    axes.vlines(x_edges[column + 1], y_edges[row], y_edges[row + 1], color=canvas.INK)
    row, column = np.nonzero(np.abs(np.diff(verdict, axis=0)) > 0)
    axes.hlines(y_edges[row + 1], x_edges[column], x_edges[column + 1], color=canvas.INK)
    for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys)):
        axis.set_major_locator(ticker.FixedLocator(list(values), nbins=7))
