"""The trial's layout, and a cohort's follow-up."""

import numpy as np
import polars as pl
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from lcrt_std.common.arrays import Array
from lcrt_std.errors import OptionError, plural
from lcrt_std.reporting import wording
from lcrt_std.reporting.plots import canvas
from lcrt_std.results.findings import Findings

STATES = {"Control": "#d4d4d4", "Treated": canvas.BLUE, "Implementation": canvas.ORANGE, "No data": "#ffffff"}
CONTROL, TREATED, IMPLEMENTATION, ABSENT = range(4)
MOST_NAMED = 40
HATCH = {"hatch": "///", "fill": False, "linewidth": 0, "edgecolor": "#00000059"}


def grid(found: Findings) -> Figure:
    """Sizes are written in the cells where they fit, and otherwise shaded in a second panel."""
    design = found.design
    clusters, periods = shape = len(design.clusters), len(design.periods)
    state, people = _states(design.cells).reshape(shape), design.cells["people"].to_numpy().reshape(shape)
    if periods == 1:
        return _single_period(found, state[:, 0], people[:, 0])
    started = (state == TREATED) | (state == IMPLEMENTATION)
    order = np.argsort(np.where(started.any(axis=1), started.argmax(axis=1), periods), kind="stable")
    state, people = state[order], people[order]

    named = clusters <= MOST_NAMED
    names = _row_names(found, order)
    inches = canvas.WIDTH - 0.7 - 0.075 * max(map(len, names), default=4)
    written = named and inches / periods > 0.075 * len(f"{people.max():,}") + 0.1
    stacked = not written and periods > 24
    height = max(1.4, clusters * (0.3 if clusters <= 15 else 0.19)) if named else 3.4 if stacked else 5.6
    figure = canvas.new_figure(height * (1 + stacked) + 1.5)
    layout = (1, 1) if written else (2, 1) if stacked else (1, 2)
    panels = figure.subplots(*layout, sharey=True, squeeze=False).ravel()

    palette = np.array([colors.to_rgb(colour) for colour in STATES.values()])
    excluded = np.array([period not in design.kept_periods for period in design.periods])
    fills = palette[state]
    faded = excluded & (state != CONTROL)
    fills[faded] = (fills[faded] + 1) / 2
    panels[0].imshow(fills, aspect="auto", interpolation="nearest")
    if written:
        _write_sizes(panels[0], fills, people)
    else:
        _shade_sizes(figure, panels[1], people)
    panels[0].set_title("Treatment, and people in each cell" if written else "Treatment")
    for axes in panels:
        canvas.period_axis(axes, design.periods, inches if written else (inches - 0.9) / layout[1])
        axes.set_xlabel("Period")
        axes.tick_params(axis="y", length=0)
        axes.spines[:].set(visible=True, color=canvas.GREY, linewidth=0.5)
        axes.set_yticks(range(len(names)), names)
        if periods <= 70:
            axes.vlines(np.arange(1, periods) - 0.5, -0.5, clusters - 0.5, color="white", linewidth=0.8)
        if named:
            axes.hlines(np.arange(1, clusters) - 0.5, -0.5, periods - 0.5, color="white", linewidth=0.8)
    for axes in panels[: layout[0]]:
        axes.set_ylabel("Cluster" if named else f"{plural(clusters, 'cluster')}, by first treated period")

    keys = _keys(state)
    for start, stop in np.flatnonzero(np.diff(excluded, prepend=False, append=False)).reshape(-1, 2):
        panels[0].add_patch(Rectangle((start - 0.5, -0.5), stop - start, clusters, **HATCH))  # type: ignore[arg-type]
    if excluded.any():
        keys.append(Patch(label="Excluded period (lacks an arm)", **HATCH))  # type: ignore[arg-type]
    canvas.legend(figure, keys)
    return figure


def _single_period(found: Findings, state: Array, people: Array) -> Figure:
    """One column of cells says little, so sizes become bars."""
    order = np.lexsort((-people, state != TREATED))
    named = len(order) <= MOST_NAMED
    figure = canvas.new_figure(1.3 + 0.19 * len(order) if named else 5)
    axes = figure.subplots()
    for at, colour in enumerate(STATES.values()):
        sizes = np.where(state == at, people, 0)[order]
        if named:
            axes.barh(range(len(order)), sizes, color=colour)
        else:
            edges = np.arange(len(order) + 1) - 0.5
            axes.stairs(sizes, edges, orientation="horizontal", fill=True, color=colour, rasterized=True)
    names = _row_names(found, order)
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(order) - 0.4, -0.6), xlabel="People", title="Treatment, and people in each cluster")
    axes.set_ylabel("Cluster" if named else f"{plural(len(order), 'cluster')}, by arm and size")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    axes.grid(axis="x")
    canvas.legend(figure, _keys(state))
    return figure


def _row_names(found: Findings, order: Array) -> list[str]:
    if len(order) > MOST_NAMED:
        return []
    names = canvas.short_labels(found.design.clusters)
    return [names[at] for at in order]


def _keys(state: Array) -> list[Patch]:
    return [
        Patch(facecolor=colour, edgecolor=canvas.GREY, linewidth=0.5, label=name)
        for at, (name, colour) in enumerate(STATES.items())
        if (state == at).any()
    ]


def _states(cells: pl.DataFrame) -> Array:
    conditions = [cells["status"] == "implementation", cells["status"] == "absent", cells["treated"].fill_null(False)]
    return np.select([condition.to_numpy() for condition in conditions], [IMPLEMENTATION, ABSENT, TREATED], CONTROL)


def _write_sizes(axes: Axes, fills: Array, people: Array) -> None:
    for row, column in np.argwhere(people > 0):
        # The box keeps hatching from running through the digits.
        box = {"facecolor": tuple(fills[row, column]), "edgecolor": "none", "pad": 0.6}
        ink = "white" if fills[row, column].mean() < 0.45 else canvas.INK
        text = f"{people[row, column]:,}"
        axes.text(column, row, text, ha="center", va="center_baseline", size=8, color=ink, bbox=box, in_layout=False)


def _shade_sizes(figure: Figure, axes: Axes, people: Array) -> None:
    sizes = np.ma.masked_equal(people, 0)
    low, high = int(sizes.min()), int(sizes.max())
    skewed = high > 20 * low
    norm = colors.LogNorm(low, high) if skewed else colors.Normalize(low - 0.5, high + 0.5)
    image = axes.imshow(sizes, aspect="auto", interpolation="nearest", cmap="viridis_r", norm=norm)
    bar = figure.colorbar(image, ax=axes, aspect=35, pad=0.03)
    if skewed:
        canvas.plain_log_ticks(bar.ax.yaxis, 8)
    else:
        bar.set_ticks(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        bar.formatter = ticker.StrMethodFormatter("{x:,.0f}")
    axes.set_title("People in each cell")


def attendance(found: Findings) -> Figure:
    cohort = found.design.attendance
    if cohort is None:
        raise OptionError("The attendance plot needs a cohort. Name the person's id with subject= (--subject).")
    figure = canvas.new_figure(4.9)
    shares, patterns = figure.subplots(2, 1, height_ratios=[2.6, 1])
    periods = found.design.periods
    marks = {False: (canvas.GREY, "s", "--"), True: (canvas.BLUE, "o", "-"), None: (canvas.ORANGE, "^", ":")}
    keys = []
    for arm, (colour, marker, line) in marks.items():
        rows = cohort.by_period.filter(pl.col("treated").eq_missing(arm))
        if len(rows):
            share = dict(rows.select("period", "share").iter_rows())
            values = np.array([share.get(period) for period in periods], float)
            size = (7 if arm is False else 5) * (1 if len(periods) <= 24 else 0.6)
            label = "Cells with nobody observed" if arm is None else f"{wording.ARMS[arm].capitalize()} in that period"
            keys += shares.plot(values, color=colour, marker=marker, ms=size, ls=line, label=label, clip_on=False)
    shares.set(ylim=(0, 1.04), xlabel="Period", title="Share of enrolled people who were observed")
    shares.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    shares.grid(axis="y")
    canvas.period_axis(shares, periods, 5.8)
    canvas.legend(figure, keys)

    counts = wording.attendance_patterns(cohort)
    bars = patterns.barh([name.capitalize() for name in counts], list(counts.values()), color=canvas.GREY)
    patterns.bar_label(bars, [f"{n:,} ({wording.percent(n / cohort.people)})" for n in counts.values()], padding=4)
    patterns.set(title=f"Follow-up of {plural(cohort.people, 'person', 'people')}", xticks=[])
    patterns.margins(x=0.25)
    patterns.invert_yaxis()
    patterns.spines["bottom"].set_visible(False)
    return figure
