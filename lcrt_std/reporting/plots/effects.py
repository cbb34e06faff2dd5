"""Estimates with their intervals: overall, period by period, and by exposure time."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lcrt_std.reporting import wording
from lcrt_std.reporting.plots import canvas
from lcrt_std.results import equalities
from lcrt_std.results.equalities import Distinct
from lcrt_std.results.findings import ESTIMATORS, Findings
from lcrt_std.spec import require_choice

# With more periods than this, two estimators side by side cannot be told apart.
CROWDED = 24
# Room under an axis for the periods of all the exposure times.
MOST_LETTERS = 100


def chosen(option: str, value: str | None, choices: Sequence[str]) -> list[str]:
    """The one asked for, or all."""
    if value is None:
        return list(choices)
    require_choice(option, value, choices)
    return [value]


def forest(found: Findings, estimator: str | None = None) -> Figure:
    estimators, distinct = chosen("estimator", estimator, found.estimates.estimators), equalities.overall(found)
    distinct = replace(distinct, is_unadjusted=False) if estimator else distinct
    table = distinct.rows(found.tidy(wording.is_ratio(found))).filter(pl.col("estimator").is_in(estimators))
    header, rows = wording.estimate_table(found, table)
    at = header.index("Estimate")
    figure = canvas.new_figure(1.0 + 0.24 * len(table) + 0.14 * len(distinct.groups))
    axes = figure.subplots()
    limits = found.tidy().filter(pl.col("estimator").is_in(estimators)).select("lower", "upper").to_numpy()
    # Very precise estimates would shrink to dots on an axis that reached no effect.
    far = np.abs(limits).min() > 4 * np.ptp(limits) > 0
    canvas.effect_axis(axes, "x", found, mark=not far)
    aside = f"; no effect ({int(wording.is_ratio(found))}) lies far outside the axis" if far else ""
    heights = np.arange(len(table)) + 0.6 * table["estimand"].rle_id().to_numpy()
    beside = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center_baseline"}
    for y, row, shown in zip(heights, table.iter_rows(named=True), rows):
        colour, marker = canvas.ESTIMATOR_MARKS[row["estimator"]]
        weight = "bold" if row["estimator"] == "adjusted" else "normal"
        axes.plot([row["lower"], row["upper"]], [y, y], color=colour, linewidth=1.6)
        axes.plot(row["estimate"], y, color=colour, marker=marker, ms=6)
        axes.annotate(f"{shown[at]} ({shown[at + 2]})", (1, y), (10, 0), weight=weight, **beside)  # type: ignore[arg-type]
    is_merged = len(distinct.groups) < len(found.spec.estimands)
    for y, name, first in zip(heights, table["estimand"], table["estimand"].is_first_distinct()):
        if first:
            place = (-76, 0) if is_merged else (-112, 0)
            side = "right" if is_merged else "left"
            axes.annotate(distinct.title(name), (0, y), place, weight="bold", ha=side, **beside)  # type: ignore[arg-type]
    axes.annotate(f"Estimate ({header[at + 2]})", (1, -1.1), (10, 0), annotation_clip=False, **beside)  # type: ignore[arg-type]
    axes.set_yticks(heights, table["estimator"].to_list())
    axes.set(ylim=(heights[-1] + 0.7, -0.7), xlabel=canvas.effect_label(found) + aside)
    if not wording.is_ratio(found):
        axes.locator_params(axis="x", nbins=5)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    return figure


def periods(found: Findings, estimand: str | None = None, estimator: str | None = None) -> Figure:
    kept = found.design.kept_periods
    return _series(found, found.period_effects, equalities.by_period(found), kept, "Period", estimand, estimator)


def exposure(found: Findings, estimand: str | None = None, estimator: str | None = None) -> Figure:
    times = found.exposure_times().filter("identified")
    names, title = times["exposure"].to_list(), "Exposure time"
    spans = [" to ".join(dict.fromkeys(map(wording.name, (used[0], used[-1])))) for used in times["periods"]]
    if sum(map(len, spans)) <= MOST_LETTERS:
        names = [f"{time} ({span})" for time, span in zip(names, spans)]
        title += " (and the periods that it rests on)"
    return _series(found, found.exposure_effects, equalities.by_exposure(found), names, title, estimand, estimator)


def _series(
    found: Findings,
    table_of: Callable[[bool], pl.DataFrame],
    distinct: Distinct,
    kept: Sequence[object],
    title: str,
    estimand: str | None,
    estimator: str | None,
) -> Figure:
    """A panel for each distinct estimand, with a point for each of the `kept` periods or times."""
    estimands = chosen("estimand", estimand, found.spec.estimands) if estimand else distinct.estimands
    is_single, ratio = len(kept) > CROWDED or distinct.is_unadjusted, wording.is_ratio(found)
    estimators = chosen("estimator", estimator or ("adjusted" if is_single else None), ESTIMATORS)
    table = table_of(ratio).filter(pl.col("estimator").is_in(estimators))
    overall = found.tidy(ratio).filter(estimator=estimators[-1])
    columns = 1 if len(kept) > 10 or len(estimands) == 1 else 3 if len(estimands) == 3 and len(kept) <= 6 else 2
    height = 2.4 if len(estimands) == 1 else 1.55 if columns == 1 else 2.0
    figure, panels = canvas.panels(len(estimands), columns, height, sharex=True, sharey=True)
    size = 5 if len(kept) * len(estimators) <= 2 * CROWDED else 3
    for axes, name in zip(panels, estimands):
        canvas.effect_axis(axes, "y", found)
        # Estimands that are equal within periods may still differ overall.
        members = [name] if estimand else distinct.groups[name]
        for value in overall.filter(pl.col("estimand").is_in(members))["estimate"].unique(maintain_order=True):
            axes.axhline(value, color=canvas.VERMILION, ls="--", linewidth=1)
        for k, method in enumerate(estimators):
            rows = table.filter(estimand=name, estimator=method)
            estimate, lower, upper = rows.select("estimate", "lower", "upper").to_numpy().T
            x = np.arange(len(kept)) + (k - (len(estimators) - 1) / 2) * min(0.34, 0.1 + 0.03 * len(kept))
            colour, marker = canvas.ESTIMATOR_MARKS[method]
            axes.vlines(x, lower, upper, color=colour, linewidth=size / 4 + 0.2)
            for which, fill in ((np.isfinite(lower), colour), (np.isnan(lower), "white")):
                axes.plot(x[which], estimate[which], ls="", marker=marker, ms=size, color=colour, mfc=fill)
        canvas.period_axis(axes, kept, 7.0 / columns)
        axes.set_title(" = ".join(members))
    blanks = " (an effect that is undefined is left blank)" if table["estimate"].has_nulls() else ""
    figure.supxlabel(title + blanks, size=9)
    figure.supylabel(f"{canvas.effect_label(found)}, with {wording.confidence(found)} CI", size=9)

    keys = [
        Line2D([], [], color=canvas.ESTIMATOR_MARKS[name][0], marker=canvas.ESTIMATOR_MARKS[name][1], label=name)
        for name in estimators
    ]
    keys.append(Line2D([], [], color=canvas.VERMILION, ls="--", linewidth=1, label=f"overall, {estimators[-1]}"))
    if table.drop_nulls("estimate")["lower"].has_nulls():
        keys.append(Line2D([], [], ls="", marker="o", color=canvas.INK, mfc="white", label="no standard error"))
    canvas.legend(figure, keys)
    return figure
