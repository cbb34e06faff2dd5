"""A table's rows divided by the column that subgroup= names."""

from dataclasses import replace

import narwhals as nw

from lcrt_std import limits
from lcrt_std.errors import DataError, LimitError, Notes, label, listing, plural
from lcrt_std.sources.engines.watch import Watch
from lcrt_std.sources.table import Table
from lcrt_std.sources.values.labels import with_label
from lcrt_std.sources.values.plain import refuse_nanoseconds
from lcrt_std.spec import Spec


def subgroup_tables(table: Table, spec: Spec, notes: Notes, counted: nw.Expr | None = None) -> dict[str, Table]:
    """By name, and empty without subgroup=. Of a stack of imputations, `counted` marks the rows of one."""
    if spec.subgroup is None:
        return {}
    column, name = table.column(spec.subgroup), spec.subgroup
    table.expect_scans()
    rows = table.frame if counted is None else table.frame.filter(counted)
    query = rows.select(value=column).group_by("value").agg(rows=nw.len()).head(limits.SUBGROUPS + 2)
    found = table.backend.collect(query).sort("value")
    refuse_nanoseconds(found["value"], name)
    counts = dict(found.rows())
    if missing := counts.pop(None, 0):
        notes.warn(f"Column {name!r} is missing in {plural(missing, 'row')}, which count overall but in no subgroup.")
    if len(counts) > limits.SUBGROUPS:
        raise LimitError(f"Column {name!r} has over {limits.SUBGROUPS} values, the limit on subgroups. Group them.")
    if len(counts) < 2:
        raise DataError(f"Column {name!r} holds {listing(list(counts)) or 'nothing'}, but subgroup= needs two values.")
    declared, tables = table.declared_levels.get(name), {}
    for value in sorted(counts, key=declared.index) if declared else counts:
        is_member = column == nw.lit(value)
        part = replace(table.where(is_member), part_of=(table.frame, is_member))
        watched = replace(part, watch=table.watch and Watch(table.backend, part.frame, table.watch.aliases))
        tables[label(with_label(value, table.value_labels.get(name, {})))] = watched
    return tables
