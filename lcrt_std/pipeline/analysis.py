"""The pipeline: source, scan, working model, standardization, jackknife."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

from lcrt_std._version import __version__
from lcrt_std.common.progress import progress
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import Formula
from lcrt_std.inference.comparators import comparators
from lcrt_std.inference.jackknife import Replicates, leave_one_out
from lcrt_std.inference.soundness import check_sound
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.models.base import Model
from lcrt_std.models.choose import choose_model
from lcrt_std.pipeline import assemble
from lcrt_std.pipeline.data_sets import DataSet
from lcrt_std.pipeline.trial import open_trial
from lcrt_std.results.findings import Estimates
from lcrt_std.results.result import Result
from lcrt_std.spec import Spec


@dataclass(frozen=True)
class Analysed:
    model: Model
    replicates: Replicates
    estimates: Estimates


def analyse_data_set(
    data_set: DataSet, standardizer: Standardizer, formula: Formula, spec: Spec, custom: Any, notes: Notes
) -> Analysed:
    model = choose_model(data_set.matrix, data_set.rows, formula, spec, custom, notes)
    replicates = leave_one_out(model, standardizer, spec.scale, spec.refits)
    check_sound(model, replicates, standardizer, spec, notes)
    others = comparators(model, replicates.parameters, standardizer, spec, notes) if spec.comparators else {}
    estimates = assemble.estimates_of(data_set.matrix.cells, standardizer, replicates.means, others, spec)
    return Analysed(model, replicates, estimates)


def analyse(data: Any, spec: Spec, custom: Any = None) -> Result:
    """The result holds one set of estimates for each imputation, and pools them when it is read."""
    notes = Notes()
    trial = open_trial(data, spec, notes, is_custom=custom is not None)
    spec, data_sets = trial.spec, trial.data_sets
    others = ((other, trial.standardizer.for_imputation(other.matrix)) for other in data_sets.others)
    estimates, fits = [], []
    with progress("Analysing", data_sets.count) as advance:
        for data_set, standardizer in chain([(data_sets.first, trial.standardizer)], others):
            analysed = analyse_data_set(data_set, standardizer, trial.formula, spec, custom, notes)
            estimates.append(analysed.estimates)
            fits.append(assemble.fitted_model(analysed.model, analysed.replicates, notes))
            advance(1)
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
    )
