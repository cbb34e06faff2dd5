"""What the report opens with, and what it shows only once."""

import json
import re
from dataclasses import replace
from html import unescape
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from support import BASE, trial

import lcrt_std
from lcrt_std.cli import main
from lcrt_std.reporting import html
from lcrt_std.results import equalities

col = pl.col


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing is most of a report's time."""
    monkeypatch.setattr(html, "_figure", lambda *_, **__: "")


def words(page):
    return unescape(re.sub("<[^>]+>", " ", page))


def opening(page):
    return words(page[page.index("<main>") : page.index("<nav>")])


def section(page, name):
    return words(re.search(f'<section id="{name}">.*?</section>', page, re.S)[0])


def numbers_after(start, text, count):
    return [float(x) for x in re.findall(r"-?\d+\.\d+", text[text.index(start) :])[:count]]


def test_the_named_estimand_comes_first_and_then_its_warnings():
    result = lcrt_std.fit(trial(family="binomial", dropout=0.1), BASE, family="binomial", scale="log_odds_ratio")
    text = opening(result.report(estimand="h-cATE"))
    measures = result.effect_measures().filter(estimand="h-cATE", estimator="adjusted")
    for start, expected in zip(("The risk difference", "The risk ratio", "The odds ratio"), measures.to_dicts()):
        limits = [expected[name] for name in ("estimate", "lower", "upper")]
        assert numbers_after(start, text, 3) == pytest.approx(limits, abs=5e-3)
    assert text.split()[:3] == ["The", "odds", "ratio"]
    assert text.index("pre-specified estimand, h-cATE, in which every cluster counts") < text.index(result.warnings[0])


def test_without_a_named_estimand_none_is_singled_out():
    result = lcrt_std.fit(trial(), BASE)
    page = result.report()
    assert "No estimand was recorded as pre-specified" in opening(page) and "pre-specified estimand" not in page
    for name, *expected in result.tidy().filter(estimator="adjusted").select("estimand", "estimate", "lower").rows():
        assert numbers_after(f"({name})", opening(page), 2) == pytest.approx(expected, abs=5e-4)


def test_a_recorded_estimand_is_saved_and_cannot_be_swapped(tmp_path):
    trial().write_csv(tmp_path / "trial.csv")
    saved, flags = tmp_path / "result.json", ["--formula", BASE, "--estimand", "v-cATE"]
    assert main(["fit", str(tmp_path / "trial.csv"), *flags, "-o", str(saved), "--report", str(tmp_path / "page")]) == 0
    assert "pre-specified estimand, v-cATE" in opening((tmp_path / "page").read_text("utf-8"))
    # As the first release wrote it.
    document = json.loads(saved.read_text())
    del document["findings"]["_prespecified"]
    saved.write_text(json.dumps(document))
    lcrt_std.load(saved).save(saved, overwrite=True)
    assert "pre-specified estimand, v-cATE" in opening(lcrt_std.load(saved).report())
    with pytest.raises(lcrt_std.OptionError, match="records v-cATE as pre-specified"):
        lcrt_std.load(saved).report(estimand="h-iATE")
    with pytest.raises(lcrt_std.OptionError, match="'w-ATE' is not one of"):
        lcrt_std.load(saved).report(estimand="w-ATE")


def test_only_warnings_known_to_concern_something_else_stand_apart():
    rows = trial(clusters=6, dropout=0.1).with_columns(half=pl.when(col("days") > 12).then(col("days") % 2))
    result = lcrt_std.fit(rows, BASE + " + exposure_time()", subgroup="half", comparators=True)
    apart = [text for text in result.warnings if not text.startswith("Dropped")]
    assert {text[:7] for text in apart} >= {"coef is", "At expo", "Column ", "Where h"}
    page = replace(result, warnings=[*result.warnings, "A new kind."]).report()
    assert all(text in opening(page) for text in ("Dropped", "A new kind.", f"{len(apart)} warnings"))
    assert all(text in section(page, "diagnostics") and text not in opening(page) for text in apart)


def test_dropout_without_rows_is_told_under_the_answer():
    result = lcrt_std.fit(trial(cohort=True, dropout=0.2).drop_nulls(), BASE, subject="subject")
    assert "Missed visits are left out" in opening(result.report())


def first_of_each_cell(count):
    return trial(size=12, design="crossover").filter(pl.int_range(pl.len()).over("cluster", "period") < count)


ALL = [["h-iATE"], ["h-cATE"], ["v-iATE"], ["v-cATE"]]
TWO = [["h-iATE", "v-iATE"], ["h-cATE", "v-cATE"]]


@pytest.mark.parametrize(
    ("data", "options", "groups"),
    [
        (trial, {}, ALL),
        (lambda: trial(cohort=True), {"subject": "subject", "weights": "days"}, [*TWO, ["w-ATE"]]),
        (lambda: trial(cohort=True, dropout=0.2), {"subject": "subject"}, ALL),
        (lambda: trial(cohort=True, periods=6), {"implementation": 1}, ALL),
        (lambda: trial(cohort=True, family="poisson"), {"person_time": "days", "family": "poisson"}, ALL),
        (lambda: trial(design="parallel", periods=1), {}, TWO),
        (lambda: trial(size=10), {}, [[name for (name,) in ALL]]),
        (lambda: first_of_each_cell(4 + col("period")), {}, [["h-iATE", "h-cATE"], ["v-iATE", "v-cATE"]]),
        (lambda: first_of_each_cell(4 + (col("period") + col("cluster")) % 4), {}, [["h-iATE", "h-cATE"], *ALL[2:]]),
        (lambda: trial(size=10, periods=6), {"implementation": 1}, [["h-iATE", "v-cATE"], *ALL[1:3]]),
    ],
)
def test_estimands_are_merged_just_when_every_replicate_agrees(data, options, groups):
    result = lcrt_std.fit(data(), BASE, **options)
    distinct = equalities.overall(result)
    assert list(distinct.groups.values()) == groups and not distinct.is_unadjusted
    replicates = result.replicates().partition_by("estimand", as_dict=True)
    for (a,), (b,) in combinations(replicates, 2):
        agree = np.allclose(replicates[a,]["estimate"], replicates[b,]["estimate"], rtol=0, atol=1e-10)
        assert agree == (distinct.leader(a) == distinct.leader(b))


def test_numbers_that_only_happen_to_agree_are_not_merged():
    result = lcrt_std.fit(trial().with_columns(y=col("trt") * 2.0), BASE)
    assert np.ptp(result.tidy()["estimate"].to_numpy()) < 1e-12
    assert "by design" not in section(result.report(), "estimates")


def test_what_is_equal_by_design_appears_once_with_the_reason():
    rows = trial(cohort=True, clusters=12)
    result = lcrt_std.fit(rows, "y ~ factor(period) + trt", subject="subject", by_exposure=True, subgroup="x1")
    page = result.report()
    said = section(page, "estimates")
    assert "By design h-iATE = v-iATE and h-cATE = v-cATE, because each cluster has the same number" in said
    assert "adjusted and unadjusted estimates are equal by design" in said
    tables = words("".join(re.findall("<table>.*?</table>", page, re.S)))
    assert "unadjusted" not in tables and tables.count("v-iATE") == tables.count("h-iATE = v-iATE") > 4
    assert section(page, "informative-sizes").count("adjusted") == 1
    assert [label.get_text() for label in result.plot("forest").axes[0].get_yticklabels()] == ["adjusted"] * 2
    for kind in ("periods", "exposure", "influence"):
        assert [axes.get_title("left") for axes in result.plot(kind).axes] == ["h-iATE = v-iATE", "h-cATE = v-cATE"]
    assert "nothing to test" in section(lcrt_std.fit(trial(size=10), BASE).report(), "informative-sizes")


def test_the_page_holds_the_new_tables_in_blocks_that_fit():
    rows = trial(clusters=15, periods=16, size=(3, 6), dropout=0.1)
    result = lcrt_std.fit(rows, BASE)
    page = result.report()
    flow = section(page, "flow-of-clusters-and-people")
    shown = [int(n) for line in re.findall(r"People analysed([\d ]+)", flow) for n in line.split()]
    assert "continued, part 2" in flow and sorted(shown) == sorted(result.flow()["people"])
    x2, baseline = result.baseline().row(1, named=True), section(page, "baseline-characteristics")
    expected = [x2[name] for name in ("mean0", "sd0", "mean1", "sd1", "difference", "smd")]
    assert numbers_after("x2", baseline[baseline.index("By condition") :], 6) == pytest.approx(expected, abs=5e-3)
    assert "No mean ratio is given: the outcome takes negative values" in section(page, "estimates")


def test_a_cluster_without_a_usable_row_is_counted_among_the_dropped(tmp_path):
    rows = trial().with_columns(y=pl.when(col("cluster") != 2, col("days") > 12).then("y"))
    lcrt_std.fit(rows, BASE).save(tmp_path / "result.json")
    result, dropped = lcrt_std.load(tmp_path / "result.json"), rows["y"].null_count()
    assert result.design.dropped_rows == dropped > result.flow()["dropped_rows"].sum()
    text = words(result.report())
    assert f"We dropped {dropped} rows" in text
    assert "We left out 1 further cluster that had no usable row" in text


def test_an_offset_alone_is_not_said_to_give_rates():
    rows, formula = trial(family="poisson"), f"{BASE} + offset(log(days))"
    for person_time, is_rate in ((None, False), ("days", True)):
        result = lcrt_std.fit(rows, formula, family="poisson", scale="log_ratio", person_time=person_time)
        text = opening(result.report(estimand="h-iATE"))
        assert ("The rate ratio" in text, "The mean count ratio" in text) == (is_rate, not is_rate)
        assert ("not on rates" in text) != is_rate
