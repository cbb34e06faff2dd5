"""The stages of an analysis that come before the working model: scan, and check the design and the covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from lcrt_std.errors import DesignError, LcrtError, Notes
from lcrt_std.formula.implied import analysed, models_exposure
from lcrt_std.formula.terms import Formula
from lcrt_std.inference.design import check_identified
from lcrt_std.inference.protection import check_protected
from lcrt_std.inference.standardize import Standardizer
from lcrt_std.inference.totals import warn_of_wrong_totals
from lcrt_std.models.support import check_supported
from lcrt_std.pipeline.data_sets import DataSets, from_table
from lcrt_std.pipeline.imputations import from_imputations
from lcrt_std.pipeline.stack import is_imputed
from lcrt_std.pipeline.summaries import as_summary, from_summary
from lcrt_std.spec import Spec

T = TypeVar("T")


@dataclass(frozen=True)
class Trial:
    formula: Formula
    data_sets: DataSets
    # Of the first data set.
    standardizer: Standardizer

    @property
    def spec(self) -> Spec:
        return self.data_sets.spec


def open_trial(data: Any, spec: Spec, notes: Notes, is_custom: bool = False) -> Trial:
    return checked_trial(*scan_trial(data, spec, notes, is_custom), notes)


def scan_trial(data: Any, spec: Spec, notes: Notes, is_custom: bool) -> tuple[Formula, DataSets]:
    formula, spec = analysed(spec)
    check_supported(formula, spec, is_custom)
    if (summary := as_summary(data)) is not None:
        return formula, from_summary(summary, formula, spec, is_custom, notes)
    stage = from_imputations if is_imputed(data, spec) else from_table
    return formula, stage(data, formula, spec, is_custom, notes)


def checked_trial(formula: Formula, data_sets: DataSets, notes: Notes) -> Trial:
    spec, matrix = data_sets.spec, data_sets.first.matrix
    standardizer = Standardizer(matrix, spec.v_cate)
    check_identified(matrix.cells, standardizer.eligible, spec, notes)
    check_protected(matrix, formula, spec, notes)
    warn_of_wrong_totals(matrix.cells, formula, spec, notes)
    return Trial(formula, data_sets, standardizer)


def for_each_subgroup(trial: Trial, analyse: Callable[[Trial, Notes], T], notes: Notes) -> dict[str, T]:
    """`analyse` gets each subgroup's rows as a trial of their own. Its errors and warnings then name the subgroup."""
    spec = replace(trial.spec, subgroup=None, by_exposure=models_exposure(trial.formula))
    found, people = {}, 0
    for name, scan in trial.data_sets.subgroups.items():
        own, where = Notes(inputs=list(notes.inputs)), f"Where {trial.spec.subgroup} is {name}"
        try:
            data_sets = scan(spec, own)
            # Effects by exposure time are reported for the whole trial alone.
            data_sets = replace(data_sets, spec=replace(data_sets.spec, by_exposure=False))
            found[name] = analyse(checked_trial(trial.formula, data_sets, own), own)
        except LcrtError as error:
            remedy = " If the subgroup is too small, merge it with another, or make its value missing."
            raise type(error)(f"{where}: {error}{remedy if isinstance(error, DesignError) else ''}") from error
        people += data_sets.attendance.people if data_sets.attendance else 0
        for text in (text for text in own.warnings if text not in notes.warnings):
            notes.warn(f"{where}: {text}")
    if trial.data_sets.attendance and people > trial.data_sets.attendance.people:
        notes.warn(
            f"Some people are in different subgroups of {trial.spec.subgroup!r} at different visits. If the treatment "
            "can change it, the effects in the subgroups are not protected by randomization. Use its baseline value."
        )
    return found
