"""The first stage for the "summaries" imputer: from each completed data set's sums to its model matrix."""

from dataclasses import replace

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.assembly import feature_map, model_matrix
from lcrt_std.engine.moments import GROUP, Moments, column_of
from lcrt_std.engine.monomials import Primitive
from lcrt_std.engine.plan import FeatureSet
from lcrt_std.engine.rows import State
from lcrt_std.engine.variables import Variables, key_of
from lcrt_std.errors import ModelError, Notes, OptionError, listing
from lcrt_std.formula.syntax import Name
from lcrt_std.formula.terms import Formula, parse_formula
from lcrt_std.imputation.sums.completed import Cohort, ImputedSums
from lcrt_std.imputation.sums.draws import triangular_roots
from lcrt_std.imputation.sums.refusals import INSTEAD, check_terms
from lcrt_std.pipeline.data_sets import DataSet, DataSets
from lcrt_std.pipeline.stack import NUMBER, carry_record, imputation_model, with_codings
from lcrt_std.spec import Spec
from lcrt_std.summaries.contents import ByVisit, differing_option
from lcrt_std.summaries.digest import digest
from lcrt_std.summaries.rows import StoredRows
from lcrt_std.summaries.support import has_person_effect, refuse_subgroups

# These options decided what was summed.
FIXED = ("cluster", "period", "treatment", "treated", "implementation", "trials", "person_time", "period_order")


def from_imputed_sums(imputed: ImputedSums, formula: Formula, spec: Spec, is_custom: bool, notes: Notes) -> DataSets:
    cohort, record = imputed.cohort, imputed.record
    spec = with_codings(spec, record)
    _check_request(Spec.from_options(record.formula, record.options), formula, spec, is_custom)
    spec = replace(spec, imputation=NUMBER)
    variables = Variables(formula, spec, cohort.schema)
    features = _features_needed(cohort, variables)
    carry_record(imputed, spec, notes)
    is_used = (cohort.cells["state"].to_numpy() < State.FITTED_CONTROL) | spec.fit_implementation

    def data_set(number: int) -> DataSet:
        gram = imputed.gram(number)
        whole = cohort.moments(imputed.cell, gram)
        entries = np.array([*(whole.features.position[feature] for feature in features.position), -1])
        moments = _restricted(whole, features, entries, is_used, spec.weights)
        matrix, histories = model_matrix(moments, variables, notes), None
        if has_person_effect(formula, spec):
            histories = _histories(imputed, gram, cohort.place[:, entries], feature_map(moments, matrix.features))
        return DataSet(matrix, StoredRows(histories, matrix), digest(moments))

    return DataSets(
        spec=spec,
        engine="summaries",
        codings=cohort.codings,
        attendance=imputed.attendance if spec.subject else None,
        first=data_set(1),
        confirm_unchanged=lambda: None,
        others=map(data_set, range(2, record.m + 1)),
        count=record.m,
        imputation_model=imputation_model(imputed),
    )


def _check_request(made: Spec, formula: Formula, spec: Spec, is_custom: bool) -> None:
    if spec.imputation:
        raise OptionError("imputation= names a column of a stacked table. These imputations need none; drop it.")
    refuse_subgroups(spec)
    if is_custom or not spec.distribution.is_linear:
        raise ModelError(
            "imputer='summaries' keeps only sums, which serve the built-in working models with family='gaussian'. "
            f"Use one of those, or impute with {INSTEAD}."
        )
    if formula.response != (response := parse_formula(made.formula).response):
        raise OptionError(f"The sums are those of {response}. Keep that outcome, or impute {formula.response} itself.")
    optional = tuple(option for option in ("subject", "weights", *spec.allocation) if getattr(spec, option))
    if option := differing_option(made, spec, FIXED + optional):
        raise OptionError(
            f"The sums were imputed with {option}={getattr(made, option)!r}. Give fit the same, or impute again with "
            f"{option}={getattr(spec, option)!r}."
        )


def _features_needed(cohort: Cohort, variables: Variables) -> FeatureSet:
    """The formula may be another than the one imputed with, if it needs no other sums."""

    def refusal(names: list[str]) -> OptionError:
        return OptionError(
            f"The imputed sums lack {listing(names)}, and imputer='summaries' keeps no rows to compute more from. "
            "Impute again with this formula."
        )

    stored = cohort.features
    if unknown := [repr(name) for name in variables.formula.columns if name not in cohort.schema.kinds]:
        raise refusal(unknown)
    needed = variables.requirements
    if lacking := [str(node) for key, node in needed.nodes.items() if key not in stored.by_key]:
        raise refusal(lacking)
    measures = tuple(stored.by_key[measure.key] for measure in needed.features.measures)
    features = replace(needed.features, measures=measures, outcome_centre=stored.outcome_centre)
    products = (feature for feature in features.position if feature not in stored.position)
    if lacking := [":".join(str(needed.nodes[part.measure]) for part in feature) for feature in products]:
        raise refusal(list(dict.fromkeys(lacking)))
    check_terms(features, variables)
    return features


def _restricted(whole: Moments, features: FeatureSet, entries: Array, is_used: Array, weights: str | None) -> Moments:
    """To some `entries` of u, which make the `features`, and to the cells that are used."""
    weighted = None
    if weights is not None:
        measure = whole.features.by_key[key_of(Name(weights), is_label=False)]
        if measure.varies:
            own = whole.products[:, whole.features.position[(Primitive(measure.key),)]]
            weighted = own + measure.centre * whole.products[:, 0]
        else:
            weighted = whole.cells[column_of(measure.key)].to_numpy()[:, None] * whole.products[:, 0]
        weighted = weighted[is_used][:, entries]
    arm = (pl.col("state") % 2).cast(pl.Float64)
    skipped = whole.cells.filter(~is_used).select(*CELL, state=int(State.IMPLEMENTATION), rows="rows", arm=arm)
    return Moments(
        features,
        whole.cells.filter(is_used).select(*GROUP, "rows", *(column_of(m.key) for m in features.constants)),
        whole.products[is_used][:, entries[:, None], entries],
        weighted,
        pl.concat([whole.unused, skipped], how="vertical_relaxed"),
    )


def _histories(imputed: ImputedSums, gram: Array, place: Array, change: Array) -> ByVisit:
    """Made-up people with the completed sums. `change` turns a visit's u into the model's features."""
    entries, place = np.unique(place, return_inverse=True)
    roots = triangular_roots(gram[:, entries[:, None], entries])
    group, person = np.nonzero(roots.any(axis=2))
    history, period = np.nonzero(imputed.cell[group] >= 0)
    keys = imputed.cohort.cells.select(CELL)[imputed.cell[group[history], period]].with_columns(group=history)
    return ByVisit(keys, roots[group[history, None], person[history, None], place[period]] @ change.T)
