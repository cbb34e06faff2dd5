"""Times that differ by less than a second name different things, or are refused."""

import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std

BANDED = BASE + " + factor(band)"
ROWS = trial(cohort=True, dropout=0.1).with_columns(band=pl.col("days") % 3, site=pl.col("cluster") % 2)


def imputed(rows):
    options = {"subject": "subject"}
    return lcrt_std.fit(lcrt_std.impute(rows, BASE, m=2, seed=1, imputer="multilevel", **options), BASE, **options)


# The column that becomes a time, and an analysis that gives it a role.
ROLES = {
    "factor": ("band", lambda rows: lcrt_std.fit(rows, BANDED)),
    "factor of clusters": ("site", lambda rows: lcrt_std.fit(rows, BASE + " + factor(site)")),
    "period": ("period", lambda rows: lcrt_std.fit(rows, BASE)),
    "period of a cohort": ("period", imputed),
    "subgroup": ("x1", lambda rows: lcrt_std.fit(rows, "y ~ factor(period) + trt", subgroup="x1")),
    "summary": ("band", lambda rows: lcrt_std.fit(lcrt_std.summarize(rows, BANDED), BANDED)),
}


def as_time(column, nanoseconds, kind):
    return ROWS.with_columns((pl.col(column).cast(pl.Int64) * nanoseconds).cast(kind))


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("kind", [pl.Time, pl.Datetime("ns")], ids=str)
def test_times_a_microsecond_apart_are_different(on_engine, role, kind):
    column, analyse = ROLES[role]
    assert_agree(analyse(on_engine(as_time(column, 1000, kind))), analyse(ROWS))


@pytest.mark.parametrize("role", ROLES)
def test_finer_ones_are_refused_by_name(on_engine, role):
    column, analyse = ROLES[role]
    with pytest.raises(lcrt_std.DataError, match=rf"{column}.* holds the time .*001, which is finer than a micro"):
        analyse(on_engine(as_time(column, 1, pl.Datetime("ns"))))


def test_clusters_may_be_finer_unless_they_are_matched_by_name():
    result = lcrt_std.fit(as_time("cluster", 1, pl.Datetime("ns")), BASE)
    assert_agree(result, lcrt_std.fit(ROWS, BASE))
    with pytest.raises(lcrt_std.DataError, match="9 clusters are called"):
        lcrt_std.joint({"one": result, "other": result})
