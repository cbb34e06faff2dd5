"""The pipeline: source, scan, working model, standardization, jackknife."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

from lcrt_std._version import __version__
from lcrt_std.common.progress import progress
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import Formula
from lcrt_std.inference import exposure
from lcrt_std.inference.comparators import comparators
from lcrt_std.inference.exposure import Exposures
from lcrt_std.inference.jackknife import Replicates, leave_one_out
from lcrt_std.inference.soundness import check_sound
from lcrt_std.inference.standardize import Stacked, Standardizer
from lcrt_std.models.base import Model
from lcrt_std.models.choose import choose_model
from lcrt_std.pipeline import assemble
from lcrt_std.pipeline.data_sets import DataSet
from lcrt_std.pipeline.describe import description_of, pooled_description
from lcrt_std.pipeline.provenance import provenance_of
from lcrt_std.pipeline.trial import Trial, for_each_subgroup, open_trial
from lcrt_std.results.comparison import comparison_warnings
from lcrt_std.results.findings import Estimates
from lcrt_std.results.result import Result
from lcrt_std.sources.engines.watch import blaming_any_change
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Analysed:
    model: Model
    replicates: Replicates
    estimates: Estimates
    exposures: Exposures | None


def analyse_data_set(
    data_set: DataSet, standardizer: Standardizer, formula: Formula, spec: Spec, custom: Any, notes: Notes
) -> Analysed:
    model = choose_model(data_set.matrix, data_set.rows, formula, spec, custom, notes)
    times = exposure.by_time(standardizer) if spec.by_exposure else []
    together = Stacked([standardizer, *times])
    replicates = leave_one_out(model, together, spec.scale, spec.refits)
    replicates.means, *by_time = together.apart(replicates.means)
    check_sound(model, replicates, standardizer, spec, notes)
    others = comparators(model, replicates.parameters, standardizer, spec, notes) if spec.comparators else {}
    estimates = assemble.estimates_of(data_set.matrix.cells, standardizer, replicates.means, others, spec)
    return Analysed(
        model, replicates, estimates, exposure.exposures_of(standardizer, times, by_time) if times else None
    )


def analyse(data: Any, spec: Spec, custom: Any = None) -> Result:
    """The result holds one set of estimates for each imputation, and pools them when it is read."""
    notes = Notes()
    trial = open_trial(data, spec, notes, is_custom=custom is not None)
    with blaming_any_change(trial.data_sets.confirm_unchanged):
        return _result(trial, custom, notes)


def _result(trial: Trial, custom: Any, notes: Notes) -> Result:
    spec, data_sets = trial.spec, trial.data_sets
    others = ((other, trial.standardizer.for_imputation(other.matrix)) for other in data_sets.others)
    estimates, fits, exposures, digests, descriptions = [], [], [], [], []
    with progress("Analysing", data_sets.count) as advance:
        for data_set, standardizer in chain([(data_sets.first, trial.standardizer)], others):
            analysed = analyse_data_set(data_set, standardizer, trial.formula, spec, custom, notes)
            estimates.append(analysed.estimates)
            fits.append(assemble.fitted_model(analysed.model, analysed.replicates, notes))
            exposures += [analysed.exposures] if analysed.exposures else []
            digests.append(data_set.digest)
            descriptions.append(description_of(data_set.matrix, trial.formula, spec))
            advance(1)
    subgroups = for_each_subgroup(trial, lambda part, own: _result(part, custom, own), notes)
    for text in comparison_warnings(subgroups) if subgroups else ():
        notes.warn(f"Subgroups of {spec.subgroup}: {text}")
    data_sets.confirm_unchanged()
    return Result(
        spec=spec,
        design=assemble.design_of(data_sets, notes),
        working_model=assemble.model_report(fits, data_sets.first.matrix.cells, notes),
        estimates=assemble.stacked(estimates, spec, notes),
        warnings=notes.warnings,
        notes=notes.remarks,
        engine=data_sets.engine,
        version=__version__,
        _imputation_model=data_sets.imputation_model,
        _exposures=assemble.stacked_exposures(exposures, data_sets.first.matrix.cells, spec, notes),
        _subgroups=dict(subgroups),
        provenance=provenance_of(digests, subgroups, notes),
        _description=pooled_description(descriptions),
    )
