"""Random expressions have the same value on each engine as in plain Python."""

import datetime
import math
import operator
import random
from decimal import Decimal
from fractions import Fraction

import duckdb
import polars as pl
import pytest
from support import read_all

from lcrt_std import read
from lcrt_std.errors import Notes

ROWS = 40
INTEGERS = {
    "i8": (pl.Int8, [-128, 127, 0, 7, -3]),
    "u8": (pl.UInt8, [0, 255, 1, 49]),
    "i16": (pl.Int16, [-32768, 32767, 2]),
    "u32": (pl.UInt32, [0, 2**32 - 1, 5]),
    "i32": (pl.Int32, [-(2**31), 2**31 - 1, -1]),
    "i64": (pl.Int64, [-(2**63), 2**63 - 1, 0, 49, -1]),
    "u64": (pl.UInt64, [0, 2**64 - 1, 3]),
}
REALS = {
    "f64": (pl.Float64, [-2.5, 0.0, 0.1, 3.5, 49.0, math.nan]),
    "f32": (pl.Float32, [-1.25, 0.5, 16777216.0, math.nan]),
    "money": (pl.Decimal(9, 2), [Decimal("1.25"), Decimal("-7.50"), Decimal(0)]),
}
DAYS = [datetime.date(2020, 11, 17) + datetime.timedelta(23 * step) for step in range(9)]
SPELLINGS = {"iso": "%Y-%m-%d", "dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "sas": "%d%b%Y"}
QUARTERS = ["Q3 2015", "Q4 2015", "Q1 2016", "Q2 2016"]
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARISONS |= {"=": operator.eq, "==": operator.eq, "<>": operator.ne, "!=": operator.ne, "~=": operator.ne}


def table(rng):
    """The frame, and what each column means."""

    def drawn(values):
        return [*values, *rng.choices([*values, None], k=ROWS - len(values))]

    meant = {name: drawn(values) for name, (_, values) in (INTEGERS | REALS).items()}
    columns = [pl.Series(name, meant[name], dtype) for name, (dtype, _) in (INTEGERS | REALS).items()]
    meant |= {name: [None if x is None or x != x else float(x) for x in meant[name]] for name in REALS}
    meant |= {name: drawn(rng.sample(DAYS, len(DAYS))) for name in [*SPELLINGS, "typed"]}
    meant |= {"flag": drawn([True, False]), "now": drawn([0, 1, 2, 3]), "since": drawn([2, 1])}
    columns += [pl.Series(name, meant[name]).dt.strftime(form) for name, form in SPELLINGS.items()]
    columns += [pl.Series(name, meant[name]) for name in ("typed", "flag")]
    columns += [pl.Series(name, meant[name]).replace_strict(range(4), QUARTERS) for name in ("now", "since")]
    return pl.DataFrame(columns).with_row_index("id"), meant


def each(function, *columns):
    """Missing if any argument is, or if the result is NaN."""
    found = [None if None in row else function(*row) for row in zip(*columns)]
    return [None if value != value else value for value in found]


def divide(top, bottom):
    if bottom:
        return float(top) / float(bottom)
    return math.copysign(math.inf, top) * math.copysign(1, bottom) if top else None


def logical(decides, left, right):
    return [decides if decides in pair else None if None in pair else not decides for pair in zip(left, right)]


class Writer:
    """Each method gives an expression and its value in every row."""

    def __init__(self, rng, meant):
        self.rng, self.meant = rng, meant

    def column(self, names):
        name = self.rng.choice(list(names))
        return name, self.meant[name]

    def integer(self, depth):
        pick = self.rng.choice(["+", "-", "*", "%", "//", "%%", "%/%", "abs", "flag", "days", "month", "choice"])
        if depth <= 0:
            number = self.rng.choice([0, 1, 2, 30, 1000, -3])
            return self.column(INTEGERS) if self.rng.random() < 0.7 else (f"({number})", [number] * ROWS)
        if pick == "choice":
            return self.choice(self.integer, depth)
        if pick == "flag":
            sql, values = self.condition(depth - 1)
            return f"(({sql}) + 0)", each(int, values)
        if pick in ("days", "month"):
            (a, x), (b, y) = self.day(depth - 1), self.day(depth - 1)
            if pick == "month":
                return f"month({a})", each(lambda day: day.month, x)
            return f"({a} - {b})", each(lambda later, earlier: (later - earlier).days, x, y)
        (a, x), (b, y) = self.integer(depth - 1), self.integer(depth - 1)
        if pick == "abs":
            return f"abs({a})", each(abs, x)
        if pick == "*" and max(abs(v or 0) for v in x) * max(abs(v or 0) for v in y) > 10**30:
            pick = "-"
        function = {
            "+": operator.add,
            "-": operator.sub,
            "*": operator.mul,
            "//": lambda p, q: int(Fraction(p, q)) if q else None,
            "%": lambda p, q: p - q * int(Fraction(p, q)) if q else None,
            "%/%": lambda p, q: p // q if q else None,
            "%%": lambda p, q: p % q if q else None,
        }[pick]
        return f"({a} {pick} {b})", each(function, x, y)

    def real(self, depth):
        pick = self.rng.choice(["+", "-", "*", "/", "/", "round", "floor", "sqrt", "choice"])
        if depth <= 0:
            return self.column(REALS)
        if pick == "choice":
            return self.choice(self.real, depth)
        a, x = self.real(depth - 1)
        if pick == "sqrt":
            return f"sqrt({a})", each(lambda p: math.sqrt(p) if p >= 0 else None, x)
        if pick in ("round", "floor"):
            whole = round if pick == "round" else math.floor
            return f"{pick}({a})", each(lambda p: math.copysign(whole(p), p) if math.isfinite(p) else p, x)
        b, y = self.rng.choice([self.real, self.integer])(depth - 1)
        function = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": divide}[pick]
        return f"({a} {pick} {b})", each(function, x, y)

    def day(self, depth):
        pick = self.rng.choice(["column", "column", "quarter", "later", "least"]) if depth > 0 else "column"
        if pick == "column":
            return self.column([*SPELLINGS, "typed"])
        a, x = self.day(depth - 1)
        if pick == "quarter":
            start = each(lambda day: datetime.date(day.year, day.month - (day.month - 1) % 3, 1), x)
            return f"date_trunc('quarter', {a})", start
        if pick == "later":
            return f"({a} + INTERVAL 40 DAY)", each(lambda day: day + datetime.timedelta(40), x)
        earliest = [min(filter(None, pair), default=None) for pair in zip(x, self.meant["typed"])]
        return f"least({a}, typed)", earliest

    def choice(self, kind, depth):
        (a, x), (b, y) = kind(depth - 1), kind(depth - 1)
        pick = self.rng.choice(["case", "coalesce", "nullif", "greatest"])
        if pick == "case":
            test, holds = self.condition(depth - 1)
            return f"CASE WHEN {test} THEN {a} ELSE {b} END", [p if on else q for on, p, q in zip(holds, x, y)]
        function = {
            "coalesce": lambda p, q: q if p is None else p,
            "nullif": lambda p, q: None if p == q else p,
            "greatest": lambda p, q: max((v for v in (p, q) if v is not None), default=None),
        }[pick]
        return f"{pick}({a}, {b})", list(map(function, x, y))

    def test(self, depth):
        pick = self.rng.choice(["compare", "compare", "flag", "missing", "in", "between", "periods"])
        kind, sign = self.rng.choice([self.integer, self.real, self.day]), self.rng.choice(list(COMPARISONS))
        if pick == "flag":
            return self.column(["flag"])
        if pick == "periods":
            return f"now {sign} since", each(COMPARISONS[sign], self.meant["now"], self.meant["since"])
        if pick == "in":
            a, x = self.integer(depth)
            if self.rng.random() < 0.5:
                return f"{a} %in% c(-1, 0:2)", [value in (-1, 0, 1, 2) for value in x]
            return f"{a} IN (0, 49)", each(lambda value: value in (0, 49), x)
        (a, x), (b, y), (c, z) = kind(depth), kind(depth), kind(0)
        if pick == "missing":
            return self.rng.choice([f"is.na({a})", f"{a} IS NULL"]), [value is None for value in x]
        if pick == "between":
            return f"{a} BETWEEN {b} AND {c}", logical(False, each(operator.ge, x, y), each(operator.le, x, z))
        return f"{a} {sign} {b}", each(COMPARISONS[sign], x, y)

    def condition(self, depth):
        """Alternatives of conjunctions, without brackets, so that precedence decides."""

        def factor():
            sql, values = self.test(depth - 1)
            if self.rng.random() < 0.3:
                return self.rng.choice(["!", "NOT "]) + sql, each(operator.not_, values)
            return sql, values

        def joined(part, signs, decides):
            sql, values = part()
            if self.rng.random() < 0.5:
                more, others = part()
                return f"{sql} {self.rng.choice(signs)} {more}", logical(decides, values, others)
            return sql, values

        return joined(lambda: joined(factor, ["&", "&&", "AND"], False), ["|", "||", "OR"], True)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions(tmp_path, seed):
    rng = random.Random(seed)
    frame, meant = table(rng)
    frame.write_parquet(parquet := tmp_path / "rows.parquet")
    with duckdb.connect(tmp_path / "rows.duckdb") as connection:
        connection.from_parquet(str(parquet)).create("rows")
    sources = [(parquet, "polars"), (parquet, "duckdb"), (tmp_path / "rows.duckdb", None)]
    writer = Writer(rng, meant)
    for kind in [writer.integer, writer.real, writer.condition] * 3:
        sql, expected = kind(2)
        for path, engine in sources:
            source = read(path, derive={"new": sql}, engine=engine)
            assert read_all(source, Notes()).sort("id")["new"].to_list() == expected, (sql, path.name, engine)
    sql, holds = writer.condition(1)
    for path, engine in sources:
        kept = read_all(read(path, where=sql, engine=engine), Notes())["id"].sort().to_list()
        assert kept == [at for at, value in enumerate(holds) if value], (sql, path.name, engine)
