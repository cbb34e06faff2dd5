"""A cohort with one row for each person and a column for each visit, as a table with one row for each visit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from lcrt_std.errors import DataError, Notes, OptionError, label, listing
from lcrt_std.sources.engines.unpacking import Stacking
from lcrt_std.sources.formats.stacking import stacked
from lcrt_std.sources.opened import ORIGIN, Opened, Request, Source
from lcrt_std.sources.values.headers import in_place_of_star, matches, needs_by_column, position_of
from lcrt_std.sources.values.labels import merged_labels
from lcrt_std.sources.values.period_names import months_alone, readings
from lcrt_std.sources.values.spelling import SPACES, folded
from lcrt_std.sources.values.units import merged_unit

SUBJECT = "subject"
# The column of one variable in each period.
Visits = dict[str, str]


def checked_wide(wide: Any, period: Any) -> dict[str, str | Visits]:
    """`read`'s argument, with periods as text."""
    if not isinstance(wide, Mapping | None):
        raise OptionError("wide must map each variable to its columns, such as {'y': 'y_*'}.")
    if period is not None and (not wide or not isinstance(period, str) or not period.strip()):
        raise OptionError("wide_period= (--wide-period) is a name for the period column that wide= (--wide) makes.")
    checked: dict[str, str | Visits] = {}
    for name, columns in (wide or {}).items():
        if not isinstance(name, str) or not name.strip() or matches(name, [period or "period", *checked]):
            raise OptionError(f"wide= (--wide) cannot call a variable {name!r}. Give each a name of its own.")
        if isinstance(columns, str) and columns.count("*") == 1 and columns != "*":
            checked[name] = columns
        elif isinstance(columns, Mapping) and columns and all(isinstance(column, str) for column in columns.values()):
            checked[name] = {label(visit).strip(): column for visit, column in columns.items()}
            if len(checked[name]) < len(columns) or "" in checked[name]:
                raise OptionError(f"wide= (--wide) must name each period of {name!r}, and only once.")
        else:
            raise OptionError(
                f"wide= (--wide) has {columns!r} for {name!r}. Give a pattern in which one * stands for the period, "
                "such as 'y_*', or each period's column, such as {0: 'base', 6: 'later'}."
            )
    return checked


def in_the_file(request: Request, source: Source) -> Request:
    """What must be read from the wide file for `request`, which speaks of the long table."""
    if not source.wide:
        return request
    made = [*source.wide, source.wide_period]
    needs = {name: need for name, need in request.needs.items() if not matches(name, made)}
    patterns = {}
    for name, need in needs_by_column(request, list(source.wide)).items():
        columns = source.wide[name]
        if isinstance(columns, str):
            patterns[columns] = need
        else:
            needs = dict.fromkeys(columns.values(), need) | needs
    return Request(needs, request.others, dict(sorted(patterns.items(), key=lambda pair: len(pair[0]))))


def lengthened(opened: Opened, source: Source, request: Request, notes: Notes) -> Opened:
    """Every person gets a row in every period, so a missed visit is a row of missing values."""
    if not source.wide:
        return opened
    available = [name for name in opened.columns if name != ORIGIN]
    variables = {name: _visits(name, source, available, opened, notes) for name in source.wide}
    periods = _periods(variables, source, notes)
    gathered = {column for visits in variables.values() for column in visits.values()}
    _refuse_clashes(source, variables, available)
    # A visit's own column stays for those who name it, such as the baseline value as a covariate.
    named = needs_by_column(Request(request.needs), available)
    kept = [name for name in available if name not in gathered or name in named]
    kept = [name for name in kept if not matches(name, list(variables))]
    used = needs_by_column(request, list(variables))
    by_period = {name: {_key(visit): column for visit, column in variables[name].items()} for name in used}
    columns = {name: [own.get(_key(period)) for period in periods] for name, own in by_period.items()}
    labels = {name: codes for name, codes in opened.value_labels.items() if name in kept}
    units = {name: unit for name, unit in opened.units.items() if name in kept}
    for name, own in columns.items():
        if own_units := {c: opened.units[c] for c in own if c and c in opened.units}:
            units[name] = merged_unit(own_units, name, notes)
        notes.remark(f"Column {name!r} is stacked from {listing([column for column in own if column], 12)}.")
        if absent := [period for period, column in zip(periods, own) if column is None]:
            notes.warn(f"The file has no column for {name!r} in period(s) {listing(absent)}, so it is missing there.")
        if codes := merged_labels({c: opened.value_labels.get(c, {}) for c in own if c}, name, notes):
            labels[name] = codes
    is_numbered = not matches(SUBJECT, [*available, *variables, source.wide_period])
    if is_numbered and matches(SUBJECT, list(request.needs)):
        notes.remark(f"Column {SUBJECT!r} numbers the rows of the file, each of which is taken for one person.")
    are_numbers = all(isinstance(_key(period), int) for period in periods)
    plan = Stacking(
        kept=kept,
        read=frozenset(needs_by_column(request, kept)),
        columns=columns,
        period=source.wide_period,
        periods=[_key(period) for period in periods] if are_numbers else periods,
        is_ordered=not are_numbers and any(_lists_all(listed, periods) for listed in source.wide.values()),
        subject=SUBJECT if is_numbered else None,
        origin=ORIGIN,
    )
    return replace(opened, native=stacked(opened, plan), value_labels=labels, units=units)


def visit_of(column: str, source: Source) -> tuple[str, str] | None:
    """The variable and the period that a column of the wide file holds, if it is a visit's own."""
    for name, columns in source.wide.items():
        pairs = _matching(columns, source, [column]) if isinstance(columns, str) else list(columns.items())
        for visit, own in pairs:
            if matches(column, [own]):
                return name, visit
    return None


def is_same_period(first: str, second: str) -> bool:
    return bool(_key(first) == _key(second))


def _visits(name: str, source: Source, available: Sequence[str], opened: Opened, notes: Notes) -> Visits:
    columns = source.wide[name]
    pairs = _matching(columns, source, available) if isinstance(columns, str) else list(columns.items())
    if not pairs:
        raise DataError(
            f"No column matches {columns!r}, which wide= (--wide) gives for {name!r}. "
            f"The columns are {listing(available, 30)}."
        )
    visits: Visits = {}
    for visit, given in pairs:
        column = available[position_of(given, available, notes, opened.repeated)]
        if same := [other for period, other in visits.items() if _key(period) == _key(visit)]:
            raise DataError(
                f"Columns {same[0]!r} and {column!r} are both {name!r} in period {visit}. {_how_to_list(name, pairs)}"
            )
        visits[visit] = column
    if isinstance(columns, str):
        _check_periods(name, columns, visits, notes)
    return visits


def _matching(pattern: str, source: Source, available: Sequence[str]) -> list[tuple[str, str]]:
    """A column that another variable describes more closely is that variable's: bp_sd_1 goes to bp_sd_*, not bp_*."""
    closer = [other for other in source.wide.values() if isinstance(other, str) and len(other) > len(pattern)]
    return [
        (visit.strip(SPACES + "_.") or visit, column)
        for column in available
        if (visit := in_place_of_star(pattern, column)) and not any(in_place_of_star(p, column) for p in closer)
    ]


def _check_periods(name: str, pattern: str, visits: Visits, notes: Notes) -> None:
    """A pattern easily catches a column that is no visit: y_change beside y_1 and y_2, or year for y*."""
    names = [folded(visit) for visit in visits]
    if readings(names) or months_alone(names):
        return
    found = f"The pattern {pattern!r} matches {listing(list(visits.values()), 12)}"
    remedy = _how_to_list(name, list(visits.items()))
    if any(re.search(r"\d", visit) for visit in names):
        raise DataError(f"{found}, which do not read as one series of periods. {remedy}")
    notes.warn(f"{found}, and each is taken for a period. {remedy}")


def _how_to_list(name: str, pairs: Sequence[tuple[str, str]]) -> str:
    some = dict(pairs[:2])
    flag = ",".join(f"{visit}:{column}" for visit, column in some.items())
    return f"List the visits, earliest first, as in wide={ ({name: some}) } (--wide '{name}={flag}')."


def _key(period: str) -> Any:
    """y_01 and bp_1 are of one period, and so are y_Pre and bp_pre."""
    return int(period) if re.fullmatch("-?[0-9]{1,18}", period) else folded(period)


def _periods(variables: Mapping[str, Visits], source: Source, notes: Notes) -> list[str]:
    """In the order of the longest list that the user gave, or else of the file."""
    names = sorted(variables, key=lambda name: (isinstance(source.wide[name], str), -len(variables[name])))
    periods: dict[Any, str] = {}
    for name in names:
        for visit in variables[name]:
            periods.setdefault(_key(visit), visit)
    notes.remark(f"Each row of the file becomes one row for each of the periods {listing(list(periods.values()), 12)}.")
    return list(periods.values())


def _lists_all(columns: str | Mapping[str, str], periods: Sequence[str]) -> bool:
    return not isinstance(columns, str) and list(columns) == list(periods)


def _refuse_clashes(source: Source, variables: Mapping[str, Visits], available: Sequence[str]) -> None:
    if matches(source.wide_period, available):
        raise DataError(
            f"The file has a column {source.wide_period!r} already. If it has one row for each visit, drop wide= "
            "(--wide). Otherwise give the new column another name with wide_period= (--wide-period)."
        )
    for name, visits in variables.items():
        if any(available[at] not in visits.values() for at in matches(name, available)):
            raise DataError(
                f"The file has a column {name!r} already, beside {listing(list(visits.values()))}. Give the stacked "
                "variable another name in wide= (--wide), or list that column as one of its visits."
            )
