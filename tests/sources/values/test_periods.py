import datetime

import polars as pl
import pytest
from support import BASE, assert_agree, trial

import lcrt_std
from lcrt_std import DataError
from lcrt_std.sources.values.periods import order_periods

IN_ORDER = [
    "2015Q3|2015Q4|2016Q1|2016Q2",
    "Q3 2015|Q4 2015|Q1 2016",
    "4Q15|1Q16|2Q16",
    "2015-Q4|Q1 2016",
    "Nov 2021|Dec 2021|Jan 2022|Feb 2022",
    "Sept 2021|October 2021|April 2022",
    "Nov-21|Dec-21|Jan-22",
    "11/2021|12/2021|1/2022",
    "11.2021|12.2021|1.2022",
    "2021-9|2021-10|2022-1",
    "2021.9|2021.10|2021.11|2022.1?",
    "2021-W52|2022-W01|2022-W10",
    "2021-12-01|2022-01-15|2022-02-01",
    "2021-12-01T23:00:00+02:00|2021-12-01T22:00:00Z",
    "15/12/2023|01/02/2024|13/02/2024",
    "12/15/2023|1/20/2024|2/1/2024",
    "01/12/2023|01/01/2024|01/02/2024",
    "01DEC2023|01JAN2024|01FEB2024",
    "Dec 1, 2023|Jan 2nd, 2024",
    "Jan|Feb|Mar|Apr",
    "November|December|January|February",
    "|".join(f"P{k}" for k in range(1, 13)),
    "Period 2|period 9|Period 10",
    "T-2|T-1|T0|T1",
    "Week -2|Week -1",
    "step-1|step-2|step-10",
    "-10|-2|0|0.25|1.5|10",
    "0,5|1|10",
    "Y1Q4|Y2Q1|Y2Q2",
    "1-3|4-6|10-12",
    "Baseline|Month 3|Month 12",
    "baseline|6 weeks|3 months|1 year",
    "1 month|3 months|12 months",
    "Pre|Post",
    "1-enrol|2-review|10-close",
    "01/02/2024|02/01/2024|03/01/2024?",
    "01/12/23|01/01/24|01/02/24?",
    "Jan|Apr|Jul|Oct?",
    "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec?",
    "Spring|Summer|Autumn?",
    "A|B|C?",
    "01|001|2?",
    "P1|P01|P2?",
    "S2 C1|S1 C2?",
    "12/20|01/21|02/21?",
]
ROWS = trial(periods=5, clusters=12)


@pytest.mark.parametrize("case", IN_ORDER)
def test_names_are_ordered_in_time_or_not_at_all(case):
    """A question mark ends the cases whose order cannot be known."""
    periods = case.removesuffix("?").split("|")
    for shuffled in (sorted(periods), periods[::-1]):
        ordered, known = order_periods(shuffled, "period", None)
        assert known == (not case.endswith("?"))
        assert ordered == periods if known else sorted(ordered) == sorted(periods)


@pytest.mark.parametrize(
    "names",
    [
        ["Q3 2015", "Q4 2015", "Q1 2016", "Q2 2016", "Q3 2016"],
        ["P8", "P9", "P10", "P11", "P12"],
        ["-1.5", "-1", "0", "2", "10"],
        ["10.2021", "11.2021", "12.2021", "1.2022", "2.2022"],
        [datetime.date(2023, 12, 1) + datetime.timedelta(31 * k) for k in range(5)],
    ],
)
def test_implementation_periods_follow_time(tmp_path, names):
    frame = ROWS.with_columns(pl.col("period").replace_strict(range(1, 6), names))
    frame.write_csv(tmp_path / "trial.csv")
    expected = lcrt_std.fit(ROWS, BASE, implementation=1)
    for data in (frame, tmp_path / "trial.csv"):
        assert_agree(lcrt_std.fit(data, BASE, implementation=1), expected)


def test_an_unknown_order_is_asked_for_only_when_it_matters():
    names = ["thaw", "bloom", "heat", "harvest", "frost"]
    frame = ROWS.with_columns(pl.col("period").replace_strict(range(1, 6), names))
    assert_agree(lcrt_std.fit(frame, BASE), lcrt_std.fit(ROWS, BASE))
    for options in ({"implementation": 1}, {"corstr": "decay"}):
        with pytest.raises(DataError, match="period_order="):
            lcrt_std.fit(frame, BASE, **options)
    expected = lcrt_std.fit(ROWS, BASE, implementation=1)
    assert_agree(lcrt_std.fit(frame, BASE, implementation=1, period_order=names), expected)
    assert_agree(lcrt_std.fit(frame.cast({"period": pl.Enum(names)}), BASE, implementation=1), expected)


@pytest.mark.parametrize(
    ("values", "given"),
    [
        ([11, 12, 1], ["11", " 12", "01"]),
        ([2.0, 0.10000000149011612, -1.5], ["2.0", "0.1", "-1.50"]),
        ([datetime.date(2024, 2, 1), datetime.date(2024, 1, 1)], ["2024-02-01", "2024-01-01 00:00:00"]),
        ([datetime.datetime(2024, 2, 1), datetime.datetime(2024, 1, 1)], ["2024-02-01", datetime.date(2024, 1, 1)]),
        (["post", "Pre"], ["Post", "never held", "pre"]),
        (["001", "01"], ["001", "01"]),
    ],
)
def test_period_order_as_typed_matches_the_values(values, given):
    assert order_periods(values[::-1], "period", given) == (values, True)


def test_period_order_must_list_each_period_once():
    with pytest.raises(DataError, match="leaves out 3"):
        order_periods([1, 2, 3], "period", ["1", "2"])
    with pytest.raises(DataError, match="lists 1 more than once"):
        order_periods([1, 2], "period", ["1", "2", "1"])
