"""A result as one self-contained web page, and as a fragment for notebooks."""

import os

from lcrt_std.common.atomic import atomic_path, check_writable
from lcrt_std.errors import listing, plural
from lcrt_std.formula.terms import parse_formula
from lcrt_std.reporting import diagnostics, exposure, markup, methods, subgroups, wording
from lcrt_std.reporting.markup import element
from lcrt_std.reporting.plots import plot
from lcrt_std.results.findings import ESTIMATORS, Findings

# The browser itself then refuses scripts and any request.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(found: Findings, path: str | os.PathLike[str] | None = None, overwrite: bool = False) -> str:
    """The page's HTML, which is also written to `path` if that is given."""
    if path is not None:
        check_writable(path, overwrite)
    page = _page(found)
    if path is not None:
        with atomic_path(path, overwrite) as temporary:
            temporary.write_bytes(page.encode("utf-8"))
    return page


def notebook_html(found: Findings) -> str:
    """The summary as tables. The classes stop Jupyter from typesetting a label that holds `$`."""
    parts = [
        f'<div class="lcrt-std tex2jax_ignore mathjax_ignore"><style>{markup.SHARED_STYLE}</style>',
        element("strong", "Model-robust standardization"),
        _warnings(found),
        markup.facts(wording.design_facts(found) + wording.model_facts(found)),
        _estimate_table(found),
        markup.table(wording.test_table(found), "Tests for informative sizes"),
        *_exposure_tables(found),
        *_subgroup_tables(found),
        element("strong", "Notes") + markup.bullets(found.notes) if found.notes else "",
        "</div>",
    ]
    return "\n".join(filter(None, parts))


def _page(found: Findings) -> str:
    design = found.design
    title = f"Effect of treatment on {parse_formula(found.spec.formula).response}"
    sections = {
        "Design": _design(found),
        "Estimands": _estimands(found),
        "Estimates": _estimates(found),
        "Effects by period": _periods(found),
        "Effects by exposure time": _exposure(found),
        "Subgroups": _subgroups(found),
        "Informative sizes": _size_tests(found),
        "Diagnostics": _diagnostics(found),
        "Working model": _working_model(found),
        "Methods": [element("p", methods.methods_paragraph(found))],
        "Provenance": [markup.facts(found.provenance.facts())] if found.provenance else [],
    }
    ids = {name: name.lower().replace(" ", "-") for name, parts in sections.items() if parts}
    alert = f'<p class="warning">This analysis has <a href="#diagnostics">{plural(len(found.warnings), "warning")}</a>'
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        element("title", title),
        f'<style>{markup.PAGE_STYLE}{markup.SHARED_STYLE}</style>\n</head>\n<body class="lcrt-std">\n<header>',
        element("h1", title),
        element("p", f"Cluster-randomized trial, {design.name}; analysed by model-robust standardization", "aside"),
        "<nav>" + " ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in ids.items()) + "</nav>",
        f"{alert}, under Diagnostics, to read before relying on its numbers.</p>" if found.warnings else "",
        "</header>\n<main>",
    ]
    for name, anchor in ids.items():
        lines += [f'<section id="{anchor}">', element("h2", name), *sections[name], "</section>"]
    return "\n".join(filter(None, lines)) + "\n</main>\n</body>\n</html>\n"


def _figure(found: Findings, kind: str, alternative: str, caption: str) -> str:
    from lcrt_std.reporting.plots.canvas import svg

    return markup.figure(svg(plot(found, kind)), alternative, caption)


def _warnings(found: Findings) -> str:
    listed = element("strong", "Warnings") + markup.bullets(found.warnings)
    return f'<div class="warning">{listed}</div>' if found.warnings else ""


def _estimate_table(found: Findings) -> str:
    return markup.table(wording.estimate_table(found), f"Treatment effect: {wording.effect_name(found)}")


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
        "treated with the average if no one were; they differ in who counts how much. The protocol should name one "
        "as primary."
    )
    meanings = methods.estimand_meanings(found).items()
    return [
        element("p", introduction),
        markup.facts((name, f"{sentence} ({full.capitalize()}.)") for name, (full, sentence) in meanings),
    ]


def _estimates(found: Findings) -> list[str]:
    introduction = (
        f"Effects are {wording.effect_name(found)}s of treatment against control, so {int(wording.is_ratio(found))} "
        "means no effect. Unadjusted estimates use the outcomes alone. Adjusted estimates answer the same question "
        "with the help of the working model, which can make them more precise."
    )
    key = (
        "mu(1) and mu(0) are the estimated average outcomes with and without treatment. SE: standard error; CI: "
        "confidence interval; df: degrees of freedom"
        + ("; FMI: fraction of missing information" if found.imputations else "")
        + "".join(f"; {name}: {methods.COMPARATORS[name]}" for name in found.estimates.estimators[len(ESTIMATORS) :])
    )
    header, rows = wording.estimate_table(found)
    at = header.index("Estimate")
    adjusted = "; ".join(f"{row[0]} {row[at]} ({row[at + 2]})" for row in rows if row[1] == "adjusted")
    alternative = f"Forest plot of {wording.effect_name(found)}s. Adjusted estimates: {adjusted}."
    caption = f"Estimates with {wording.confidence(found)} confidence intervals."
    return [
        element("p", introduction),
        _estimate_table(found),
        element("p", key + ".", "aside"),
        _figure(found, "forest", alternative, caption),
    ]


def _periods(found: Findings) -> list[str]:
    kept = found.design.kept_periods
    if len(found.design.periods) == 1:
        return []
    table = found.period_effects(wording.is_ratio(found)).filter(estimator="adjusted")
    header, rows = wording.estimate_table(found, table)
    at = header.index("Estimate")
    # One row a period and one column an estimand keeps 60 periods to a page or two.
    cells = [row[at] if row[at + 2] == wording.NOTHING else f"{row[at]} ({row[at + 2]})" for row in rows]
    columns = {name: cells[k * len(kept) : (k + 1) * len(kept)] for k, name in enumerate(found.spec.estimands)}
    columns["h-iATE"] = columns.pop("v-iATE")
    names = [name.replace("h-iATE", "h-iATE and v-iATE") for name in columns]
    lines = [list(line) for line in zip(map(wording.name, kept), *columns.values())]
    introduction = (
        "The effect within each period that has both arms. These rest on less data than the overall estimates, so "
        "they vary more. Within one period, h-iATE and v-iATE are the same."
    )
    alternative = f"The {wording.effect_name(found)} in {plural(len(kept), 'period')}; the next table has the numbers."
    caption = f"Adjusted {wording.effect_name(found)} ({header[at + 2]}) in each period"
    return [
        element("p", introduction),
        _figure(found, "periods", alternative, "The dashed line is the estimate over all periods."),
        markup.table((["Period", *names], lines), caption, labels=1),
    ]


def _exposure_tables(found: Findings) -> list[str]:
    if not found._exposures:
        return []
    caption = f"Adjusted {wording.effect_name(found)} at each exposure time, and its weight in the overall estimand"
    return [
        markup.table(exposure.effect_table(found), caption),
        markup.table(exposure.time_table(found), "What each exposure time rests on"),
        markup.table(exposure.constancy_table(found), "Tests that the effect is constant over exposure time"),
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
    return list(map(markup.table, subgroups.subgroup_tables(found), captions)) if found._subgroups else []


def _subgroups(found: Findings) -> list[str]:
    if not found._subgroups:
        return []
    introduction = (
        f"The analysis was repeated for each value of “{found.spec.subgroup}”. Judge whether the effect differs by the "
        f"test of equality, and not by which intervals exclude no effect. {subgroups.SIMULTANEOUS}"
    )
    alternative = "Forest plot of the adjusted h-iATE in each subgroup; the next table has the numbers."
    figure = _figure(found, "subgroups", alternative, "The tables give the other estimands too.")
    return [element("p", introduction), figure, *_subgroup_tables(found)]


def _size_tests(found: Findings) -> list[str]:
    introduction = (
        "The estimands differ when the effect depends on how many people a cluster or a period has. A small p-value "
        "is evidence that they differ, so that the choice of estimand matters; a large one does not show that they "
        "are equal. The global test compares h-iATE, h-cATE, v-iATE and v-cATE at once."
    )
    return [element("p", introduction), markup.table(wording.test_table(found), "Tests that estimands are equal")]


def _diagnostics(found: Findings) -> list[str]:
    parts = [_warnings(found) or element("p", "The analysis gave no warnings.")]
    if found.notes:
        parts += [element("h3", "Notes"), markup.bullets(found.notes)]
    parts += [element("h3", "Convergence"), markup.facts(diagnostics.convergence_facts(found))]
    if (components := diagnostics.component_table(found))[1]:
        parts += [element("h3", "Variances and correlations"), markup.table(components, "In the working model")]
        if found.working_model.icc:
            latent = not found.spec.distribution.is_linear and bool(parse_formula(found.spec.formula).random)
            scale = ", on the link scale" if latent else ""
            meaning = f"ICC: intraclass correlation, given the model's covariates{scale}."
            parts.append(element("p", meaning, "aside"))
    return [*parts, *_influence(found), *_attendance(found), *_imputation(found)]


def _influence(found: Findings) -> list[str]:
    table = diagnostics.influence_table(found)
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


def _imputation(found: Findings) -> list[str]:
    if not found.imputations:
        return []
    introduction = (
        f"Results are pooled over {found.imputations} imputations; {found.advisable_imputations} are advisable for "
        "standard errors that would vary by under 5% on imputing again. FMI is the fraction of information lost to "
        "missing values, and RIV the relative increase in variance. The Monte Carlo error is how much an estimate "
        "would vary on imputing again."
    )
    table = markup.table(diagnostics.imputation_table(found), "What the missing values cost")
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
