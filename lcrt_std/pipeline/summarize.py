"""`summarize`: the scan of `fit` by itself, on some of a trial's rows."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.cells import Grid
from lcrt_std.engine.cohort import scan_attendance
from lcrt_std.engine.derived import variables_of
from lcrt_std.engine.diagnose import missing_counts
from lcrt_std.engine.persons import scan_summarized_histories
from lcrt_std.engine.planner import scan_rows
from lcrt_std.engine.rows import Rows, State, prepare_rows, request_of
from lcrt_std.engine.scan import Scanned
from lcrt_std.engine.view import row_view
from lcrt_std.errors import DataError, FormulaError, Notes, OptionError, SourceChangedError, pass_on
from lcrt_std.formula.implied import analysed
from lcrt_std.models.support import check_supported
from lcrt_std.options import FitOptions, checks_options
from lcrt_std.pipeline.stack import is_imputed
from lcrt_std.pipeline.summaries import as_summary
from lcrt_std.sources.engines.watch import blaming_any_change
from lcrt_std.sources.table import open_table
from lcrt_std.spec import Spec
from lcrt_std.summaries.contents import ByVisit, Contents, Part
from lcrt_std.summaries.fingerprint import fingerprint
from lcrt_std.summaries.labels import with_readings
from lcrt_std.summaries.rows import needs_rows
from lcrt_std.summaries.summary import Summary
from lcrt_std.summaries.support import check_features, check_formula, has_person_effect, refuse_subgroups


@checks_options
def summarize(
    data: Any, formula: str, *, name: str | None = None, model: None = None, **options: Unpack[FitOptions]
) -> Summary:
    """Reduce some of a trial's rows to sums, which add up with those of its other rows to the same fit.

    Args:
        data: Some of the trial's rows, as a file or table that `fit` reads.
        formula: The working model, which must be the same for every part.
        name: Tells this part from others. Parts with the same name, or without names and with the same sums, are
            refused as one part added twice.
        model: A working model of your own needs the rows, and is refused.
        **options: The options of `fit`, which takes them from the summary unless it is given others.

    Returns:
        A `Summary`, to save, to add to others, or to pass to `fit`.

    Raises:
        ModelError: The working model's sums do not add up. The message names the nearest whose sums do.

    Examples:
        >>> import lcrt_std
        >>> trial = lcrt_std.simulate(clusters=12, periods=4, seed=1)
        >>> formula = "y ~ factor(period) + trt + x2"
        >>> parts = [lcrt_std.summarize(rows, formula) for rows in trial.partition_by("period")]
        >>> lcrt_std.fit(sum(parts), formula).design.rows == len(trial)
        True
    """
    (parsed, spec), notes = analysed(Spec(formula, **options)), Notes()
    refuse_subgroups(spec)
    if model is not None:
        raise needs_rows()
    if name is not None and not isinstance(name, str):
        raise OptionError(f"name={name!r} must be text, such as '2026-03'.")
    if as_summary(data) is not None:
        raise OptionError("These data are summarized already. Add summaries with +, and pass the total to fit.")
    if is_imputed(data, spec):
        raise OptionError("Imputations cannot be summarized. Pass them to fit, or summarize the observed rows.")
    check_supported(parsed, spec, is_custom=False)
    # A count of implementation periods needs each cluster's whole history, so it is applied by fit.
    scanning = replace(spec, implementation=None) if isinstance(spec.implementation, int) else spec
    table = open_table(data, replace(request_of(parsed, scanning), may_be_empty=True), notes, keeps_nan=True)
    try:
        with blaming_any_change(table.confirm_unchanged):
            contents = _scanned(prepare_rows(table, parsed, scanning, notes, is_part=True), spec, name, notes)
    except SourceChangedError:
        raise
    except (DataError, FormulaError):
        # Asking first would cost every part a scan. Without rows, the types that the formula met mean nothing.
        if not table.is_empty():
            raise
        notes.remark(f"{'A part' if name is None else f'The part {name!r}'} has no rows, and adds nothing.")
        contents = Contents.of_no_rows(spec, notes)
    table.confirm_unchanged()
    pass_on(notes.warnings)
    return Summary(replace(contents, inputs=notes.inputs))


def _scanned(rows: Rows, spec: Spec, name: str | None, notes: Notes) -> Contents:
    variables = variables_of(rows)
    check_formula(variables)
    scanned = scan_rows(rows, variables, is_part=True)
    moments = scanned.moments()
    check_features(moments.features, variables)
    attendance, ids_repeat, histories = _by_person(rows, scanned) if spec.subject else (None, False, None)
    missing = missing_counts(rows) if (moments.unused["state"] == State.INCOMPLETE).any() else {}
    contents = Contents(
        spec=spec,
        schema=variables.schema,
        codings=rows.codings,
        moments=moments,
        attendance=attendance,
        ids_repeat=ids_repeat,
        histories=histories,
        missing=missing,
        warnings=notes.warnings,
        notes=notes.remarks,
        parts=[Part(name, fingerprint(moments))],
        readings={},
    )
    return with_readings(contents, rows.table.readings)


def _by_person(rows: Rows, scanned: Scanned) -> tuple[ByVisit, bool, ByVisit | None]:
    grid = Grid(*(scanned.groups[key].unique().sort() for key in CELL))
    patterns = scan_attendance(rows, grid, bool(scanned.is_used.all()), scanned.compiled_groups)
    counts = np.stack(np.broadcast_arrays(patterns.observed, patterns.people[:, None]), axis=2) * 1.0
    attendance = ByVisit.from_grid(grid, patterns.cluster, patterns.listed, counts)
    if not has_person_effect(rows.formula, rows.spec) or not scanned.is_used.any():
        return attendance, patterns.ids_repeat, None
    found = scan_summarized_histories(row_view(scanned, rows, list(scanned.plan.features.position)[1:]), grid)
    return attendance, patterns.ids_repeat, ByVisit.from_grid(grid, found.cluster, found.present, found.features)
