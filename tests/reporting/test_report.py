"""The HTML report, its methods paragraph, and the display in notebooks."""

import base64
import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET
from dataclasses import fields, replace
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from matplotlib.image import imread
from support import BASE, trial

import lcrt_std
from lcrt_std.errors import OutputError
from lcrt_std.reporting.methods import estimand_meanings, methods_paragraph
from lcrt_std.spec import Spec

SITE, PERIOD, OUTCOME = "<b>A&E</b>", '"><script>$1$</script>', "<i>y</i>"
MIXED = BASE + " + (1|cluster)"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


class Page(HTMLParser):
    """The tags, text and tables (by caption) that a reader gets."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.tables, self.inside = [], "", {}, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.inside = tag
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.inside = None

    def handle_data(self, data):
        self.text += data + " "
        if self.inside == "caption":
            self.rows = self.tables[data] = []
        if self.inside in ("td", "th"):
            self.rows[-1][-1] += data

    def table(self, caption):
        (found,) = (rows for name, rows in self.tables.items() if caption in name)
        return [dict(zip(found[0], row, strict=True)) for row in found[1:]]

    def images(self):
        return [attributes for tag, attributes in self.tags if tag == "img"]


def values(text):
    return [float(number) for number in re.findall(r"-?[\d.]+", text)]


def imputed(frame):
    """The table with gaps, as copy 0, and three crudely completed copies."""
    rng = np.random.default_rng(1)
    filled = [frame.with_columns(pl.col("y").fill_null(pl.Series(rng.normal(size=len(frame))))) for _ in range(3)]
    return pl.concat(part.with_columns(copy=pl.lit(k)) for k, part in enumerate([frame, *filled]))


@pytest.fixture(scope="module")
def odds():
    frame = trial(family="binomial", size=(30, 60))
    return lcrt_std.fit(frame, BASE, family="binomial", scale="log_odds_ratio", confidence=0.9)


@pytest.fixture(scope="module")
def page(odds):
    return odds.report()


@pytest.fixture(scope="module")
def hostile():
    """A cohort with dropout, a mixed model, weights and comparators, and markup in every kind of label."""
    periods = ["1", PERIOD, "3", "4"]
    frame = trial(cohort=True, dropout=0.2).with_columns(
        pl.col("cluster").cast(pl.String).replace("1", SITE),
        pl.col("period").replace_strict([1, 2, 3, 4], periods),
        pl.col("trt").replace_strict({0: "<u>no", 1: "<u>yes"}),
        ("<s>" + pl.col("grade")).alias("grade"),
        (pl.col("y") + 20 * (pl.col("cluster") == 1) * (pl.col("period") == 2)).alias(OUTCOME),
        pl.col("days").alias("<q>w"),
    )
    formula = f"`{OUTCOME}` ~ factor(period) + trt + grade + (1|cluster) + (1|subject)"
    options = {"subject": "subject", "weights": "<q>w", "treated": "<u>yes", "period_order": periods}
    found = lcrt_std.fit(frame, formula, comparators=True, **options)
    return found, found.report()


def test_the_page_needs_nothing_else(page):
    parsed = Page(page)
    assert not {tag for tag, _ in parsed.tags} & {"script", "link", "iframe", "object"}
    assert not re.search(r"url\(|@import|https?:", page)
    ids = {f"#{attributes['id']}" for _, attributes in parsed.tags if "id" in attributes}
    assert {attributes["href"] for tag, attributes in parsed.tags if tag == "a"} == ids
    assert len(parsed.images()) == 4
    for image in parsed.images():
        assert len(image["alt"]) > 40
        kind, content = image["src"].split(",")
        assert kind == "data:image/svg+xml;base64"
        links = re.findall(r'href="([^"]*)"', base64.b64decode(content).decode())
        assert all(link.startswith(("#", "data:")) for link in links)


def test_the_tables_hold_the_results(odds, page):
    parsed = Page(page)
    shown = [values(f"{row['Estimate']} {row['90% CI']} {row['p']}") for row in parsed.table("effect: odds ratio")]
    tidy = odds.tidy()
    expected = np.column_stack([np.exp(tidy.select("estimate", "lower", "upper").to_numpy()), tidy["p_value"]])
    np.testing.assert_allclose(shown, expected, atol=5e-4)
    for estimand in odds.spec.estimands:
        column = "h-iATE = v-iATE" if "iATE" in estimand else estimand
        expected = odds.period_effects().filter(estimand=estimand, estimator="adjusted")
        shown = [values(row[column]) for row in parsed.table("in each period")]
        np.testing.assert_allclose(shown, np.exp(expected.select("estimate", "lower", "upper").to_numpy()), atol=5e-3)
    tests = [float(row["p"]) for row in parsed.table("estimands are equal")]
    np.testing.assert_allclose(tests, odds.size_tests()["p_value"], atol=5e-5)
    coefficients = {row["Term"]: float(row["Coefficient"]) for row in parsed.table("Coefficients")}
    assert coefficients == pytest.approx(dict(odds.working_model.coefficients), rel=1e-4)
    assert all(sentence in parsed.text for _, sentence in estimand_meanings(odds).values())
    assert methods_paragraph(odds) in parsed.text
    assert "so 1 means no effect" in parsed.text


def test_writing_is_repeatable_and_keeps_an_existing_file(odds, page, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(OutputError, match="already exists"):
        odds.report(path)
    assert path.read_text() == "mine"
    assert odds.report(path, overwrite=True) == page == path.read_bytes().decode("utf-8")
    assert os.listdir(tmp_path) == ["report.html"]


def test_labels_stay_text(hostile):
    found, html = hostile
    for shown in (html, found._repr_html_()):
        parsed = Page(shown)
        assert not {tag for tag, _ in parsed.tags} & {"b", "script", "i", "u", "s", "q"}
        assert all(label in parsed.text for label in (PERIOD, OUTCOME, "<u>yes"))
    parsed = Page(html)
    assert parsed.table("largest changes")[0]["Cluster left out"] == SITE
    assert "grade<s>mid" in [row["Term"] for row in parsed.table("Coefficients")]
    assert "grade: <s>mid" in [row["Characteristic"] for row in parsed.table("By condition")]
    assert f"from {PERIOD}" in parsed.table("By sequence")[0]
    design = parsed.images()[1]
    assert PERIOD in design["alt"]
    assert SITE in ET.fromstring(base64.b64decode(design["src"].split(",")[1])).itertext()


def test_diagnostics_hold_what_the_answer_does_not(hostile):
    found, html = hostile
    parsed = Page(html[html.index('<section id="diagnostics">') :])
    assert found.warnings and all(message in Page(html.split("<nav>")[0]).text for message in found.warnings)
    assert all(message in parsed.text for message in found.notes)
    model = found.working_model
    shown = [float(row["Estimate"]) for row in parsed.table("In the working model")]
    assert shown == pytest.approx([*model.variances.values(), *model.icc.values()], rel=1e-3)
    observed = [int(row["Observed"]) for row in parsed.table("People observed")]
    assert sum(observed) == found.design.rows
    assert len(Page(html).table("effect: mean difference")) == len(found.tidy())


def test_imputation_figures_and_methods():
    found = lcrt_std.fit(imputed(trial(cohort=True, dropout=0.2)), BASE, subject="subject", imputation="copy")
    parsed = Page(found.report())
    shown = [[float(row["FMI"]), float(row["RIV"])] for row in parsed.table("missing values cost")]
    # After imputation a cohort's follow-up is complete, so each row stands for two estimands.
    np.testing.assert_allclose(shown * 2, found.tidy().select("fmi", "riv").to_numpy(), atol=5e-4)
    assert f"{found.advisable_imputations} are advisable" in parsed.text
    assert "each of 3 imputed data sets. Estimates were pooled by Rubin's rules" in parsed.text
    assert "Barnard and Rubin's degrees of freedom (8 with complete data)" in parsed.text
    assert re.search(r"Imputations +3, pooled by Rubin's rules", str(found))


def test_the_methods_name_the_imputer_and_a_shift():
    frame = trial(cohort=True, dropout=0.2).drop_nulls()
    completed = lcrt_std.impute(frame, BASE, subject="subject", m=2, seed=7, imputer="multilevel")
    paragraph = methods_paragraph(lcrt_std.fit(completed.shift(-0.5, 0), BASE, subject="subject"))
    for words in ("by multilevel, seed 7", "for missed visits", "shifted by -0.5 under treatment"):
        assert words in paragraph
    missed = frame.group_by("subject").len().filter(pl.col("len") < 4).height
    unimputed = methods_paragraph(lcrt_std.fit(frame, BASE, subject="subject"))
    assert f"incomplete for {missed} of the cohort; the visits observed were analysed, without imputation" in unimputed


def test_a_single_period_with_nothing_to_estimate():
    frame = trial(design="parallel", periods=1).with_columns(y=pl.lit(2.0))
    parsed = Page(lcrt_std.fit(frame, "y ~ trt", period=None).report())
    assert "Effects by period" not in parsed.text
    assert "standard error is zero" in parsed.text
    assert not re.search(r"\b(nan|None|inf)\b", parsed.text)


def test_the_notebook_view_is_light_and_takes_the_themes_colours(odds, page):
    html = odds._repr_html_()
    assert len(html) < 12_000
    assert not Page(html).images()
    assert Page(html).table("effect: odds ratio") == Page(page).table("effect: odds ratio")
    assert "mathjax_ignore" in html
    style = re.search("<style>(.*)</style>", html, re.S)[1]
    assert set(re.findall(r"[ ;]color: ([^;]+)", style)) == {"inherit"}
    selectors = [part.strip() for rule in re.findall(r"([^{}]+)\{", style) for part in rule.split(",")]
    assert all(selector.startswith(".lcrt-std ") for selector in selectors)


class Average:
    def fit(self, x, y, sample_weight=None):
        self.mean = np.average(y, weights=sample_weight)
        return self

    def predict(self, x):
        return np.full(len(x), self.mean)


BINARY, COUNTS = {"family": "binomial"}, {"family": "poisson"}
# How to simulate, the arguments of fit, what the paragraph must say, and what it must not.
METHODS = [
    (
        {},
        {},
        ["(stepped wedge) of 9 clusters and 4 periods", "2 periods with both arms (2, 3)", "marginal mean differences"],
        ["Rubin", "mplementation", "w-ATE", "ANCOVA", "cohort", "likelihood", "log scale", "converge"],
    ),
    ({}, {}, ["t distribution with 8 degrees", "95% confidence", "Every refit was exact", "as independent"], []),
    ({}, {"confidence": 0.975}, ["97.5% confidence"], ["95%"]),
    ({}, {"v_cate": "period"}, ["gave each period equal"], ["each cluster-period equal"]),
    ({}, {"weights": "days"}, ["weighted by “days” (w-ATE)"], []),
    ({}, {"comparators": True}, ["the same jackknife", "(coef)", "(ancova1)", "(ancova3)"], ["sandwich"]),
    ({}, {"period_order": [1, 2, 4, 3]}, ["in the order 1, 2, 4, 3"], []),
    ({}, {"treated": 0}, ["“trt” was coded 0 = 1, 1 = 0"], []),
    ({}, {"corstr": "nested"}, ["nested exchangeable"], ["as independent"]),
    ({}, {"level": "cell"}, ["fitted to cluster-period means"], ["individual observations"]),
    ({}, {"formula": MIXED}, ["by restricted maximum likelihood", "(1|cluster)"], ["working correlation"]),
    ({}, {"formula": MIXED, "reml": False}, ["by maximum likelihood"], ["restricted", "REML"]),
    ({}, {"formula": BASE + " + I(2 * x1)"}, ["were dropped: I(2"], []),
    ({}, {"model": Average()}, ["supplied by the analyst", "Average"], ["link", "working correlation"]),
    ({"dropout": 0.1}, {}, ["We dropped", "complete-case"], ["No row was dropped"]),
    ({"cohort": True}, {"subject": "subject", "corstr": "block"}, ["a cohort of", "block exchangeable"], []),
    ({"periods": 6}, {"implementation": 1}, ["the first 1 period from each switch", "9 in all", "left out of"], []),
    (
        {"periods": 6, "implementation": 1},
        {"implementation": "implementation", "fit_implementation": True},
        ["marked by “implementation”", "stayed in the working model"],
        ["left out of"],
    ),
    (BINARY, BINARY | {"scale": "log_ratio"}, ["marginal risk ratios", "logit link", "on the log scale"], ["odds"]),
    (BINARY, BINARY | {"event": 0}, ["“y” was coded 0 = 1, 1 = 0", "risk differences"], ["log scale"]),
    (BINARY, BINARY | {"trials": "days"}, ["total over the number of people in “days”"], []),
    (BINARY, BINARY | {"trials": "days", "outcome_is": "mean"}, ["mean over the number of people in “days”"], []),
    (COUNTS, COUNTS | {"person_time": "days"}, ["of person-time in “days”", "rate differences"], []),
    ({"strata": 2, "clusters": 12}, {"strata": "stratum"}, ["within the strata of “stratum”"], []),
    ({}, {"probability": "half"}, ["with the chances in “half”"], []),
    ({}, {"by_exposure": True, "sequence": "start"}, ["at each exposure time", "sequence was given by “start”"], []),
    ({}, {"subgroup": "x1", "formula": "y ~ trt"}, ["repeated for each value of “x1”"], []),
    ({}, {"aggregates_only": True}, ["Only aggregates left"], []),
    ({}, {"formula": BASE + " + factor(cluster)"}, ["averaged out of the predictions"], []),
    (BINARY, BINARY | {"formula": MIXED}, ["Laplace", "Hedeker"], ["quadrature", "restricted"]),
    (BINARY, BINARY | {"formula": MIXED, "marginal": "gauss_hermite"}, ["Gauss-Hermite"], ["Hedeker"]),
    (BINARY | {"clusters": 300}, BINARY | {"refits": "expansion"}, ["the rest used", "Taylor"], ["Every refit"]),
    (COUNTS, COUNTS | {"formula": MIXED, "marginal": "gauss_hermite"}, ["exact log-normal mean"], ["quadrature"]),
    (COUNTS, COUNTS | {"formula": BASE + " + offset(log(days))"}, ["mean count per observation", "log link"], []),
]


@pytest.mark.parametrize(("simulated", "options", "said", "unsaid"), METHODS, ids=[case[2][0] for case in METHODS])
def test_the_methods_are_those_that_ran(simulated, options, said, unsaid):
    start = pl.col("period").filter(pl.col("trt") == 1).min().over("cluster")
    found = lcrt_std.fit(trial(**simulated).with_columns(half=0.5, start=start), **{"formula": BASE} | options)
    paragraph = methods_paragraph(found)
    assert found.working_model.description in paragraph
    assert [words for words in said if words not in paragraph] == []
    assert [words for words in unsaid if words in paragraph] == []


def test_every_option_has_a_place_in_the_methods():
    """A new argument of fit needs a sentence, and a case above."""
    covered = {option for _, options, _, _ in METHODS for option in options} | {"imputation"}
    assert {field.name for field in fields(Spec)} - covered == {"cluster", "period", "treatment"}


def test_the_methods_own_up_to_failed_fits(odds):
    record = replace(odds.working_model.convergence, failed=[None, "{7}"], separated=["2", "3"])
    paragraph = methods_paragraph(replace(odds, working_model=replace(odds.working_model, convergence=record)))
    assert "did not converge in the full fit and the refit without {7}" in paragraph
    assert "separation in the refits without 2, 3" in paragraph


@pytest.mark.skipif(not BROWSER, reason="Chromium is not on PATH")
def test_a_browser_shows_the_page_with_its_plots(hostile, tmp_path):
    (tmp_path / "report.html").write_text(hostile[1], encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += ["--window-size=900,3600", f"--screenshot={tmp_path / 'page.png'}"]
    subprocess.run([BROWSER, *flags, (tmp_path / "report.html").as_uri()], check=True, capture_output=True, timeout=120)
    pixels = imread(tmp_path / "page.png")[..., :3] * 255
    # Only the design grid has areas in the colour of treated cells.
    assert (np.abs(pixels - [0, 114, 178]).max(axis=2) < 4).sum() > 20_000
