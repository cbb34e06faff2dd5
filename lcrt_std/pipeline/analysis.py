"""The pipeline: source, scan, working model, standardization, jackknife."""

from typing import Any

from lcrt_std._version import __version__
from lcrt_std.common.progress import progress
from lcrt_std.engine.row_source import EngineRows
from lcrt_std.inference.comparators import comparators
from lcrt_std.inference.jackknife import leave_one_out
from lcrt_std.inference.soundness import check_sound
from lcrt_std.models.choose import choose_model
from lcrt_std.pipeline import assemble
from lcrt_std.pipeline.trial import Trial
from lcrt_std.results.result import Result
from lcrt_std.spec import Spec


def analyse(data: Any, spec: Spec, custom: Any = None) -> Result:
    """The result holds one set of estimates for each imputation, and pools them when it is read."""
    trial = Trial(data, spec, is_custom=custom is not None)
    spec, notes = trial.spec, trial.notes
    estimates, fits = [], []
    with progress("Analysing", len(trial.copies)) as advance:
        for matrix, standardizer in trial.data_sets():
            model = choose_model(matrix, EngineRows(matrix), trial.formula, spec, custom, notes)
            replicates = leave_one_out(model, standardizer, spec.scale, spec.refits)
            check_sound(model, replicates, standardizer, spec, notes)
            others = comparators(model, replicates.parameters, standardizer, spec, notes) if spec.comparators else {}
            estimates.append(assemble.estimates_of(matrix.cells, standardizer, replicates.means, others, spec))
            fits.append(assemble.fitted_model(model, replicates, notes))
            advance(1)
    return Result(
        spec=spec,
        design=trial.design(),
        working_model=assemble.model_report(fits, matrix.cells, notes),
        estimates=assemble.stacked(estimates, spec, notes),
        warnings=notes.warnings,
        notes=notes.remarks,
        engine=trial.table.backend.name,
        version=__version__,
        _imputation_model=trial.imputation_model,
    )
