"""Runs the code in the manual's pages. As a script, it rewrites the outputs and plots that have gone stale.

python3 run.py refresh [PAGE ...]
"""

import contextlib
import html
import io
import re
import shlex
import shutil
import sys
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import polars as pl
from matplotlib.figure import Figure
from support import ROOT

from lcrt_std.cli import main

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
LINES = r"(?:(?!```).*\n)*"
BLOCK = re.compile(
    rf"^```(?P<language>python|sh)\n(?P<code>{LINES})```$"
    rf"(?:\s*<!-- (?P<kind>output|excerpt) -->\s*```text\n(?P<shown>{LINES})```$)?",
    re.MULTILINE,
)
PLOT = re.compile(r"^<!-- plot -->\s*!\[[^]]*\]\(([^)]+\.svg)\)", re.MULTILINE)
MARK = re.compile(r"^<!-- (?:output|excerpt|plot) -->", re.MULTILINE)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")
TASKS = ("test", "lint", "docs", "refresh")


@dataclass
class Stale:
    outputs: list[tuple[re.Match, str]]  # Each block, and what it should show.
    plots: dict[Path, Figure]


def agree(shown, printed):
    """Whether two texts are the same but for their padding and one unit in the last digit of a decimal."""
    first, second = NUMBER.split(shown), NUMBER.split(printed)

    def words(text):
        return re.sub(r"([─═-])\1+", r"\1", text).split()

    def close(one, other):
        unit = Decimal(10) ** min(one.as_tuple().exponent, other.as_tuple().exponent)
        return abs(one - other) <= max(unit, abs(one) / 10**9)

    return [*map(words, first[::2])] == [*map(words, second[::2])] and all(
        map(close, map(Decimal, first[1::2]), map(Decimal, second[1::2]))
    )


def excerpt(shown, printed):
    """As many printed lines as are shown, from the first that agrees with the first shown. Failing that, all."""
    wanted, lines = shown.splitlines(), printed.splitlines(keepends=True)
    start = next((n for n, line in enumerate(lines) if wanted and agree(wanted[0], line)), None)
    return printed if start is None else "".join(lines[start : start + len(wanted)])


def plotted(figure):
    """A figure's words and numbers, which unlike its pixels do not depend on fonts or on matplotlib's version."""
    words, arrays = [text.get_text() for text in figure.texts], []
    for axes in figure.axes:
        words += [*map(axes.get_title, ("left", "center")), axes.get_xlabel(), axes.get_ylabel()]
        words += [text.get_text() for text in axes.texts]
        arrays += [line.get_xydata() for line in axes.lines]
        arrays += [image.get_array() for image in axes.images]
        arrays += [patch.get_patch_transform().transform(patch.get_path().vertices) for patch in axes.patches]
        for collection in axes.collections:
            arrays += [collection.get_offsets(), *(path.vertices for path in collection.get_paths())]
            arrays += [] if collection.get_array() is None else [collection.get_array()]
    numbers = [f"{x:.4f}" for array in arrays for x in np.ma.filled(np.ma.asarray(array, float), np.nan).ravel()]
    return " ".join([*words, *numbers])


def save_plot(figure, path):
    """The file keeps what was plotted in its description, for `stored_in` to read."""
    with matplotlib.rc_context({"svg.hashsalt": "manual"}):
        figure.savefig(path, metadata={"Description": plotted(figure), "Date": None, "Creator": None})


def stored_in(path):
    found = path.exists() and re.search(r"<dc:description>(.*?)</dc:description>", path.read_text("utf-8"), re.DOTALL)
    return html.unescape(found[1]) if found else ""


def run_commands(code):
    """Runs the lines that call lcrt-std, up to any pipe or redirection."""
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line.replace("python3 run.py", "lcrt-std"), comments=True)
        if words[:1] == ["lcrt-std"] and words[1] not in TASKS:
            words = words[: min((words.index(sign) for sign in ">|" if sign in words), default=None)]
            assert main(words[1:]) == 0, line


def printed_by(block, namespace, name):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8", newline="\n")) as stdout:
        if block["language"] == "python":
            exec(compile(block["code"], name, "exec"), namespace)
        else:
            run_commands(block["code"])
    stdout.seek(0)
    return "".join(line.rstrip() + "\n" for line in stdout.read().rstrip().splitlines())


def run(page):
    """Runs a page's blocks in order, beside a copy of the examples, and returns what it shows wrongly."""
    text, namespace, figures, outputs = page.read_text("utf-8"), {}, {}, []
    blocks, images = list(BLOCK.finditer(text)), PLOT.findall(text)
    marked = sum(block["kind"] is not None for block in blocks) + len(images)
    assert len(MARK.findall(text)) == marked, f"A mark in {page.name} is not beside its code, output or plot."
    savefig = Figure.savefig

    def remember(figure, path, **options):
        figures[str(path)] = figure
        savefig(figure, path, **options)

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pl.Config(tbl_width_chars=100),
        mock.patch.object(Figure, "savefig", remember),
    ):
        for name in ("examples", "sql"):
            shutil.copytree(ROOT / name, name)
        for block in blocks:
            printed = printed_by(block, namespace, page.name)
            if block["kind"] == "excerpt":
                printed = excerpt(block["shown"], printed)
            if block["kind"] and not agree(block["shown"], printed):
                outputs.append((block, printed))
    assert not (unmade := {Path(image).name for image in images} - set(figures)), f"No code saves {unmade}."
    plots = {page.parent / image: figures[Path(image).name] for image in images}
    return Stale(outputs, {path: one for path, one in plots.items() if not agree(stored_in(path), plotted(one))})


def refresh(page):
    stale, text = run(page), page.read_text("utf-8")
    for block, printed in reversed(stale.outputs):
        text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    if stale.outputs:
        page.write_text(text, "utf-8")
        print(f"Rewrote {len(stale.outputs)} output(s) in {page.name}. Check the sentences that quote them.")
    for path, figure in stale.plots.items():
        save_plot(figure, path)
        print(f"Redrew {path.name}.")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if MARK.search(page.read_text("utf-8")):
            refresh(page)
