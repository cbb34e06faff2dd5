"""The plots: what they draw is what was estimated, and it can be read."""

import io
import itertools
import subprocess
import sys
import warnings
import xml.etree.ElementTree as ET

import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from support import BASE, trial

import lcrt_std
from lcrt_std.errors import OptionError
from lcrt_std.reporting.plots import canvas, design

KINDS = ["design", "forest", "periods", "influence"]


@pytest.fixture(scope="module")
def result():
    return lcrt_std.fit(trial(), BASE)


@pytest.fixture(scope="module")
def odds():
    return lcrt_std.fit(trial(family="binomial", size=(30, 60)), BASE, family="binomial", scale="log_odds_ratio")


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def points(axes, marker, **properties):
    lines = [line for line in axes.lines if line.get_marker() == marker]
    lines = [line for line in lines if all(getattr(line, f"get_{key}")() == value for key, value in properties.items())]
    return np.concatenate([line.get_xydata() for line in lines])


def assert_legible(figure, monkeypatch):
    """No drawn text leaves the picture, and no upright text touches another."""
    boxes, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            boxes[text] = text.get_window_extent(renderer)
        draw(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.set_dpi(72)
        FigureCanvasAgg(figure).draw()
    assert len(boxes) > 5
    page = figure.bbox.padded(1)
    assert [text for text, box in boxes.items() if not (page.contains(*box.min) and page.contains(*box.max))] == []
    upright = [(text, box.padded(-0.5)) for text, box in boxes.items() if text.get_rotation() % 90 == 0]
    assert [(a, b) for (a, one), (b, other) in itertools.combinations(upright, 2) if one.overlaps(other)] == []


def test_the_design_grid_shows_each_cell():
    frame = trial(periods=5, implementation=1).filter((pl.col("cluster") != 4) | (pl.col("period") != 1))
    found = lcrt_std.fit(frame, BASE, implementation="implementation", fit_implementation=True)
    figure = found.plot("design")
    axes = figure.axes[0]
    order = [int(name) for name in ticks(axes.yaxis)]
    starts = dict(frame.filter(trt=1).group_by("cluster").agg(pl.col("period").min()).iter_rows())
    assert [starts[cluster] for cluster in order] == sorted(starts.values())
    written = {text.get_position(): text.get_text() for text in axes.texts}
    image = axes.images[0].get_array()
    cells = frame.group_by("cluster", "period", "trt", "implementation").len()
    assert len(written) == len(cells) == 44
    for cluster, period, treated, ramp, size in cells.iter_rows():
        assert written[period - 1, order.index(cluster)] == str(size)
        if period in found.design.kept_periods:
            state = "Implementation" if ramp else "Treated" if treated else "Control"
            assert tuple(image[order.index(cluster), period - 1]) == to_rgb(design.STATES[state])
    assert tuple(image[order.index(4), 0]) == (1, 1, 1)
    assert [(patch.get_x(), patch.get_width()) for patch in axes.patches] == [(-0.5, 2), (3.5, 1)]
    assert {"Implementation", "No data", "Excluded period (lacks an arm)"} <= set(texts(figure))


def test_a_single_period_shows_sizes_as_bars():
    frame = trial(design="parallel", periods=1)
    axes = lcrt_std.fit(frame, "y ~ trt", period=None).plot("design").axes[0]
    drawn = {
        (int(name), int(bar.get_facecolor()[:3] == to_rgb(canvas.BLUE)), bar.get_width())
        for bars in axes.containers
        for name, bar in zip(ticks(axes.yaxis), bars)
        if bar.get_width()
    }
    assert drawn == set(frame.group_by("cluster", "trt").len().iter_rows())


def test_the_forest_draws_ratios_on_a_log_axis(result, odds):
    for found, scale, show, null in ((result, "linear", np.asarray, 0), (odds, "log", np.exp, 1)):
        axes = found.plot("forest").axes[0]
        reference, *lines = (np.atleast_1d(line.get_xdata()) for line in axes.lines)
        assert axes.get_xscale() == scale
        assert list(reference) == [null, null]
        expected = show(found.tidy().select("lower", "upper", "estimate").to_numpy())
        np.testing.assert_allclose(np.concatenate(lines).reshape(-1, 3), expected)
    assert "1" in ticks(axes.xaxis)
    assert ticks(odds.plot("forest", estimator="adjusted").axes[0].yaxis) == ["adjusted"] * 4


def test_precise_estimates_keep_their_intervals_visible():
    axes = lcrt_std.fit(trial().with_columns(y=pl.col("y") + 500 * pl.col("trt")), BASE).plot("forest").axes[0]
    assert axes.get_xlim()[0] > 490
    assert "no effect (0) lies far outside" in axes.get_xlabel()


def test_period_effects(odds):
    figure = odds.plot("periods")
    panels = [(axes, name) for axes in figure.axes for name in axes.get_title("left").split(" = ")]
    assert len(figure.axes) == 3 and {name for _, name in panels} == set(odds.spec.estimands)
    for axes, name in panels:
        rows = odds.period_effects().filter(estimand=name, estimator="adjusted")
        assert axes.get_yscale() == "log"
        np.testing.assert_allclose(points(axes, "o")[:, 1], np.exp(rows["estimate"]))
        limits = np.array(axes.collections[1].get_segments())[..., 1]
        np.testing.assert_allclose(limits, np.exp(rows.select("lower", "upper").to_numpy()))


def test_a_period_without_a_standard_error_is_hollow():
    figure = lcrt_std.fit(trial(clusters=5, periods=6), BASE).plot("periods", estimand="h-iATE")
    assert list(points(figure.axes[0], "o", mfc="white")[:, 0].round()) == [0, 3]
    assert "no standard error" in texts(figure)


def test_influence_is_the_change_on_really_leaving_a_cluster_out(result):
    axes = result.plot("influence").axes[1]
    whole = result.tidy().filter(estimand="h-cATE", estimator="adjusted").row(0, named=True)
    assert len(axes.patches) == 9
    for name, bar in list(zip(ticks(result.plot("influence").axes[0].yaxis), axes.patches))[::4]:
        without = lcrt_std.fit(trial().filter(pl.col("cluster") != int(name)), BASE).tidy()
        change = without.filter(estimand="h-cATE", estimator="adjusted")["estimate"].item() - whole["estimate"]
        assert bar.get_width() == pytest.approx(change / whole["se"])


def test_among_many_clusters_an_outlier_is_named_and_all_are_drawn():
    frame = trial(clusters=217).with_columns(y=pl.col("y") + 30 * (pl.col("cluster") == 111) * pl.col("period"))
    figure = lcrt_std.fit(frame, BASE).plot("influence", top=5)
    named = next(ticks(axes.yaxis) for axes in figure.axes if axes.patches)
    assert (len(named), named[0]) == (5, "111")
    dots = next(axes for axes in figure.axes if not axes.patches)
    assert sorted(np.concatenate([points(dots, "."), points(dots, "o")])[:, 0]) == sorted(
        frame.group_by("cluster").len()["len"]
    )


def test_attendance():
    frame = trial(cohort=True, dropout=0.2)
    figure = lcrt_std.fit(frame, BASE, subject="subject").plot("attendance")
    shares = frame.group_by("trt", "period").agg(pl.col("y").is_not_null().mean()).sort("period")
    for arm, marker in enumerate("so"):
        drawn = points(figure.axes[0], marker)
        expected = shares.filter(trt=arm).select(pl.col("period") - 1, "y").to_numpy()
        np.testing.assert_allclose(drawn[np.isfinite(drawn[:, 1])], expected)
    complete = frame.group_by("subject").agg(pl.col("y").is_not_null().all())["y"]
    assert [bar.get_width() for bar in figure.axes[1].patches] == [complete.sum(), (~complete).sum(), 0, 0]


def tipping_table(pairs):
    """An effect of 0.5 that moves with the difference of the shifts, and has a margin of 0.3."""
    table = pl.DataFrame(pairs, ["delta_treated", "delta_control"], orient="row")
    effect = 0.5 + 0.25 * (pl.col("delta_treated") - pl.col("delta_control"))
    table = table.with_columns(estimate=effect, lower=effect - 0.3, upper=effect + 0.3, significant=effect.abs() > 0.3)
    return table.join(pl.DataFrame({"estimand": ["h-iATE", "v-cATE"], "estimator": "adjusted"}), how="cross")


def test_a_tipping_curve(result, odds, monkeypatch):
    figure = result.plot("tipping_point", table=tipping_table([(0.0, 0.0), (-2.0, 0.0), (-0.5, 0.0), (-1.0, 0.0)]))
    assert points(figure.axes[0], "o", mfc="white").tolist() == [[-2, 0], [-1, 0.25]]
    assert {"tips at -1 to -0.5", "Shift of imputed outcomes in the treated arm (control: 0)"} <= set(texts(figure))
    assert_legible(figure, monkeypatch)
    figure = odds.plot("tipping_point", table=tipping_table([(0.0, 0.0), (0.0, -1.0)]), estimand="v-cATE")
    (axes,) = figure.axes
    assert axes.get_yscale() == "log"
    np.testing.assert_allclose(points(axes, "o"), [[-1, np.exp(0.75)], [0, np.exp(0.5)]])
    assert {"does not tip here", "Shift of imputed outcomes' log odds in the control arm (treated: 0)"} <= set(
        texts(figure)
    )


def test_a_tipping_map(result, monkeypatch):
    figure = result.plot("tipping_point", table=tipping_table(list(itertools.product([-1.0, 0.0, 2.0], [0.0, 1.0]))))
    axes = figure.axes[0]
    np.testing.assert_allclose(axes.collections[0].get_array(), [[0.25, 0.5, 1], [0, 0.25, 0.75]])
    assert points(axes, "o", mfc="white").tolist() == [[-1, 0], [-1, 1], [0, 1]]
    assert_legible(figure, monkeypatch)


def test_a_jump_from_benefit_to_harm_tips(result):
    assert "tips at -8 to 0" in texts(result.plot("tipping_point", table=tipping_table([(-8.0, 0.0), (0.0, 0.0)])))


def test_a_real_tipping_table_is_drawn_only_on_its_own_scale(odds):
    completed = lcrt_std.impute(trial(dropout=0.2), BASE, m=2, seed=1, imputer="multilevel")
    table = lcrt_std.tipping_point(completed, delta_treated=[-1, 1])
    axes = lcrt_std.fit(completed, BASE).plot("tipping_point", table=table).axes[0]
    expected = table.filter(estimand="h-iATE", estimator="adjusted").select("delta_treated", "estimate").rows()
    assert sorted(map(tuple, points(axes, "o"))) == expected
    with pytest.raises(OptionError, match="same scale"):
        odds.plot("tipping_point", table=table)


def long_names():
    site = pl.format("Saint Bartholomew's University Hospital, wing {}, Department of Emergency Medicine", "cluster")
    return trial(clusters=12, periods=9).with_columns(cluster=site, period=pl.date(2021, pl.col("period"), 1))


@pytest.mark.parametrize(
    "make", [long_names, lambda: trial(clusters=300, periods=60, size=(1, 3))], ids=["long names", "300 by 60"]
)
def test_labels_fit(make, monkeypatch):
    found = lcrt_std.fit(make(), BASE)
    for kind in KINDS:
        assert_legible(found.plot(kind), monkeypatch)


def test_shortened_names_stay_distinct():
    short = canvas.short_labels(long_names()["cluster"].unique())
    assert len(set(short)) == 12
    assert max(map(len, short)) <= canvas.LONGEST_LABEL
    assert len(set(canvas.short_labels([("-" * 40).join(["", a, b, ""]) for a in "12" for b in "12"]))) == 4


@pytest.mark.parametrize(("low", "high"), [(0.999, 1.002), (0.8, 1.7), (0.9, 4), (0.02, 90), (1e-9, 1e12)])
def test_a_log_axis_has_a_few_ticks_at_any_span(low, high):
    axes = canvas.new_figure(2).subplots()
    axes.set(xscale="log", xlim=(low, high))
    canvas.plain_log_ticks(axes.xaxis)
    assert 3 <= len(set(ticks(axes.xaxis))) <= 7
    assert "1" in ticks(axes.xaxis)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_labels_stay_text_whatever_the_settings():
    names = ["<b>A&E</b>", r"$5 to $\frac", "北京协和医院", "Αθήνα", "bell\x07", "_x", "a", "b", "c"]
    found = lcrt_std.fit(trial().with_columns(pl.col("cluster").replace_strict(range(1, 10), names)), BASE)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        before = dict(matplotlib.rcParams.copy().find_all("^(?!backend)"))
        image = canvas.svg(found.plot("design"))
        assert dict(matplotlib.rcParams.find_all("^(?!backend)")) == before
    assert {name.replace("\x07", r"\x07") for name in names} <= set(ET.fromstring(image).itertext())
    found.plot("influence").savefig(io.BytesIO(), dpi=30)  # Would raise if the dollar signs were read as TeX.


def test_a_letter_that_the_default_font_lacks_is_taken_from_another():
    figure = canvas.new_figure(1)
    figure.text(0, 0, "ward \N{CIRCLED LATIN CAPITAL LETTER A}")
    with warnings.catch_warnings(action="error"):
        canvas.finished(figure).savefig(io.BytesIO())


def test_a_figure_shows_in_a_notebook_without_pyplot():
    script = """
import sys, lcrt_std
result = lcrt_std.fit(lcrt_std.simulate(seed=1, clusters=6, periods=3), "y ~ trt")
result._repr_html_()
print("matplotlib" in sys.modules, result.plot()._repr_png_()[0][1:4], "matplotlib.pyplot" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["False", "b'PNG'", "False"]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("forrest", {}, "Did you mean 'forest'"),
        ("forest", {"estimater": "adjusted"}, "Did you mean 'estimator'"),
        ("forest", {"estimator": "coef"}, "unadjusted, adjusted"),
        ("periods", {"estimand": "w-ATE"}, "not one of h-iATE"),
        ("influence", {"top": 0}, "at least 1"),
        ("influence", {"top": 5000}, "the most is 100"),
        ("attendance", {}, "subject="),
        ("tipping_point", {}, "needs table="),
        ("tipping_point", {"table": tipping_table([(0, 0)]).drop("lower")}, "lacks the column.s. lower"),
        ("tipping_point", {"table": tipping_table([(0, 0), (0, 0)])}, "twice"),
    ],
)
def test_mistakes_are_named(result, kind, options, message):
    with pytest.raises(OptionError, match=message):
        result.plot(kind, **options)
