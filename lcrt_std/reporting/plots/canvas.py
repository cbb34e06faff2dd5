"""What the plots share: the figure, the colours, labels from the data, and the axis of effects."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from itertools import takewhile
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text

from lcrt_std.reporting import wording
from lcrt_std.results.findings import Findings

# Okabe and Ito's palette. Series also differ in marker or lightness, for printing in grey.
BLUE, ORANGE, GREEN, VERMILION, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
INK, GREY, FAINT = "#1a1a1a", "#707070", "#e6e6e6"
ESTIMATOR_MARKS = {"adjusted": (BLUE, "o"), "unadjusted": (GREY, "s"), "coef": (VERMILION, "D")}
ESTIMATOR_MARKS |= {"ancova1": (GREEN, "^"), "ancova3": (PURPLE, "v")}

WIDTH = 8.0
FONT = "DejaVu Sans"
LONGEST_LABEL = 32
STYLE = {
    "font.size": 9,
    # A browser without the font that the layout was measured in falls back on narrower ones.
    "font.sans-serif": [FONT, "Arial", "Helvetica", "sans-serif"],
    "figure.constrained_layout.w_pad": 0.07,
    "figure.constrained_layout.h_pad": 0.05,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "legend.frameon": False,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "lcrt_std",
}


class Plot(Figure):
    """A notebook shows a plain figure only once pyplot has been started; it shows this one always."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=192)
        return image.getvalue(), {"width": round(self.get_figwidth() * 96)}


def style() -> AbstractContextManager[None]:
    """The same look whatever the user's settings are; they are put back afterwards."""
    return matplotlib.style.context(["default", STYLE])


def new_figure(height: float) -> Plot:
    return Plot(figsize=(WIDTH, height), dpi=150, layout="constrained")


def panels(count: int, columns: int, height: float, **sharing: Any) -> tuple[Plot, list[Axes]]:
    """`count` panels, each `height` inches tall, in reading order."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(rows * height + 1.0)
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for at in range(count, len(grid)):
        grid[at].remove()
        grid[at - columns].tick_params(labelbottom=True)
    return figure, grid[:count]


def finished(figure: Figure) -> Figure:
    """Letters that the default font lacks are drawn from an installed font that has them."""
    for text in figure.findobj(Text):
        if isinstance(text, Text) and not text.get_text().isascii():
            families = [_family_with(letter) for letter in text.get_text() if not letter.isascii()]
            text.set_fontfamily([*dict.fromkeys([FONT, *families]), "sans-serif"])
    return figure


@cache
def _family_with(letter: str) -> str:
    fonts = (font for font in font_manager.fontManager.ttflist if not font.name.startswith("Last Resort"))
    for font in sorted(fonts, key=lambda font: (font.name != FONT, "Sans" not in font.name, font.name)):
        with suppress(OSError, RuntimeError):  # A font that was removed or cannot be read.
            if font.style == "normal" and font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return FONT


def svg(figure: Figure) -> bytes:
    """Text stays text, so the reader's fonts draw it and letters missing on this machine do not matter."""
    image = io.BytesIO()
    with style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=200, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return image.getvalue()


def short_labels(values: Sequence[object], longest: int = LONGEST_LABEL) -> list[str]:
    """Long names lose their middle. Any that then look alike keep the part where they differ, or are numbered."""
    names = [wording.name(value) for value in values]
    half, head = longest // 2, longest // 3
    short = [name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}" for name in names]
    for alike in _clashes(short):
        same = sum(1 for _ in takewhile(lambda letters: len(set(letters)) == 1, zip(*(names[at] for at in alike))))
        start = max(same - head // 2, head)
        for at in alike:
            name, stop = names[at], start + longest - head - 2
            before, after = "…" if start > head else "", "…" if stop < len(name) else ""
            short[at] = name[:head] + before + name[start:stop] + after
    for alike in _clashes(short):
        for number, at in enumerate(alike, 1):
            short[at] += f" ({number})"
    return short


def _clashes(labels: list[str]) -> list[list[int]]:
    places = defaultdict(list)
    for at, text in enumerate(labels):
        places[text].append(at)
    return [alike for alike in places.values() if len(alike) > 1]


def period_axis(axes: Axes, periods: Sequence[object], inches: float) -> None:
    """Names as many periods as fit in `inches`, slanted if they are long."""
    names = short_labels(periods, 20)
    room = inches / len(names)
    needed = 0.085 * max(map(len, names)) + 0.08
    slanted = needed > room and needed > 0.35
    step = math.ceil((0.24 if slanted else needed) / room)
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(range(0, len(names), step), names[::step], **slant)  # type: ignore[arg-type]
    axes.set_xlim(-0.5, len(names) - 0.5)


def effect_label(found: Findings) -> str:
    return wording.effect_name(found).capitalize() + (" (log axis)" if wording.is_ratio(found) else "")


def effect_axis(axes: Axes, which: str, found: Findings, mark: bool = True) -> None:
    """Marks no effect, and puts ratios on a log axis. Call it before drawing."""
    ratio = wording.is_ratio(found)
    if ratio:
        (axes.set_xscale if which == "x" else axes.set_yscale)("log")
        plain_log_ticks(axes.xaxis if which == "x" else axes.yaxis)
    if mark:
        (axes.axvline if which == "x" else axes.axhline)(float(ratio), color=INK, linewidth=0.8)
    axes.grid(axis="x" if which == "x" else "y")


class _RoundLogLocator(ticker.Locator):
    """Round numbers on a log axis, even one that spans far less than a decade."""

    def __init__(self, most: int) -> None:
        self.most = most

    def __call__(self) -> Any:
        return self.tick_values(*self.axis.get_view_interval())  # type: ignore[union-attr]

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if high / low < 4:
            ticks = np.asarray(ticker.MaxNLocator(self.most, steps=[1, 2, 5, 10]).tick_values(low, high))
            return ticks[(ticks >= low) & (ticks <= high)]
        powers = np.arange(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
        for multiples in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3)):
            ticks = np.outer(10.0**powers, multiples).ravel()
            if len(ticks := ticks[(ticks >= low) & (ticks <= high)]) <= self.most:
                return ticks
        return 10.0 ** powers[powers % math.ceil((len(powers) - 1) / self.most) == 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        low, high = sorted((v0, v1))
        if not (0 < low < math.inf and high < math.inf):
            return 0.5, 2.0
        return (low / 1.5, high * 1.5) if high / low < 1 + 1e-9 else (low, high)


def plain_log_ticks(axis: Axis, most: int = 6) -> None:
    axis.set_major_locator(_RoundLogLocator(most))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.7g}"))
    axis.set_minor_locator(ticker.NullLocator())


def legend(figure: Figure, handles: Sequence[Any], columns: int = 5) -> None:
    figure.legend(handles=handles, loc="outside upper left", ncols=columns, columnspacing=1.4, handletextpad=0.6)
