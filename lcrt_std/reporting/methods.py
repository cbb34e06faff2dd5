"""What each estimand means, and the analysis that ran, in sentences for a paper or a committee."""

from lcrt_std.errors import listing, plural
from lcrt_std.formula.implied import offset_gives_no_rate
from lcrt_std.formula.terms import Formula, parse_formula
from lcrt_std.reporting import wording
from lcrt_std.reporting.diagnostics import fits_named
from lcrt_std.reporting.exposure import exposure_sentences
from lcrt_std.reporting.imputation import imputation_sentences
from lcrt_std.results.findings import ESTIMATORS, Findings

CORRELATIONS = {
    "independence": "treated all observations as independent",
    "exchangeable": "was exchangeable: the same for any two observations of a cluster",
    "nested": "was nested exchangeable: one value within a period and another between periods",
    "decay": "decayed exponentially with the distance between periods",
    "block": "was block exchangeable: one value within a period, one between periods and one within a person",
    "proportional_decay": "had proportional decay: within and between people, it fell as periods lay further apart",
}
COMPARATORS = {
    "coef": "the working model's own treatment coefficient, which need not estimate the estimand it is listed under",
    "ancova1": "ANCOVA I, weighted least squares with the covariates' main effects",
    "ancova3": "ANCOVA III, weighted least squares with the covariates and their interactions with treatment",
}


def estimand_meanings(found: Findings) -> dict[str, tuple[str, str]]:
    """Each estimand's full name, and a sentence on whom it counts equally."""
    spec = found.spec
    person = "every observation of a person" if spec.subject else "every person"
    person, each = ("every unit of person-time",) * 2 if spec.person_time else (person, "every person")
    cells = (
        "every cluster-period counts equally, whatever its size"
        if spec.v_cate == "cell"
        else "every period counts equally, and within a period so does every cluster, whatever its size"
    )
    meanings = {
        "h-iATE": (
            "horizontal individual-average treatment effect",
            f"The effect across individuals: {person} counts equally, so large clusters and busy periods weigh more.",
        ),
        "h-cATE": (
            "horizontal cluster-average treatment effect",
            "The effect across clusters: every cluster counts equally, whatever its size, with its people pooled "
            "over the periods.",
        ),
        "v-iATE": (
            "vertical individual-average treatment effect",
            "The effect across individuals in an average period: every period counts equally, and within a period "
            f"so does {each}.",
        ),
        "v-cATE": (
            "vertical cluster-average treatment effect",
            f"The effect across clusters in an average period: {cells}.",
        ),
        "w-ATE": (
            "weighted average treatment effect",
            f"The effect in a weighted population: {person} counts in proportion to the column “{spec.weights}”.",
        ),
    }
    return {name: meanings[name] for name in spec.estimands}


def methods_paragraph(found: Findings) -> str:
    formula = parse_formula(found.spec.formula)
    parts = [
        *_data(found, formula),
        *_estimands(found, formula),
        *_working_model(found, formula),
        *_inference(found),
        *exposure_sentences(found),
        *_subgroups(found),
        *_missing_data(found),
        *_trouble(found),
        f"The analysis used lcrt_std {found.version} on {found.engine}.",
    ]
    if found.spec.aggregates_only:
        parts.append("Only aggregates left that engine.")
    return " ".join(parts)


def _data(found: Findings, formula: Formula) -> list[str]:
    spec, design = found.spec, found.design
    sentences = [
        f"We analysed the outcome “{formula.response}” in a cluster-randomized trial ({design.name}) of "
        f"{plural(len(design.clusters), 'cluster')} and {plural(len(design.periods), 'period')}, using "
        f"{plural(design.people, 'observation')}."
    ]
    if design._lost_clusters:
        sentences.append(f"We left out {plural(design._lost_clusters, 'further cluster')} that had no usable row.")
    if spec.trials:
        sentences.append(
            f"These came as {plural(design.rows, 'row')}, each holding the outcome's {spec.outcome_is} over the "
            f"number of people in “{spec.trials}”."
        )
    if spec.person_time:
        sentences.append(
            f"They had {wording.total_time(found)}. Rates are events over that time, which took the place of the "
            "number of people in every weight."
        )
    if spec.strata or spec.probability:
        certain = int((design.cells["status"] == "certain").sum())
        lost = f" {plural(certain, 'cluster-period')} with only one possible arm had no weight." if certain else ""
        sentences.append(
            f"Clusters were randomized {wording.allocation(found)}. Outcomes and residuals were weighted by the "
            f"inverse of the chance of the cell's own arm, which was held fixed in the jackknife.{lost}"
        )
    if spec.sequence:
        sentences.append(f"Each cluster's sequence was given by “{spec.sequence}”.")
    if spec.subject:
        people = f" of {plural(design.attendance.people, 'person', 'people')}" if design.attendance else ""
        sentences.append(f"It followed a cohort{people}, identified within clusters by “{spec.subject}”.")
    sentences += [f"“{column}” was coded {coding}." for column, coding in wording.codings(found).items()]
    if spec.period_order:
        sentences.append(f"The periods were taken in the order {listing(design.periods, 12)}.")
    if spec.implementation:
        which = (
            f"marked by “{spec.implementation}”"
            if isinstance(spec.implementation, str)
            else f"the first {plural(spec.implementation, 'period')} from each switch to treatment"
        )
        count = int((design.cells["status"] == "implementation").sum())
        use = "but stayed in" if spec.fit_implementation else "and were left out of"
        sentences.append(
            f"Implementation cluster-periods ({which}; {count:,} in all) had no weight in the estimands {use} the "
            "working model's fit."
        )
    return sentences


def _estimands(found: Findings, formula: Formula) -> list[str]:
    spec, design = found.spec, found.design
    kept = design.kept_periods
    periods = f"the {plural(len(kept), 'period')} with both arms ({listing(kept, 12)})"
    weighted = f", and an average weighted by “{spec.weights}” (w-ATE)," if spec.weights else ""
    effect = wording.effect_name(found)
    sentences = [
        "We estimated the horizontal and vertical individual- and cluster-average treatment effects (h-iATE, h-cATE, "
        f"v-iATE and v-cATE){weighted} as marginal {effect}s of treatment against control"
        f"{f', over {periods}' if len(design.periods) > 1 else ''}.",
        *([f"The pre-specified estimand was {found._prespecified}."] if found._prespecified else []),
        f"v-cATE gave each {'cluster-period' if spec.v_cate == 'cell' else 'period'} equal weight.",
    ]
    if offset_gives_no_rate(formula, spec):
        sentences.append(
            "Each arm's outcome is a mean count per observation; the offset entered only the working model."
        )
    return [
        *sentences,
        "Unadjusted estimates compare weighted means of the arms, period by period. Adjusted estimates use "
        "model-robust standardization (Fang, Wang, Heagerty, Wang and Li, arXiv:2507.17190), which augments those "
        "means with a working model's predictions under each arm, and which randomization keeps consistent even if "
        "that model is wrong, provided that the treatment has not affected its covariates.",
    ]


def is_users_model(found: Findings) -> bool:
    """Whether `model=` was given. Its link and its assumptions are then unknown to us."""
    return found.working_model.description.endswith("refitted on rows")


def _working_model(found: Findings, formula: Formula) -> list[str]:
    spec, model = found.spec, found.working_model
    supplied = ", supplied by the analyst," if is_users_model(found) else ""
    sentences = [
        f"The working model{supplied} was: {model.description}. Its formula was {' '.join(spec.formula.split())}."
    ]
    if not supplied:
        sentences += _fitting(found, formula)
    sentences += [note for note in found.notes if note.startswith("The fixed cluster effects")]
    if model.aliased:
        sentences.append(f"Columns that earlier ones determine were dropped: {listing(model.aliased)}.")
    return sentences


def _fitting(found: Findings, formula: Formula) -> list[str]:
    spec, family = found.spec, found.spec.distribution
    unit = "cluster-period means" if spec.level == "cell" else "individual observations"
    periods = " from all periods" if len(found.design.periods) > 1 else ""
    weights = ", without the weights" if spec.weights else ""
    fitted = (
        f"It had the {family.title} family and {family.link_name} link, and was fitted to {unit}{periods}{weights}."
    )
    if not formula.random:
        return [fitted, f"Its working correlation {CORRELATIONS[spec.corstr]}."]
    if family.is_linear:
        return [fitted, f"Variances were estimated by {'restricted ' if spec.reml else ''}maximum likelihood."]
    # A Poisson model's mean has an exact form, which is used whatever `marginal` is.
    logistic = "Hedeker's approximation" if spec.marginal == "closed_form" else "Gauss-Hermite quadrature"
    return [
        fitted,
        "Its likelihood was maximized under the Laplace approximation, and predictions were averaged over the "
        f"random effects by {logistic if family.is_binary else 'the exact log-normal mean'}.",
    ]


def _inference(found: Findings) -> list[str]:
    record, df = found.working_model.convergence, len(found.design.clusters) - 1
    refits = f"Of {record.fits:,} fits, {record.exact:,} {'was' if record.exact == 1 else 'were'} exact"
    if record.method != "exact":
        refits += f"; the rest used {record.method}, with {wording.shortcut_error(record)}."
    else:
        refits = "Every refit was exact." if record.converged else f"{refits}."
    freedom = (
        f"Barnard and Rubin's degrees of freedom ({df:,} with complete data)"
        if found.imputations
        else plural(df, "degree") + " of freedom"
    )
    scale = ", on the log scale" if wording.is_ratio(found) else ""
    sentences = [
        "Standard errors come from a leave-one-cluster-out jackknife, which rebuilds the weights and re-estimates the "
        "working model without each cluster.",
        refits,
        f"Two-sided p-values and {wording.confidence(found)} confidence intervals use the t distribution with "
        f"{freedom}{scale}, with no correction for multiple comparisons.",
        "Informative sizes were tested by F tests that the estimands are equal.",
    ]
    if others := [name for name in found.estimates.estimators if name not in ESTIMATORS]:
        described = "; ".join(f"{COMPARATORS[name]} ({name})" for name in others)
        sentences.append(f"For comparison we also report, with standard errors from the same jackknife: {described}.")
    return sentences


def _subgroups(found: Findings) -> list[str]:
    if not found._subgroups:
        return []
    return [
        f"The analysis was repeated for each value of “{found.spec.subgroup}” ({listing(list(found._subgroups))}). "
        "The subgroups' covariance comes from leaving each cluster out of all of them at once. It gave an F test that "
        "their effects are equal, and simultaneous intervals from the multivariate t distribution."
    ]


def _missing_data(found: Findings) -> list[str]:
    dropped, sentences = found.design.dropped_rows, []
    if found.imputations:
        scale = " on the log scale" if wording.is_ratio(found) else ""
        sentences.append(
            f"The whole analysis was repeated on each of {plural(found.imputations, 'imputed data set')}. Estimates "
            f"were pooled by Rubin's rules{scale}, and tests by the "
            "multivariate Wald rule D1."
        )
        sentences = [*imputation_sentences(found), *sentences]
    cohort = found.design.attendance
    if cohort and cohort.complete < cohort.people:
        handled = "" if found.imputations else "; the visits observed were analysed, without imputation"
        sentences.insert(0, f"Follow-up was incomplete for {cohort.people - cohort.complete:,} of the cohort{handled}.")
    if dropped:
        reason = "a missing value" + (" or no time at risk" if found.spec.person_time else "")
        when = "that remained after imputation" if found.imputations else "(a complete-case analysis)"
        sentences.append(f"We dropped {plural(dropped, 'row')} for {reason} {when}.")
    return sentences if dropped else [*sentences, "No row was dropped for a missing value."]


def _trouble(found: Findings) -> list[str]:
    record = found.working_model.convergence
    instead = "last iterate" if found.spec.corstr == "independence" else "independence fit"
    problems = [
        (record.failed, f"The working model did not converge in {{}}; the {instead} was used."),
        (record.separated, "There was separation in {}; predictions were taken at the limit."),
        (record.constrained, "The working correlation had to be constrained in {}."),
    ]
    sentences = [sentence.format(fits_named(fits)) for fits, sentence in problems if fits]
    return sentences + [warning for warning in found.warnings if "not protected by randomization" in warning]
