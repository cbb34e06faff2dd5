"""A result as one self-contained web page, and as a fragment for notebooks."""

import os
from dataclasses import replace

from lcrt_std.common.atomic import atomic_path, check_writable
from lcrt_std.errors import OptionError, listing, plural
from lcrt_std.formula.terms import parse_formula
from lcrt_std.reporting import answer, diagnostics, exposure, markup, methods, participants, subgroups, wording
from lcrt_std.reporting.markup import element
from lcrt_std.reporting.plots import plot
from lcrt_std.results import equalities
from lcrt_std.results.equalities import Distinct
from lcrt_std.results.findings import ESTIMATORS, Findings
from lcrt_std.spec import require_choice

# The browser itself then refuses scripts and any request.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    found: Findings, path: str | os.PathLike[str] | None = None, overwrite: bool = False, estimand: str | None = None
) -> str:
    """The page's HTML, which is also written to `path` if that is given."""
    if estimand is not None:
        require_choice("estimand", estimand, found.spec.estimands)
        if found._prespecified not in (None, estimand):
            raise OptionError(
                f"This result records {found._prespecified} as pre-specified, so its report cannot say that of "
                f"{estimand}. Drop estimand=; the report's tables have every estimand."
            )
        found = replace(found, _prespecified=estimand)
    if path is not None:
        check_writable(path, overwrite)
    page = _page(found)
    if path is not None:
        with atomic_path(path, overwrite) as temporary:
            temporary.write_bytes(page.encode("utf-8"))
    return page


def notebook_html(found: Findings) -> str:
    """The summary as tables. The classes stop Jupyter from typesetting a label that holds `$`."""
    distinct = equalities.overall(found)
    tests = answer.size_test_table(found, distinct)
    parts = [
        f'<div class="lcrt-std tex2jax_ignore mathjax_ignore"><style>{markup.SHARED_STYLE}</style>',
        element("strong", "Model-robust standardization"),
        _warnings("Warnings", found.warnings),
        markup.facts(wording.design_facts(found) + wording.model_facts(found)),
        _estimate_table(found, distinct),
        _once(distinct),
        markup.table(tests, "Tests for informative sizes") if tests[1] else "",
        *_exposure_tables(found),
        *_subgroup_tables(found),
        element("strong", "Notes") + markup.bullets(found.notes) if found.notes else "",
        "</div>",
    ]
    return "\n".join(filter(None, parts))


def _page(found: Findings) -> str:
    design, distinct = found.design, equalities.overall(found)
    title = f"Effect of treatment on {parse_formula(found.spec.formula).response}"
    sections = {
        "Estimates": _estimates(found, distinct),
        "Estimands": _estimands(found),
        "Design": _design(found),
        "Flow of clusters and people": participants.flow_section(found),
        "Baseline characteristics": participants.baseline_section(found),
        "Effects by period": _periods(found),
        "Effects by exposure time": _exposure(found),
        "Subgroups": _subgroups(found),
        "Informative sizes": _size_tests(found, distinct),
        "Diagnostics": _diagnostics(found, distinct),
        "Working model": _working_model(found),
        "Methods": [element("p", methods.methods_paragraph(found))],
        "Provenance": [markup.facts(found.provenance.facts())] if found.provenance else [],
    }
    ids = {name: name.lower().replace(" ", "-") for name, parts in sections.items() if parts}
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        element("title", title),
        f'<style>{markup.PAGE_STYLE}{markup.SHARED_STYLE}</style>\n</head>\n<body class="lcrt-std">\n<header>',
        element("h1", title),
        element("p", f"Cluster-randomized trial, {design.name}; analysed by model-robust standardization", "aside"),
        "</header>\n<main>",
        *_answer(found, distinct),
        "<nav>" + " ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in ids.items()) + "</nav>",
    ]
    for name, anchor in ids.items():
        lines += [f'<section id="{anchor}">', element("h2", name), *sections[name], "</section>"]
    return "\n".join(filter(None, lines)) + "\n</main>\n</body>\n</html>\n"


def _answer(found: Findings, distinct: Distinct) -> list[str]:
    if estimand := found._prespecified:
        said = element("p", answer.headline(found, estimand), "headline")
        said += element("p", answer.explanation(found, estimand, distinct))
    else:
        said = element("p", answer.NOT_NAMED) + markup.bullets(answer.every_estimand(found, distinct))
    bearing, others = answer.cautions(found)
    count = f'<a href="#diagnostics">{plural(len(others), "warning")}</a>'
    return [
        f'<div class="answer">{said}</div>',
        _warnings("Read before relying on this", bearing),
        f'<p class="aside">Diagnostics has {count} about other parts of the analysis.</p>' if others else "",
    ]


def _once(distinct: Distinct) -> str:
    said = answer.equalities_text(distinct)
    return element("p", said) if said else ""


def _figure(found: Findings, kind: str, alternative: str, caption: str, **options: str) -> str:
    from lcrt_std.reporting.plots.canvas import svg

    return markup.figure(svg(plot(found, kind, **options)), alternative, caption)


def _warnings(title: str, warnings: list[str]) -> str:
    return f'<div class="warning">{element("strong", title)}{markup.bullets(warnings)}</div>' if warnings else ""


def _distinct_estimates(found: Findings, distinct: Distinct) -> wording.TextTable:
    return wording.estimate_table(found, distinct.titled(found.tidy(wording.is_ratio(found))))


def _estimate_table(found: Findings, distinct: Distinct) -> str:
    return markup.table(_distinct_estimates(found, distinct), f"Treatment effect: {wording.effect_name(found)}")


def _design(found: Findings) -> list[str]:
    design = found.design
    alternative = (
        f"Treatment and size of {plural(len(design.clusters), 'cluster')} in {plural(len(design.periods), 'period')}: "
        f"{design.name}. Periods with both arms: {listing(design.kept_periods, 12)}."
    )
    caption = "Each row is a cluster."
    if len(design.periods) > 1:
        caption += (
            " A cell is one cluster in one period. Only periods with both treated and control clusters count "
            "towards the effects; any others inform the working model."
        )
    return [markup.facts(wording.design_facts(found)), _figure(found, "design", alternative, caption)]


def _estimands(found: Findings) -> list[str]:
    introduction = (
        "An estimand is the question that an estimate answers. Each compares the average outcome if everyone were "
        "treated with the average if no one were; they differ in who counts how much."
    )
    meanings = methods.estimand_meanings(found).items()
    return [
        element("p", introduction),
        markup.facts((name, f"{sentence} ({full.capitalize()}.)") for name, (full, sentence) in meanings),
    ]


def _estimates(found: Findings, distinct: Distinct) -> list[str]:
    introduction = (
        f"Effects are {wording.effect_name(found)}s of treatment against control, so {int(wording.is_ratio(found))} "
        "means no effect."
    )
    if not distinct.is_unadjusted:
        introduction += (
            " Unadjusted estimates use the outcomes alone. Adjusted estimates answer the same question with the help "
            "of the working model, which can make them more precise."
        )
    key = (
        "mu(1) and mu(0) are the estimated average outcomes with and without treatment. SE: standard error; CI: "
        "confidence interval; df: degrees of freedom"
        + ("; FMI: fraction of missing information" if found.imputations else "")
        + "".join(f"; {name}: {methods.COMPARATORS[name]}" for name in found.estimates.estimators[len(ESTIMATORS) :])
    )
    header, rows = _distinct_estimates(found, distinct)
    at = header.index("Estimate")
    adjusted = "; ".join(f"{row[0]} {row[at]} ({row[at + 2]})" for row in rows if row[1] == "adjusted")
    alternative = f"Forest plot of {wording.effect_name(found)}s. Adjusted estimates: {adjusted}."
    caption = f"Estimates with {wording.confidence(found)} confidence intervals."
    measures, omitted = answer.measure_table(found, distinct)
    has_both = len(measures[0]) > 2
    how = ["Each has its own jackknife interval, a ratio's on the log scale."] if has_both else []
    return [
        element("p", introduction),
        _once(distinct),
        _estimate_table(found, distinct),
        element("p", key + ".", "aside"),
        markup.table(measures, "Absolute and relative effects, adjusted", labels=1) if has_both else "",
        element("p", " ".join(how + omitted), "aside"),
        _figure(found, "forest", alternative, caption) if len(rows) > 1 else "",
    ]


def _periods(found: Findings) -> list[str]:
    kept = found.design.kept_periods
    if len(found.design.periods) == 1:
        return []
    if len(kept) == 1:
        return [element("p", f"Only period {wording.name(kept[0])} has both arms, so its effect is the overall one.")]
    distinct = equalities.by_period(found)
    table = distinct.rows(found.period_effects(wording.is_ratio(found))).filter(estimator="adjusted")
    header, rows = wording.estimate_table(found, table)
    at = header.index("Estimate")
    # One row a period and one column an estimand keeps 60 periods to a page or two.
    cells = [row[at] if row[at + 2] == wording.NOTHING else f"{row[at]} ({row[at + 2]})" for row in rows]
    names = list(map(distinct.title, distinct.groups))
    columns = [cells[k * len(kept) : (k + 1) * len(kept)] for k in range(len(names))]
    lines = [list(line) for line in zip(map(wording.name, kept), *columns)]
    introduction = (
        "The effect within each period that has both arms. These rest on less data than the overall estimates, so "
        f"they vary more. Within one period {' and '.join(name for name in names if ' = ' in name)} by design."
    )
    alternative = f"The {wording.effect_name(found)} in {plural(len(kept), 'period')}; the next table has the numbers."
    caption = f"Adjusted {wording.effect_name(found)} ({header[at + 2]}) in each period"
    return [
        element("p", introduction),
        _figure(found, "periods", alternative, "Dashed lines are the estimates over all periods."),
        *markup.in_blocks((["Period", *names], lines), caption, labels=1),
    ]


def _exposure_tables(found: Findings) -> list[str]:
    if not found._exposures:
        return []
    caption = f"Adjusted {wording.effect_name(found)} at each exposure time, and its weight in the overall estimand"
    distinct = equalities.by_exposure(found)
    return [
        markup.table(exposure.effect_table(found, distinct), caption),
        markup.table(exposure.time_table(found), "What each exposure time rests on"),
        markup.table(exposure.constancy_table(found, distinct), "Tests that the effect is constant over exposure time"),
    ]


def _exposure(found: Findings) -> list[str]:
    if not found._exposures:
        return []
    introduction = (
        "Exposure time is 1 in a cluster's first treated period. The overall estimates average these effects with "
        f"the weights shown, and the row “average” gives each time the same weight. {exposure.CAUTION}"
    )
    alternative = f"The {wording.effect_name(found)} at each exposure time; the next table has the numbers."
    figure = _figure(found, "exposure", alternative, "The dashed line is the overall estimate.")
    return [element("p", introduction), figure, *_exposure_tables(found)]


def _subgroup_tables(found: Findings) -> list[str]:
    captions = f"Adjusted {wording.effect_name(found)} in each subgroup", "Tests that the subgroups' effects are equal"
    tables = subgroups.subgroup_tables(found, equalities.by_subgroup(found)) if found._subgroups else ()
    return list(map(markup.table, tables, captions))


def _subgroups(found: Findings) -> list[str]:
    if not found._subgroups:
        return []
    introduction = (
        f"The analysis was repeated for each value of “{found.spec.subgroup}”. Judge whether the effect differs by the "
        f"test of equality, and not by which intervals exclude no effect. {subgroups.SIMULTANEOUS}"
    )
    estimand = found._prespecified or "h-iATE"
    alternative = f"Forest plot of the adjusted {estimand} in each subgroup; the next table has the numbers."
    figure = _figure(found, "subgroups", alternative, "The tables give every estimand.", estimand=estimand)
    return [element("p", introduction), figure, *_subgroup_tables(found)]


def _size_tests(found: Findings, distinct: Distinct) -> list[str]:
    table = answer.size_test_table(found, distinct)
    if not table[1]:
        return [element("p", "The four estimands are equal by design, so there is nothing to test.")]
    introduction = (
        "The estimands differ when the effect depends on how many people a cluster or a period has. A small p-value "
        "is evidence that they differ, so that the choice of estimand matters; a large one does not show that they "
        "are equal."
    )
    if table[1][0][0] == "global":
        introduction += " The global test compares h-iATE, h-cATE, v-iATE and v-cATE at once."
    return [element("p", introduction), markup.table(table, "Tests that estimands are equal")]


def _diagnostics(found: Findings, distinct: Distinct) -> list[str]:
    bearing, others = answer.cautions(found)
    said = "The warnings on the answer are at the top of this report." if bearing else "No warning bears on the answer."
    parts = [element("p", said), _warnings("Other warnings", others)]
    if notes := [note for note in found.notes if note not in bearing]:
        parts += [element("h3", "Notes"), markup.bullets(notes)]
    parts += [element("h3", "Convergence"), markup.facts(diagnostics.convergence_facts(found))]
    if (components := diagnostics.component_table(found))[1]:
        parts += [element("h3", "Variances and correlations"), markup.table(components, "In the working model")]
        if found.working_model.icc:
            latent = not found.spec.distribution.is_linear and bool(parse_formula(found.spec.formula).random)
            scale = ", on the link scale" if latent else ""
            meaning = f"ICC: intraclass correlation, given the model's covariates{scale}."
            parts.append(element("p", meaning, "aside"))
    return [*parts, *_influence(found, distinct), *_attendance(found), *_imputation(found, distinct)]


def _influence(found: Findings, distinct: Distinct) -> list[str]:
    table = diagnostics.influence_table(found, distinct)
    alternative = f"The change in each estimate when a cluster is left out. Cluster {table[1][0][0]} changes it most."
    caption = "A bar to the right means that the estimate is higher without that cluster."
    return [
        element("h3", "Influence of each cluster"),
        markup.table(table, "The largest changes in the adjusted estimates, in standard errors", labels=1),
        _figure(found, "influence", alternative, caption),
    ]


def _attendance(found: Findings) -> list[str]:
    cohort, table = found.design.attendance, wording.attendance_table(found)
    if cohort is None or table is None:
        return []
    if cohort.complete == cohort.people:
        return [element("h3", "Attendance"), element("p", f"All {cohort.people:,} people have every visit.")]
    alternative = f"Share observed by period and arm. {cohort.complete:,} of {cohort.people:,} people are complete."
    unknown = "An unknown arm is that of cells whose treatment is missing in every row."
    caption = "Loss to follow-up can bias the estimates, above all if it differs between the arms."
    return [
        element("h3", "Attendance"),
        _figure(found, "attendance", alternative, caption),
        markup.table(table, "People observed, by period and arm"),
        element("p", unknown, "aside") if cohort.by_period["treated"].has_nulls() else "",
    ]


def _imputation(found: Findings, distinct: Distinct) -> list[str]:
    if not found.imputations:
        return []
    introduction = (
        f"Results are pooled over {found.imputations} imputations; {found.advisable_imputations} are advisable for "
        "standard errors that would vary by under 5% on imputing again. FMI is the fraction of information lost to "
        "missing values, and RIV the relative increase in variance. The Monte Carlo error is how much an estimate "
        "would vary on imputing again."
    )
    table = markup.table(diagnostics.imputation_table(found, distinct), "What the missing values cost")
    parts, model = [element("h3", "Imputation"), element("p", introduction), table], found._imputation_model
    if model is not None and model.profile is not None and "imputed" in model.profile["values"]:
        caption = (
            "Imputed outcomes differ from observed ones where those who left differ from those who stayed. They "
            "should still be plausible."
        )
        parts.append(_figure(found, "imputed", "Observed beside imputed outcomes, by period and arm.", caption))
    if model is not None and model.trace is not None and len(model.trace):
        caption = "Each line should wander about one level. A trend calls for more iterations."
        parts.append(_figure(found, "chains", "Summaries of the imputation model after each sweep.", caption))
    return parts


def _working_model(found: Findings) -> list[str]:
    shown = [fact for fact in wording.model_facts(found) if fact[0] in ("Formula", "Working model")]
    table = diagnostics.coefficient_table(found)
    if not table[1]:
        return [markup.facts(shown)]
    link = "" if methods.is_users_model(found) else f" on the scale of its {found.spec.distribution.link_name} link"
    averaged = ", averaged over the imputations," if found.imputations else ""
    introduction = (
        f"The model only supplies predictions. Its coefficients{link}{averaged} are given for checking; they are not "
        "the trial's result."
    )
    return [markup.facts(shown), element("p", introduction), markup.table(table, "Coefficients", labels=1)]
