"""Draws the figure of docs/validation.md from the results kept here.

python examples/paper_study/figure.py [FILE]
"""

import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from tables import NOT_THE_PAPERS, beside_the_paper

HERE = Path(__file__).resolve().parent
LAYOUTS = {"main": "30 clusters", "few clusters": "9 or 10 clusters", "one per sequence": "One cluster per sequence"}
SCENARIOS = ["C1", "C2", "C3-inferred", "B1", "B2-inferred", "B3-inferred", *NOT_THE_PAPERS]
# Each estimator's name, colour and place in its scenario's row.
ESTIMATORS = {"adjusted": ("Standardized", "#0072b2", -0.29), "coef": ("Coef", "#d55e00", 0.11)}
PAPER = "#8c8c8c"
# With fewer trials a range would show Monte Carlo error and little else.
FEWEST_TRIALS = 200


def bar(axes, values, height, colour, width):
    if len(values := values.drop_nulls().abs()):
        ends = [values.min(), values.max()]
        axes.plot(ends, [height] * 2, color=colour, lw=width, marker="o", ms=width, mew=0, clip_on=False)


def panel(axes, results, column):
    for place, scenario in enumerate(SCENARIOS):
        if place % 2 == 0:
            axes.axhspan(place - 0.5, place + 0.5, color="#f3f3f3", lw=0, zorder=0)
        own = results.filter(scenario=scenario)
        if own.is_empty():
            axes.text(0.5, place, "not run", transform=axes.get_yaxis_transform(), ha="center", va="center", c=PAPER)
        for estimator, (_, colour, offset) in ESTIMATORS.items():
            part = own.filter(estimator=estimator)
            bar(axes, part[column], place + offset, colour, 3.6)
            bar(axes, part[f"{column}_paper"], place + offset + 0.19, PAPER, 2)
    labels = [f"{name} as printed" if name in NOT_THE_PAPERS else name for name in SCENARIOS]
    axes.set_yticks(range(len(SCENARIOS)), labels)
    axes.set_ylim(len(SCENARIOS) - 0.5, -0.5)
    axes.tick_params(left=False)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.grid(axis="x", color="#dddddd", lw=0.5)


def draw(results):
    results = results.filter(pl.col("trials") >= FEWEST_TRIALS)
    figure = Figure(figsize=(9, 7.6), layout="constrained")
    for (bias, coverage), (study, title) in zip(figure.subplots(2, 3, sharey=True).T, LAYOUTS.items()):
        panel(bias, results.filter(study=study), "bias")
        bias.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)))
        bias.set(xlim=(0, 65), xticks=[0, 2, 5, 10, 25, 50], xlabel="Bias, % of the true effect")
        bias.set_title(title, weight="bold")
        panel(coverage, results.filter(study=study), "coverage")
        coverage.set_xscale("logit")
        coverage.minorticks_off()
        coverage.set_xticks(ticks := [0.1, 0.5, 0.8, 0.9, 0.95, 0.99], [f"{100 * tick:.0f}" for tick in ticks])
        coverage.set(xlim=(0.05, 0.993), xlabel="Coverage of the 95% interval, %")
        coverage.axvline(0.95, color="black", lw=0.7, zorder=1.8)
    keys = [Line2D([], [], color=colour, lw=3.6, label=name) for name, colour, _ in ESTIMATORS.values()]
    keys.append(Line2D([], [], color=PAPER, lw=2, label="The paper's result for the bar above"))
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else HERE.parent.parent / "docs/images/paper-study.svg"
    # Text stays text, and the same results give the same file.
    with mpl.rc_context({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "paper-study"}):
        draw(beside_the_paper(HERE / "estimators.csv", HERE / "published.csv")).savefig(target, metadata={"Date": None})
