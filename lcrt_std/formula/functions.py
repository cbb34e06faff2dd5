"""The functions a formula may call, and the check that a variable uses them properly."""

from collections.abc import Iterator

from lcrt_std.errors import FormulaError, suggestion
from lcrt_std.formula.syntax import Call, Name, Node, Number, Text, is_call, unwrap, walk

FACTORS = ("factor", "C", "as.factor")
CELL_FUNCTIONS = ("cell_size", "cell_mean", "baseline_mean")
# Like the treatment, it is set and not observed when a cell is predicted.
EXPOSURE_TIME = Call("exposure_time", ())
# Each basis with its arguments after the first, in R's order.
BASES = {
    "bs": ("df", "knots", "degree", "Boundary.knots"),
    "ns": ("df", "knots", "Boundary.knots"),
    "poly": ("degree", "raw"),
    "scale": (),
}
COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
LOGICAL = (*COMPARISONS, "&", "|", "!", "%in%")
ARITHMETIC = ("+", "-", "*", "/", "^", "(")
# Not defined for every number.
PARTIAL = ("/", "^", "log", "log2", "log10", "log1p", "sqrt")
ARITY = {
    **dict.fromkeys(("I", "log2", "log10", "log1p", "sqrt", "exp", "abs", "as.numeric"), (1,)),
    **dict.fromkeys(("sin", "cos", "cell_mean", "baseline_mean"), (1,)),
    "log": (1, 2),
    "pmin": (2,),
    "pmax": (2,),
    "ifelse": (3,),
    "cell_size": (0,),
    "exposure_time": (0,),
}


def uses_exposure(node: Node) -> bool:
    return EXPOSURE_TIME in walk(node)


def check_variable(node: Node, whole_term: bool) -> None:
    """Factors and bases make several columns, so they stand only as a `whole_term`."""
    if not isinstance(node, Call):
        return
    function, inner = node.function, node.args
    if function in FACTORS or function in BASES:
        if not whole_term:
            raise FormulaError(f"{node} must stand as a term of its own, on the right of the formula.")
        if not inner or (function in FACTORS and (len(inner) > 1 or node.options)):
            raise FormulaError(f"{node}: {function}() takes one column, as in {function}(x).")
        if function in BASES:
            basis_options(node)
        inner = inner[:1]
    elif function == "%in%":
        literals(inner[1], node)
        inner = inner[:1]
    elif function == "cbind":
        raise FormulaError(f"Instead of {node}, put the events on the left and pass the total as trials=.")
    elif function in ARITY:
        if len(inner) not in ARITY[function] or node.options:
            raise FormulaError(f"{node}: {function}() takes {ARITY[function][0]} unnamed argument(s).")
    elif function not in LOGICAL and function not in ARITHMETIC:
        known = [*FACTORS, *BASES, *ARITY, "offset", "ar1"]
        raise FormulaError(
            f"{function!r} cannot be used in {node}.{suggestion(function, known)} "
            f"The functions are {', '.join(known)}; compute anything else as a column first."
        )
    for arg in inner:
        check_variable(arg, whole_term=False)


def hidden_values(node: Node, is_label: bool) -> Iterator[Node]:
    """Values that may be NaN where no sum would show it: in a comparison, or as a factor's level."""
    choosing = (*COMPARISONS, "%in%", "pmin", "pmax")
    compared = [arg for part in walk(node) if isinstance(part, Call) and part.function in choosing for arg in part.args]
    for value in [node, *compared] if is_label else compared:
        if any(is_call(part, *PARTIAL) for part in walk(value)):
            yield value


def literals(node: Node, within: Node) -> list[float | str]:
    """The values of `3`, `-3`, `"a"` or `c(1, 2)`."""
    match unwrap(node):
        case Number(value) | Text(value):
            return [value]
        case Name("T" | "F" as flag):
            return [float(flag == "T")]
        case Call("-", (Number(value),)):
            return [-value]
        case Call("c", args):
            return [value for arg in args for value in literals(arg, within)]
    raise FormulaError(f"In {within}, {node} must be a constant or a list such as c(1, 2).")


def basis_options(node: Call) -> dict[str, list[float]]:
    allowed = BASES[node.function]
    given = dict(zip(allowed, node.args[1:])) | dict(node.options)
    if len(node.args) > 1 + len(allowed) or not set(given) <= set(allowed):
        raise FormulaError(f"{node}: after its column, {node.function}() takes {', '.join(allowed) or 'nothing'}.")
    options = {}
    for key, value in given.items():
        values = literals(value, node)
        numbers = options[key] = [number for number in values if isinstance(number, float)]
        wanted = {"knots": len(values), "Boundary.knots": 2}.get(key, 1)
        if not len(numbers) == len(values) == wanted:
            raise FormulaError(f"In {node}, {key} must be {wanted} number(s).")
        if key in ("df", "degree") and not (numbers[0].is_integer() and 1 <= numbers[0] <= 30):
            raise FormulaError(f"In {node}, {key} must be a whole number from 1 to 30.")
    return options
