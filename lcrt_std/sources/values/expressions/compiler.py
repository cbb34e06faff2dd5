"""A parsed expression as one typed value."""

from collections.abc import Sequence
from dataclasses import replace

from sqlglot import exp
from sqlglot.errors import ErrorLevel

from lcrt_std.errors import DataError, OptionError
from lcrt_std.sources.values.expressions import functions, lengths, numbers, ordering
from lcrt_std.sources.values.expressions.comparing import alike, compare
from lcrt_std.sources.values.expressions.numbers import as_condition, as_number
from lcrt_std.sources.values.expressions.parsing import DIALECT, SYNTAX, Node, column_name, function_name, sign_of
from lcrt_std.sources.values.expressions.scope import Scope
from lcrt_std.sources.values.expressions.times import as_times, holds_dates, spells_days, time_arithmetic
from lcrt_std.sources.values.expressions.values import (
    NULL,
    NUMBERS,
    Value,
    as_real,
    both,
    choice,
    combine,
    constant,
    either,
    is_null,
    is_true,
    negated,
    settled,
)

COMPARISONS = {exp.EQ: "=", exp.NEQ: "<>", exp.LT: "<", exp.LTE: "<=", exp.GT: ">", exp.GTE: ">="}
COMPARISONS |= {exp.NullSafeEQ: "IS NOT DISTINCT FROM", exp.NullSafeNEQ: "IS DISTINCT FROM"}
R_MISSING = ("NA", "NA_real_", "NA_integer_", "NA_character_")
ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Pow)
# What is a value wherever it stands, as opposed to a piece of syntax such as ORDER BY.
VALUES = (exp.Column, exp.Anonymous, exp.Paren, exp.Case, exp.Cast, exp.Window, exp.Extract, exp.And, exp.Or, exp.Not)
OPERATIONS = (*ARITHMETIC, *COMPARISONS, exp.Neg, exp.DPipe, exp.Between, exp.In, exp.Is)


class SqlCompiler:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    def value(self, node: Node) -> Value:
        scope = self.scope
        match node:
            case exp.Paren():
                return self.value(node.this)
            case exp.Null():
                return NULL
            case exp.Boolean():
                return constant(bool(node.this))
            case exp.Literal() if node.is_string:
                return constant(node.name)
            case exp.Literal():
                return constant(int(node.name) if node.name.isdecimal() else float(node.name))
            case exp.Column() if not node.is_star:
                return self._column(node)
            case exp.And() | exp.Or():
                return self._logical(node)
            case exp.Not():
                return negated(as_condition(scope, self.value(node.this)))
            case exp.BitwiseNot():
                value = self.value(node.this)
                on_bits = self._means_bits("~", value)
                return combine("integer", "~{}", value) if on_bits else negated(as_condition(scope, value))
            case exp.Neg():
                return numbers.minus(scope, as_number(scope, self.value(node.this)))
            case exp.Mod() if sign_of(node) == "%in%":
                value, members = self.value(node.this), self._members(node.expression)
                found = is_true(functions.among(scope, value, *members))
                return either(found, is_null(value)) if any(each.kind == "null" for each in members) else found
            case exp.Binary() if isinstance(node, ARITHMETIC):
                return self._arithmetic(node, self.value(node.this), self.value(node.expression))
            case exp.Binary() if type(node) in COMPARISONS and not isinstance(node.expression, exp.Any | exp.All):
                return self._comparison(node)
            case exp.Between() if not node.args.get("symmetric"):
                return functions.between(scope, *(self.value(node.args[part]) for part in ("this", "low", "high")))
            case exp.In() if node.expressions and not isinstance(node.this, exp.Tuple):
                return functions.among(scope, *map(self.value, [node.this, *node.expressions]))
            case exp.In() if node.args.get("field"):
                return functions.call(scope, "contains", [self.value(node.args["field"]), self.value(node.this)])
            case exp.Is() if isinstance(node.expression, exp.Null | exp.Boolean):
                return self._is(node)
            case exp.DPipe():
                return self._joined(node)
            case exp.Case():
                return self._case(node)
            case exp.Cast():
                return self._cast(node)
            case exp.Extract():
                return functions.call(scope, "date_part", [constant(node.this.name), self.value(node.expression)])
            case exp.AtTimeZone():
                return functions.in_zone(scope, self.value(node.args["zone"]), self.value(node.this))
            case exp.Collate():
                text = self.value(node.this)
                return combine("other", "{} COLLATE {}", text, Value("other", node.expression.sql(DIALECT)))
            case exp.Window():
                return self._window(node)
            case exp.Filter():
                return self._window(exp.Window(this=node.copy(), over="OVER"))
            case exp.Anonymous():
                return self._call(node)
            case exp.Dot() if isinstance(node.expression, exp.Anonymous):
                first = exp.Column(this=node.this.copy()) if isinstance(node.this, exp.Identifier) else node.this.copy()
                return self._call(_called(node.expression.name, [first, *node.expression.expressions]))
        return self._by_duckdb(node)

    def _column(self, node: exp.Column) -> Value:
        name = column_name(node)
        if name in R_MISSING and not node.this.quoted and name not in self.scope.rows.names:
            if not self.scope.has(name):
                return NULL
            self.scope.warn(f"takes {name} for the column of that name. For a missing value, write NULL.")
        first, *fields = name.split(".")
        if self.scope.has(name) or not fields or not self.scope.has(first):
            try:
                return self.scope.column(name)
            except DataError as error:
                if node.this.quoted and not self.scope.has(name):
                    raise DataError(f"{error} If it is text, put it in single quotes.") from None
                raise
        value = self.scope.column(first)
        for field in fields:
            value = functions.call(self.scope, "struct_extract", [value, constant(field)])
        return value

    def _logical(self, node: exp.And | exp.Or) -> Value:
        scope, is_and, sign = self.scope, isinstance(node, exp.And), sign_of(node)
        left = self.value(node.this)
        first = as_condition(scope, left)
        if sign == "xor":
            return functions.call(scope, "xor", [left, self.value(node.expression)])
        with scope.only_where(negated(is_true(negated(first) if is_and else first))):
            right = self.value(node.expression)
            second = as_condition(scope, right)
        if sign in ("&", "|") and self._means_bits(sign, left, right):
            return scope.computed(f"{left.sql} {sign} {right.sql}", [left, right])
        if right.kind == "integer" and right.constant is not None:
            scope.warn(f"uses the number {right.constant} as a condition. For one of several values, write IN (1, 2).")
        return both(first, second) if is_and else either(first, second)

    def _means_bits(self, sign: str, *values: Value) -> bool:
        """On whole numbers other than 0 and 1, these signs are SQL's."""
        if any(value.kind != "integer" for value in values):
            return False
        if all(set(self.scope.distinct(value, most=3)) <= {(0,), (1,)} for value in values):
            return False
        self.scope.warn(f"has {sign} on whole numbers, where it works on their bits. For logic, write AND, OR or NOT.")
        return True

    def _comparison(self, node: exp.Binary) -> Value:
        sign = COMPARISONS[type(node)]
        inner = [COMPARISONS[type(side)] for side in (node.this, node.expression) if type(side) in COMPARISONS]
        if inner and (sign in ("=", "<>")) == (inner[0] in ("=", "<>")):
            raise OptionError("It chains comparisons. Join them with AND or OR, as in 18 <= age AND age < 65.")
        return compare(self.scope, sign, self.value(node.this), self.value(node.expression))

    def _is(self, node: exp.Is) -> Value:
        value = self.value(node.this)
        if isinstance(node.expression, exp.Null):
            holds = is_null(value)
        else:
            condition = as_condition(self.scope, value)
            holds = is_true(condition if node.expression.this else negated(condition))
        return negated(holds) if node.args.get("negate") else holds

    def _members(self, node: Node) -> list[Value]:
        """The right side of %in%."""
        name = function_name(node) if isinstance(node, exp.Anonymous) else None
        if name == "r_range":
            low, high = sorted(int(end.name) for end in node.expressions)
            return [constant(member) for member in range(low, high + 1)]
        if name == "c" or isinstance(node, exp.Tuple):
            return [member for each in node.expressions for member in self._members(each)]
        if isinstance(node, exp.Paren):
            return self._members(node.this)
        if (member := self.value(node)).columns:
            raise OptionError("%in% needs a list of values, as in site %in% c(1, 2). To compare columns, write =.")
        return [member]

    def _arithmetic(self, node: Node, left: Value, right: Value) -> Value:
        scope = self.scope
        sign = "+" if isinstance(node, exp.Add) else "-"
        if isinstance(node, exp.Add | exp.Sub):
            if any(side.kind == "duration" or holds_dates(scope, side) for side in (left, right)):
                return time_arithmetic(scope, sign, left, right)
            for side, operand in ((left, node.this), (right, node.expression)):
                if isinstance(operand.unnest(), exp.Column) and spells_days(scope, side):
                    scope.warn(
                        f"uses {sign} on numbers that all read as dates, such as 20210315, and so does not count days. "
                        f"If they are dates, write date({operand.unnest().sql(DIALECT)})."
                    )
            return lengths.added(scope, sign, as_number(scope, left), as_number(scope, right))
        if isinstance(node, exp.Mul) and "duration" in (left.kind, right.kind) and node.find(exp.Interval):
            return scope.computed(f"{left.sql} * {right.sql}", [left, right])
        left, right = as_number(scope, left), as_number(scope, right)
        if isinstance(node, exp.Div | exp.IntDiv | exp.Mod):
            left, right = lengths.in_one_unit(scope, [left, right])
        match node:
            case exp.Div():
                return numbers.divided(left, right)
            case exp.Pow():
                return numbers.power(left, right)
            case exp.IntDiv():
                return numbers.quotient(left, right, floored=False)
            case exp.Mod() if sign_of(node) == "%/%":
                return numbers.quotient(left, right, floored=True)
            case exp.Mod():
                return numbers.remainder(left, right, floored=sign_of(node) == "%%")
        return numbers.exact(scope, "*", left, right)

    def _joined(self, node: exp.DPipe) -> Value:
        left, right = settled(self.value(node.this)), settled(self.value(node.expression))
        kinds = (left.kind, right.kind)
        if kinds == ("boolean", "boolean"):
            return either(left, right)
        beside_comparison = type(node.parent) in COMPARISONS and any(kind in NUMBERS for kind in kinds)
        if "boolean" in kinds or all(kind in NUMBERS for kind in kinds) or beside_comparison:
            self.scope.warn("joins values as text with ||, since they are not both conditions. For 'or', write OR.")
        return self.scope.computed(f"{left.sql} || {right.sql}", [left, right])

    def _case(self, node: exp.Case) -> Value:
        scope = self.scope
        subject = self.value(node.this) if node.this else None
        conditions, results, guards = [], [], []
        pending = constant(True)
        for branch in node.args["ifs"]:
            with scope.only_where(pending):
                test = self.value(branch.this)
                condition = compare(scope, "=", subject, test) if subject else as_condition(scope, test)
            guards.append(both(pending, is_true(condition)))
            with scope.only_where(guards[-1]):
                results.append(self.value(branch.args["true"]))
            conditions.append(condition)
            pending = both(pending, negated(is_true(condition)))
        with scope.only_where(pending):
            results.append(self.value(node.args.get("default") or exp.Null()))
        return choice(conditions, alike(scope, results, [*guards, pending]))

    def _cast(self, node: exp.Cast) -> Value:
        scope, value, to = self.scope, self.value(node.this), node.to
        lenient = isinstance(node, exp.TryCast)
        is_number = to.is_type(*exp.DataType.NUMERIC_TYPES) and not to.is_type("bit")
        if is_number and value.kind != "other":
            if lenient and value.kind == "text":
                value = numbers.numerals_or_null(scope, value)
            number = as_number(scope, value)
            if to.is_type(*exp.DataType.INTEGER_TYPES):
                return numbers.whole(scope, number, lenient)
            scale = [int(size.name) for size in to.expressions[1:]]
            return functions.call(scope, "round", [as_real(number), constant(scale[0])]) if scale else as_real(number)
        if to.is_type(*exp.DataType.TEMPORAL_TYPES) and not to.is_type("time", "timetz") and value.kind != "other":
            time = as_times(scope, [value], lenient)[0]
            return functions.call(scope, "date" if to.is_type("date") else "timestamp", [time])
        if to.is_type("boolean") and not (lenient and value.kind == "text"):
            return as_condition(scope, value)
        if to.is_type(*exp.DataType.TEXT_TYPES) and value.kind == "text":
            return replace(value, factor=None)
        return scope.computed(
            f"{'TRY_CAST' if lenient else 'CAST'}({settled(value).sql} AS {to.sql(DIALECT)})", [value]
        )

    def _call(self, node: Node) -> Value:
        name, arguments = function_name(node), node.expressions
        if name in ("if", "ifelse", "cond") and len(arguments) == 3:
            test, then, otherwise = (argument.copy() for argument in arguments)
            # R's ifelse is missing where its test is.
            rest = [exp.If(this=exp.Not(this=test.copy()), true=otherwise)] if name == "ifelse" else []
            return self._case(exp.Case(ifs=[exp.If(this=test, true=then), *rest], default=None if rest else otherwise))
        if "." in name and name not in functions.OWN and self.scope.has(owner := node.name.rpartition(".")[0]):
            return self._call(_called(name.rpartition(".")[2], [exp.column(owner, quoted=True), *arguments]))
        if not name.isidentifier() and name not in functions.OWN:
            raise OptionError(f"There is no function {name}().")
        if functions.is_aggregate(name) and not (name in ("min", "max") and len(arguments) > 1):
            return self._window(exp.Window(this=node.copy(), over="OVER"))
        if name in ("min", "max"):
            raise OptionError(f"{name}() works down a column. Across a row, write least() or greatest().")
        if any(isinstance(argument, SYNTAX) for argument in arguments):
            return self._by_duckdb(_called(name, arguments))
        return functions.call(self.scope, name, [self.value(argument) for argument in arguments])

    def _window(self, node: exp.Window) -> Value:
        """Its aggregate sees every row, and orders text in time."""
        node = node.copy()
        inner = node.this.find(exp.Anonymous)
        if inner is None:
            raise OptionError("OVER must follow a function, as in avg(x) OVER ().")
        name = functions.RENAMED.get(function_name(inner), function_name(inner))
        parts: list[Value] = []
        with self.scope.only_where(None):
            arguments = ordering.read_arguments(self.scope, name, inner.expressions, self.value, parts)
            first = arguments[0] if arguments and isinstance(arguments[0], Value) else None
            if first and name in functions.OF_NUMBERS and first.kind in ("text", "boolean"):
                arguments[0] = as_number(self.scope, first)
            elif first:
                name, arguments = ordering.in_time(self.scope, name, arguments)
            placed = [
                ordering.placed(each, parts) if isinstance(each, Value) else self._filled(each.copy(), parts)
                for each in arguments
            ]
            inner.replace(exp.Var(this=f"{name}({', '.join(_sql(each) for each in placed)})"))
            value = self.scope.computed(_sql(self._filled(node, parts)), parts, windowed=True)
        if first and ordering.BY_SECOND.fullmatch(name) and len(arguments) == 2:
            return replace(value, factor=first.factor, is_label=first.is_label, order=first.order, unit=first.unit)
        return replace(value, unit=first.unit) if first and name in ("min", "max") else value

    def _by_duckdb(self, node: Node) -> Value:
        if node.is_star or node.find(exp.Columns) or node.name == "columns":
            raise OptionError("It must give one value for each row.")
        parts: list[Value] = []
        sql = _sql(self._filled(node.copy(), parts))
        return self.scope.computed(sql, parts)

    def _filled(self, node: Node, parts: list[Value], bound: frozenset[str] = frozenset()) -> Node:
        """`node`, with the SQL of each value inside it. `bound` are the variables of lambdas around it."""
        if isinstance(node, exp.Lambda):
            bound |= {variable.name for variable in node.expressions}
        elif isinstance(node, exp.Comprehension):
            bound |= {node.expression.name}
        elif isinstance(node, exp.Anonymous):
            node.set("this", function_name(node))
        for child in list(node.iter_expressions()):
            uses_variable = any(name.name in bound for name in child.find_all(exp.Identifier))
            if (
                isinstance(node, exp.Ordered)
                and isinstance(child, (*VALUES, *OPERATIONS, exp.Tuple))
                and not uses_variable
            ):
                child.replace(ordering.placed(ordering.key_of(self.scope, child, self.value), parts))
            elif isinstance(child, VALUES + OPERATIONS) and not uses_variable:
                child.replace(ordering.placed(self.value(child), parts))
            else:
                self._filled(child, parts, bound)
        if isinstance(node, exp.IgnoreNulls):
            # sqlglot would leave it out of a call that it does not know.
            return node.replace(exp.Var(this=f"{_sql(node.this)} IGNORE NULLS"))
        return node


def _sql(node: Node) -> str:
    return node.sql(DIALECT, unsupported_level=ErrorLevel.RAISE)


def _called(name: str, arguments: Sequence[Node]) -> Node:
    return exp.Anonymous(this=name, expressions=[argument.copy() for argument in arguments])
