"""`impute`: read, lay out the visits, run an imputer, and keep what it filled in."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import fields
from os import PathLike
from typing import Any, Literal, Unpack

import numpy as np
import polars as pl

from lcrt_std import limits
from lcrt_std._version import __version__
from lcrt_std.engine.rows import Rows
from lcrt_std.errors import DataError, FormulaError, ModelError, Notes, OptionError, label, pass_on
from lcrt_std.families import FamilyName
from lcrt_std.formula.functions import FACTORS
from lcrt_std.formula.syntax import Call, Name, column_names
from lcrt_std.formula.terms import Formula, parse_formula
from lcrt_std.imputation import forest, multilevel
from lcrt_std.imputation.checks import check_covariates
from lcrt_std.imputation.diagnostics import Trace, convergence, warn_if_unsettled
from lcrt_std.imputation.gather import gather
from lcrt_std.imputation.imputations import Filled, Imputations, Record, replacing
from lcrt_std.imputation.imputed import ImputedData
from lcrt_std.imputation.predictors import Predictors
from lcrt_std.imputation.prepare import prepare
from lcrt_std.imputation.storage import holds_imputations
from lcrt_std.imputation.variables import Kind, ModelledColumn, covariate, outcome
from lcrt_std.imputation.visits import Visits, lay_out, with_roles
from lcrt_std.options import FurtherOptions, checks_options
from lcrt_std.sources.files import Source
from lcrt_std.sources.values.coding import binary_coding
from lcrt_std.spec import Spec, require_choice, require_count

Imputer = Literal["miceforest", "multilevel"]
IMPUTERS = {"miceforest": forest.imputations, "multilevel": multilevel.imputations}


@checks_options
def impute(
    data: Any,
    formula: str,
    *,
    cluster: str = "cluster",
    period: str | None = "period",
    treatment: str = "trt",
    subject: str | None = None,
    family: FamilyName = "gaussian",
    m: int = 20,
    seed: int | None = None,
    imputer: Imputer = "miceforest",
    auxiliary: Sequence[str] | str = (),
    closed: bool = False,
    iterations: int = 5,
    keep: Sequence[str] | str | None = None,
    model: Any = None,
    **options: Unpack[FurtherOptions],
) -> ImputedData:
    """Impute the missing outcomes and covariates of a trial `m` times, assuming they are missing at random.

    Args:
        data, formula, cluster, period, treatment, subject, family: As for `fit`. With `subject`, a visit
            without a row is a missed visit.
        m: The number of imputations.
        seed: The same seed gives the same imputations, whatever the order of the rows or the engine.
        imputer: "miceforest" (random forests over a mixed model, visit by visit) or "multilevel" (a Bayesian
            model with cluster, cluster-period and person effects).
        auxiliary: Columns outside the formula that help to predict missing values. They are imputed too.
        closed: True says that everyone was enrolled from the start, so visits before a person's first row
            are imputed as well.
        iterations: Sweeps over the incomplete variables for each imputation.
        keep: Other columns to carry along for later analyses; by default all.
        model, options: Any other option of `fit`. Those that only concern the working model change nothing here.

    Raises:
        LcrtError: A subclass of it, for any bad input.
    """
    named = {"cluster": cluster, "period": period, "treatment": treatment, "subject": subject, "family": family}
    spec = Spec.from_options(formula, {**named, **options})
    _check_options(data, spec, m, seed, imputer, closed, iterations)
    seed = secrets.randbits(31) if seed is None else int(seed)
    notes, parsed = Notes(), parse_formula(formula)
    auxiliary = _names("auxiliary", auxiliary)
    modelled = _modelled(parsed, spec, auxiliary)
    table = gather(data, parsed, spec, auxiliary, None if keep is None else _names("keep", keep), notes)
    rows = with_roles(table, parsed, spec, notes)
    check_covariates(rows, notes)
    count = len(table)
    table, visits = lay_out(table, rows, modelled[0], modelled, closed, notes)
    variables = _variables(table, visits, rows, parsed, modelled, imputer, notes)
    predictors = Predictors(visits, variables, parsed, spec, table[period].gather(visits.row) if period else None)
    trace = Trace()
    filled = _draw(predictors, imputer, int(m), int(iterations), seed, trace)
    warn_if_unsettled(convergence(trace.table(), iterations), iterations, notes)
    if not filled:
        notes.remark("Nothing was left to impute, so every imputation is the same table.")

    response = variables[0]
    record = Record(
        formula=formula,
        options=_plain_options(spec),
        imputer=imputer,
        m=int(m),
        iterations=int(iterations),
        seed=seed,
        outcome=response.name,
        outcome_labels=[] if response.labels is None else [_plain(value) for value in response.labels],
        variables={variable.name: [variable.kind, variable.level] for variable in variables},
        added_rows=len(table) - count,
        warnings=notes.warnings,
        notes=notes.remarks,
        version=__version__,
    )
    pass_on(notes.warnings)
    ranks = np.argsort(visits.row[response.missing])
    cells = (2 * visits.period + visits.arm.astype(np.int64))[response.missing][ranks]
    original = _with_implied(table, visits, variables)
    return ImputedData(Imputations(original, trace.table(), filled, cells, ranks, record))


def _check_options(data: Any, spec: Spec, m: int, seed: int | None, imputer: str, closed: bool, sweeps: int) -> None:
    require_choice("imputer", imputer, list(IMPUTERS))
    require_count("m", m, 2)
    require_count("iterations", sweeps, 1)
    if m > limits.IMPUTATIONS:
        raise OptionError(f"m={m} is over the limit of {limits.IMPUTATIONS:,} imputations.")
    if seed is not None:
        require_count("seed", seed, 0)
    if not isinstance(closed, bool):
        raise OptionError(f"closed={closed!r} must be True or False.")
    if closed and not spec.subject:
        raise OptionError("closed=True describes a cohort; name the person's id with subject=.")
    if spec.aggregates_only:
        raise OptionError(
            "Imputation brings every row into memory, which aggregates_only=True forbids. Impute inside the engine "
            "and pass the stacked table with imputation=."
        )
    if spec.trials:
        raise OptionError("Imputation needs one row for each person, so it cannot go with trials=. Expand the rows.")
    path = data.path if isinstance(data, Source) else data
    is_saved = isinstance(path, str | PathLike) and holds_imputations(path)
    if spec.imputation or isinstance(data, ImputedData) or is_saved:
        raise OptionError("These data are imputed already. Pass them to fit, or impute the incomplete table.")


def _names(option: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if given is not None and not all(isinstance(name, str) for name in names):
        raise OptionError(f"{option}={given!r} must be a list of column names.")
    return [] if given is None else names


def _modelled(formula: Formula, spec: Spec, auxiliary: list[str]) -> list[str]:
    """The columns of the imputation model, the outcome first."""
    for term in formula.random:
        if not spec.subject and (others := term.group - {spec.cluster, spec.period, spec.treatment}):
            raise OptionError(f"{term.text} follows people over time; pass subject={min(others)!r} as well.")
    names = dict.fromkeys([*formula.columns, *sorted(auxiliary), *([spec.weights] if spec.weights else [])])
    modelled = [name for name in names if name not in (spec.cluster, spec.period, spec.treatment, spec.subject)]
    if not modelled or modelled[0] not in column_names(formula.response):
        raise FormulaError(f"The outcome {formula.response} is a column of the design; name the measured outcome.")
    return modelled


def _variables(
    table: pl.DataFrame, visits: Visits, rows: Rows, formula: Formula, names: list[str], imputer: str, notes: Notes
) -> list[ModelledColumn]:
    spec = rows.spec
    response, *others = (table[name].gather(visits.row) for name in names)
    is_plain = isinstance(formula.response, Name)
    if is_plain and spec.distribution.is_binary:
        coding = binary_coding(rows.table, response.name, spec.event, "event")
        first = outcome(response, "binary", coding.ones, coding.zeros)
    elif not response.dtype.is_numeric() and response.dtype != pl.Boolean:
        raise DataError(f"The outcome {formula.response} is computed from text. Compute it as a column first.")
    else:
        kind: Kind = "continuous" if is_plain and imputer == "multilevel" else "ordered"
        first = outcome(response, "count" if is_plain and spec.distribution.is_count else kind)
    if first.incomplete and np.ptp(first.values[~first.missing]) == 0:
        notes.warn(f"Every observed {first.name!r} is the same, and so is every imputed one.")
    factors = {node.args[0] for node in formula.variables if isinstance(node, Call) and node.function in FACTORS}
    return [first, *(covariate(column, visits, Name(column.name) in factors, notes) for column in others)]


def _draw(predictors: Predictors, imputer: str, m: int, iterations: int, seed: int, trace: Trace) -> dict[str, Filled]:
    incomplete = [variable for variable in predictors.variables if variable.incomplete]
    if not incomplete:
        return {}
    rng = np.random.default_rng(seed)
    try:
        prepare(predictors, rng)
        draws = [
            [variable.values[variable.missing] for variable in incomplete]
            for _ in IMPUTERS[imputer](predictors, m, iterations, rng, trace)
        ]
    except np.linalg.LinAlgError as error:
        raise ModelError(
            "The imputation model could not be fitted; one variable may determine another exactly. Leave one out."
        ) from error
    filled = {}
    for variable, values in zip(incomplete, zip(*draws)):
        lacking = np.flatnonzero(variable.by_row(variable.missing))
        lacking = lacking[np.argsort(predictors.visits.row[lacking])]
        source = variable.by_row(np.cumsum(variable.missing) - 1)[lacking]
        decoded = variable.decoded(np.concatenate([one[source] for one in values]))
        filled[variable.name] = Filled(predictors.visits.row[lacking], decoded)
    return filled


def _with_implied(table: pl.DataFrame, visits: Visits, variables: list[ModelledColumn]) -> pl.DataFrame:
    """Give each row the value that its person, cell or cluster has in another row."""
    for variable in (variable for variable in variables if table[variable.name].null_count()):
        column = table[variable.name].cast(variable.dtype)
        implied = np.flatnonzero(column.is_null().to_numpy()[visits.row] & ~variable.by_row(variable.missing))
        source = replacing(len(table), visits.row[implied])
        values = variable.decoded(variable.by_row(variable.values)[implied])
        table = table.with_columns(pl.concat([column, values], rechunk=True).gather(source))
    return table


def _plain_options(spec: Spec) -> dict[str, Any]:
    """The options that differ from their defaults, as JSON can hold them."""
    given = {field.name: getattr(spec, field.name) for field in fields(spec)[1:]}
    return {field.name: _plain(given[field.name]) for field in fields(spec)[1:] if given[field.name] != field.default}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else label(value)
