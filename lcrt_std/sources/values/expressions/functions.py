"""Functions whose arguments need reading, or on whose meaning SQL, R and polars differ. The rest are DuckDB's."""

from collections.abc import Callable, Sequence
from functools import cache

import polars as pl

from lcrt_std.errors import OptionError
from lcrt_std.sources.formats.database import connect
from lcrt_std.sources.values.expressions import numbers
from lcrt_std.sources.values.expressions.comparing import alike, compare, compared, keys
from lcrt_std.sources.values.expressions.numbers import as_condition, as_number
from lcrt_std.sources.values.expressions.scope import Scope
from lcrt_std.sources.values.expressions.times import as_instants, as_times
from lcrt_std.sources.values.expressions.values import (
    NULL,
    Value,
    any_of,
    as_integer,
    as_real,
    both,
    choice,
    combine,
    constant,
    is_null,
    like_results,
    settled,
)

DATE_PARTS = """year month day quarter week weekofyear weekday dayofweek dayofmonth dayofyear isodow isoyear yearweek
hour minute second decade century dayname monthname last_day julian epoch epoch_us"""
# The places of the arguments that are dates.
DATE_ARGUMENTS = {
    **dict.fromkeys(DATE_PARTS.split(), (0,)),
    **dict.fromkeys(("date_trunc", "datetrunc", "date_part", "datepart", "time_bucket"), (1,)),
    **dict.fromkeys(("date_diff", "datediff", "date_sub", "datesub"), (1, 2)),
    **dict.fromkeys(("strftime", "date_add"), (0,)),
    "age": (0, 1),
}
WHOLE_DAYS = ("day", "week", "month", "quarter", "year", "decade")
# Of one real number. Outside its domain each is missing, where DuckDB would stop.
REAL = {
    **{
        name: f"CASE WHEN {{0}} > 0 THEN {name}({{0}}) WHEN {{0}} = 0 THEN CAST('-inf' AS DOUBLE) END"
        for name in ("ln", "log10", "log2")
    },
    **{name: f"CASE WHEN abs({{0}}) <= 1 THEN {name}({{0}}) END" for name in ("asin", "acos")},
    **{name: f"CASE WHEN isfinite({{0}}) THEN {name}({{0}}) END" for name in ("sin", "cos", "tan")},
    **{f"{name}d": f"{name}(radians({{0}}))" for name in ("sin", "cos", "tan", "cot")},
    **{f"{name}d": f"degrees({name}({{0}}))" for name in ("asin", "acos", "atan")},
    "sqrt": "CASE WHEN {0} >= 0 THEN sqrt({0}) END",
    "exp": "exp({0})",
}
# Names from polars' SQL, by the number of arguments.
RESPELLED = {
    ("regexp_like", 2): "regexp_matches({}, {})",
    ("regexp_like", 3): "regexp_matches({}, {}, {})",
    ("date", 2): "CAST(strptime({}, {}) AS DATE)",
    ("timestamp", 2): "strptime({}, {})",
    ("datetime", 2): "strptime({}, {})",
    ("atan2d", 2): "degrees(atan2({}, {}))",
    ("octet_length", 1): "strlen(CAST({} AS VARCHAR))",
    ("initcap", 1): "array_to_string([upper(w[1]) || lower(w[2:]) FOR w IN regexp_extract_all({}, '\\pL+|\\PL+')], '')",
}
RENAMED = {"stdev": "stddev", "stdev_samp": "stddev", "var": "variance", "covar": "covar_samp"}
ORDERING_LISTS = {
    f"{kind}_{action}"
    for kind in ("list", "array")
    for action in ("sort", "reverse_sort", "grade_up", "min", "max", "median")
}
OF_NUMBERS = ("avg", "mean", "sum", "median", "stddev", "variance", "sign")


def call(scope: Scope, name: str, arguments: Sequence[Value]) -> Value:
    count = len(arguments)
    if name in OWN and count in OWN[name][0]:
        return OWN[name][1](scope, *arguments)
    if name in REAL and count == 1:
        return combine("real", REAL[name], settled(as_real(as_number(scope, arguments[0]))), may_be_nan=True)
    if name in ("floor", "ceil", "ceiling", "trunc") and count == 1:
        number = as_number(scope, arguments[0])
        return number if number.kind == "integer" else combine("real", f"{name}({{}})", number, may_be_nan=True)
    if name == "strftime" and count == 2 and "%" in str(arguments[0].constant):
        arguments = arguments[::-1]
    if name in DATE_ARGUMENTS:
        arguments = _with_dates(scope, name, arguments)
    if name == "strptime" and count == 2:
        # A CSV file's 15032021 has been read as a number.
        arguments = [combine("text", "CAST({} AS VARCHAR)", arguments[0]), arguments[1]]
    arguments = [settled(argument) for argument in arguments]
    if (name, count) in RESPELLED:
        return scope.computed(RESPELLED[name, count].format(*(argument.sql for argument in arguments)), arguments)
    if name in ORDERING_LISTS and arguments and scope.sql_type(arguments[0]) == "VARCHAR[]":
        scope.warn(
            f"orders a list of text by its characters in {name}(). For order in time, use least() or greatest()."
        )
    value = _of_duckdb(scope, name, arguments)
    if name in ("date_trunc", "datetrunc") and str(arguments[0].constant).lower().rstrip("s") in WHOLE_DAYS:
        return combine("date", "CAST({} AS DATE)", value) if value.kind == "timestamp" else value
    return value


def _of_duckdb(scope: Scope, name: str, arguments: Sequence[Value]) -> Value:
    import duckdb

    try:
        return scope.computed(f"{name}({', '.join(argument.sql for argument in arguments)})", arguments)
    except duckdb.BinderException:
        # Some functions take only 32 bits. A number that has more is then an error.
        narrow = [f"CAST({each.sql} AS INTEGER)" if each.kind == "integer" else each.sql for each in arguments]
        return scope.computed(f"{name}({', '.join(narrow)})", arguments)


@cache
def aggregates() -> frozenset[str]:
    listed = connect().sql("SELECT function_name FROM duckdb_functions() WHERE function_type = 'aggregate'")
    return frozenset(name for (name,) in listed.fetchall()) | frozenset(RENAMED)


def is_aggregate(name: str) -> bool:
    return name not in OWN and name not in REAL and name not in DATE_ARGUMENTS and name in aggregates()


def _with_dates(scope: Scope, name: str, arguments: Sequence[Value]) -> list[Value]:
    places = [at for at in DATE_ARGUMENTS[name] if at < len(arguments)]
    places = [at for at in places if arguments[at].kind not in ("duration", "other")]
    times = as_times(scope, [arguments[at] for at in places])
    if len(times) > 1 or name.startswith("epoch"):
        times = as_instants(times)
    read = dict(zip(places, times))
    return [read.get(at, argument) for at, argument in enumerate(arguments)]


def _logarithm(scope: Scope, *arguments: Value) -> Value:
    if len(arguments) == 1:
        scope.warn("uses log(), which has base 10 here but is natural in a formula. Write ln() or log10().")
        return call(scope, "log10", arguments)
    # SQL gives the base first and R gives it last, so it is whichever is a constant.
    base_is_last = arguments[1].constant is not None and arguments[0].constant is None
    base, number = arguments[::-1] if base_is_last else arguments
    if (base.constant is None) == (number.constant is None):
        scope.warn("takes the first argument of log() as the base. To be plain, write ln(x) / ln(base).")
    return numbers.divided(call(scope, "log10", [number]), call(scope, "log10", [base]))


def _round(scope: Scope, value: Value, digits: Value | None = None) -> Value:
    number = as_number(scope, value)
    places = as_number(scope, digits) if digits else constant(0)
    if places.kind == "real" and (
        step := scope.example(places, combine("boolean", "{0} <> trunc({0})", settled(places)))
    ):
        raise OptionError(
            f"The second argument of round() is a number of decimals, and cannot be {step}. For the nearest multiple, "
            f"as in Stata, write round(x / {step}) * {step}."
        )
    if number.kind == "integer" and places.constant is not None and places.constant >= 0:
        return number
    return combine("real", "round_even({}, CAST({} AS INTEGER))", settled(as_real(number)), places, may_be_nan=True)


def _absolute(scope: Scope, value: Value) -> Value:
    number = as_number(scope, value)
    if number.kind == "integer":
        number = as_integer(number, number.bound)
    return combine(
        number.kind,
        "abs({})",
        number,
        polars=pl.Expr.abs,
        bound=number.bound,
        may_be_nan=number.may_be_nan,
        unit=number.unit,
    )


def _coalesce(scope: Scope, *values: Value) -> Value:
    results = alike(scope, values, [constant(True) for _ in values])
    template = f"coalesce({', '.join('{}' for _ in results)})"
    return like_results(combine("null", template, *results, polars=lambda *each: pl.coalesce(each)), results)


def _nullif(scope: Scope, value: Value, missing: Value) -> Value:
    return choice([compare(scope, "=", value, missing)], [NULL, value])


def _extreme(name: str) -> Callable[..., Value]:
    """least and greatest, which pass over missing values. Text keeps its spelling."""

    def choose(scope: Scope, *values: Value) -> Value:
        ranks = keys(scope, values, ordered=True)
        best = like_results(combine("null", f"{name}({', '.join('{}' for _ in ranks)})", *ranks), ranks)
        if {value.kind for value in values} - {"null"} in ({"text"}, {"boolean"}) or any(x.order for x in values):
            results = alike(scope, values, [constant(True) for _ in values])
            return choice([compared("=", rank, best) for rank in ranks], [*results, NULL])
        return best

    return choose


def among(scope: Scope, value: Value, *members: Value) -> Value:
    if not members:
        return constant(False)
    first, *rest = keys(scope, [value, *members], ordered=False)
    listed = f"{{}} IN ({', '.join('{}' for _ in rest)})"
    return combine("boolean", listed, first, *rest, polars=_equals_any)


def _equals_any(value: pl.Expr, *members: pl.Expr) -> pl.Expr:
    return pl.any_horizontal(value == member for member in members)


def between(scope: Scope, value: Value, low: Value, high: Value) -> Value:
    value, low, high = keys(scope, [value, low, high], ordered=True)
    return both(compared(">=", value, low), compared("<=", value, high))


def _xor(scope: Scope, left: Value, right: Value) -> Value:
    if left.kind == right.kind == "integer":
        return _of_duckdb(scope, "xor", [left, right])
    return compared("<>", as_condition(scope, left), as_condition(scope, right))


def _as_date(scope: Scope, value: Value) -> Value:
    return combine("date", "CAST({} AS DATE)", as_times(scope, [value])[0])


def _as_timestamp(scope: Scope, value: Value) -> Value:
    time = as_times(scope, [value])[0]
    return combine("timestamp", "CAST({} AS TIMESTAMP)", time, utc=time.utc)


def in_zone(scope: Scope, zone: Value, value: Value) -> Value:
    time = _as_timestamp(scope, value)
    instant = f"timezone('UTC', {time.utc.sql})" if time.utc else time.sql
    return scope.computed(f"timezone({zone.sql}, {instant})", [zone, time])


def _of_numbers(compute: Callable[..., Value], **options: bool) -> Callable[..., Value]:
    return lambda scope, *values: compute(*(as_number(scope, value) for value in values), **options)


def _refuse_several(scope: Scope, *values: Value) -> Value:
    raise OptionError("It must give one value for each row.")


MANY = range(1, 10_000)
# By name, the numbers of arguments and the function.
OWN: dict[str, tuple[Sequence[int], Callable[..., Value]]] = {
    "log": ((1, 2), _logarithm),
    "log1p": (
        (1,),
        lambda scope, x: call(scope, "ln", [numbers.exact(scope, "+", as_number(scope, x), constant(1.0))]),
    ),
    "round": ((1, 2), _round),
    "abs": ((1,), _absolute),
    "mod": ((2,), _of_numbers(numbers.remainder, floored=False)),
    "div": ((2,), _of_numbers(numbers.quotient, floored=False)),
    **dict.fromkeys(("pow", "power"), ((2,), _of_numbers(numbers.power))),
    **dict.fromkeys(("coalesce", "ifnull"), (MANY, _coalesce)),
    "xor": ((2,), _xor),
    "nullif": ((2,), _nullif),
    "least": (MANY, _extreme("least")),
    "greatest": (MANY, _extreme("greatest")),
    **dict.fromkeys(("is.na", "missing"), (MANY, lambda scope, *values: any_of([is_null(x) for x in values]))),
    "inlist": (MANY, among),
    "inrange": ((3,), between),
    **dict.fromkeys(("date", "as.date"), ((1,), _as_date)),
    **dict.fromkeys(("timestamp", "datetime"), ((1,), _as_timestamp)),
    "timezone": ((2,), in_zone),
    "as.numeric": ((1,), as_number),
    "as.integer": ((1,), lambda scope, x: numbers.whole(scope, as_number(scope, x))),
    "as.logical": ((1,), as_condition),
    **dict.fromkeys(("unnest", "unlist", "columns"), (MANY, _refuse_several)),
}
