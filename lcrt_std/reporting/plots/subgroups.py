"""A forest plot of subgroups, outcomes or models."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lcrt_std.reporting import wording
from lcrt_std.reporting.plots import canvas
from lcrt_std.reporting.subgroups import comparison_table, effect_name, shows_ratios
from lcrt_std.results.comparison import Comparison, subgroup_comparison
from lcrt_std.results.findings import Findings


def of_subgroups(found: Findings, estimand: str = "h-iATE", estimator: str = "adjusted") -> Figure:
    return forest(
        subgroup_comparison(found, estimand, estimator), f" by {canvas.short_labels([found.spec.subgroup])[0]}"
    )


def forest(comparison: Comparison, title_end: str = "") -> Figure:
    comparison._require_one_scale()
    found, ratio = comparison._first, shows_ratios(comparison)
    table, heights = comparison.tidy(ratio), np.arange(len(comparison.names))
    figure = canvas.new_figure(1.5 + 0.3 * len(table))
    axes = figure.subplots()
    canvas.effect_axis(axes, "x", found)
    axes.hlines(heights, table["simultaneous_lower"], table["simultaneous_upper"], color=canvas.GREY, linewidth=0.9)
    axes.hlines(heights, table["lower"], table["upper"], color=canvas.BLUE, linewidth=2.2)
    axes.plot(table["estimate"], heights, ls="", marker="o", ms=6, color=canvas.BLUE)
    beside = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center_baseline"}
    for y, row in zip(heights, comparison_table(comparison)[1]):
        axes.annotate(f"{row[2]} ({row[4]})", (1, y), (10, 0), **beside)  # type: ignore[arg-type]
    axes.set_yticks(heights, canvas.short_labels(comparison.names))
    p_value = wording.p_text(comparison.equality_test()["p_value"].item())
    effect = f"{comparison.estimator.capitalize()} {comparison.estimand}"
    axes.set_title(f"{effect}{title_end} (test of equality: p {'' if '<' in p_value else '= '}{p_value})")
    label = effect_name(comparison).capitalize() + (" (log axis)" if ratio else "")
    axes.set(ylim=(len(table) - 0.4, -0.6), xlabel=label)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    keys = [
        Line2D([], [], color=canvas.BLUE, linewidth=2.2, marker="o", label=f"{wording.confidence(found)} CI"),
        Line2D([], [], color=canvas.GREY, linewidth=0.9, label="simultaneous for all rows"),
    ]
    canvas.legend(figure, keys)
    return figure
