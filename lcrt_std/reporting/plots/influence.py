"""How far each estimate moves when a cluster is left out."""

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from lcrt_std.errors import OptionError
from lcrt_std.reporting import diagnostics
from lcrt_std.reporting.plots import canvas
from lcrt_std.results import equalities
from lcrt_std.results.findings import Findings
from lcrt_std.spec import require_choice, require_count

ALL_NAMED, USUALLY_NAMED, MOST_NAMED = 30, 15, 100


def influence(found: Findings, estimator: str = "adjusted", top: int | None = None) -> Figure:
    """The `top` most influential clusters by name; above them, if that is not all, every cluster by its size."""
    require_choice("estimator", estimator, found.estimates.estimators)
    if top is None:
        top = ALL_NAMED if len(found.design.clusters) <= ALL_NAMED else USUALLY_NAMED
    require_count("top", top, 1)
    if top > MOST_NAMED:
        raise OptionError(f"top={top} names too many to read; the most is {MOST_NAMED}. replicates() lists them all.")
    shifts = diagnostics.shifts(found, estimator)
    clusters = len(shifts)
    shown = diagnostics.most_influential(shifts)[:top]
    partial = len(shown) < clusters
    named_height = 0.2 * len(shown) + 0.9
    heights = [2.3, named_height] if partial else [named_height]
    figure = canvas.new_figure(sum(heights) + 0.4)
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False).ravel()
    distinct = equalities.overall(found)
    estimands = [(found.spec.estimands.index(name), distinct.title(name)) for name in distinct.groups]
    estimands = [(at, title) for at, title in estimands if np.isfinite(shifts[:, at]).all()]
    reach = 1.1 * np.nanmax(np.abs(shifts)) or 1.0
    change = f"Change in the {estimator} estimate when the cluster is left out, in standard errors"

    bars = parts[-1].subplots(1, len(estimands), sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (at, name) in zip(bars, estimands):
        axes.barh(range(len(shown)), shifts[shown, at], color=canvas.BLUE, height=0.7)
        axes.axvline(0, color=canvas.INK, linewidth=0.8)
        axes.set(title=name, xlim=(-reach, reach), ylim=(len(shown) - 0.4, -0.6))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(3, symmetric=True, steps=[1, 2, 3, 4, 5, 10], min_n_ticks=3))
        axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: ticker.Formatter.fix_minus(f"{value:g}")))
        axes.tick_params(axis="x", labelsize=8)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x")
    names = canvas.short_labels(found.design.clusters)
    bars[0].set_yticks(range(len(shown)), [names[at] for at in shown])
    bars[0].set_ylabel(f"The {len(shown)} most influential" if partial and len(shown) > 6 else "Cluster")
    parts[-1].supxlabel(change, size=9)
    if not partial:
        return figure

    sizes = diagnostics.cluster_sizes(found)
    dots = parts[0].subplots(1, len(estimands), sharex=True, sharey=True, squeeze=False).ravel()
    others = np.setdiff1d(np.arange(clusters), shown)
    for axes, (at, name) in zip(dots, estimands):
        if sizes.min() > 0 and sizes.max() > 20 * np.median(sizes):
            axes.set_xscale("log")
            canvas.plain_log_ticks(axes.xaxis, 3)
        else:
            axes.xaxis.set_major_locator(ticker.MaxNLocator(3, integer=True, min_n_ticks=1))
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        axes.axhline(0, color=canvas.INK, linewidth=0.8)
        axes.plot(sizes[others], shifts[others, at], ".", color=canvas.GREY, ms=4, alpha=0.5, rasterized=clusters > 500)
        axes.plot(sizes[shown], shifts[shown, at], "o", color=canvas.BLUE, ms=3.5)
        axes.set(title=name, ylim=(-reach, reach))
        axes.tick_params(axis="x", labelsize=8)
        axes.grid(axis="y")
    dots[0].set_ylabel("Change, in SEs")
    parts[0].supxlabel(f"Observations in each of the {clusters:,} clusters; those in blue are named below", size=9)
    return figure
