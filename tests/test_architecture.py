"""Imports point one way, heavy libraries load only when needed, and the public names are the intended ones."""

import ast
import subprocess
import sys

from support import ROOT

import lcrt_std

# A part may import only from its own line and those below. A module belongs to the longest name that it starts with.
LAYERS = [
    "__init__ __main__",
    "cli plugins",
    "studies",
    "pipeline",
    "results.result",
    "results.storage results.joint",
    "reporting",
    "summaries",
    "results",
    "imputation",
    "inference",
    "models",
    "models.numerics",
    "engine",
    "formula sources",
    "estimands options",
    "spec",
    "families common.atomic",
    "errors",
    "common limits _version",
]
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}


def depth(module):
    return DEPTH[max((part for part in DEPTH if f"{module}.".startswith(f"{part}.")), key=len)]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lcrt_std"):
            yield from (f"{node.module}.{alias.name}".removeprefix("lcrt_std.") for alias in node.names)


def test_imports_point_one_way():
    package = ROOT / "lcrt_std"
    modules = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    upward = [
        (module, imported)
        for module, path in modules.items()
        for imported in imported_modules(path)
        if depth(imported) < depth(module)
    ]
    assert upward == []


def test_a_plain_fit_loads_no_heavy_library():
    code = "import sys, lcrt_std; lcrt_std.fit('examples/trial.csv', 'y ~ trt + x2').tidy(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split())
    assert not loaded & {"pandas", "pyarrow", "duckdb", "matplotlib", "statsmodels", "miceforest", "scipy.stats"}


def test_only_listed_names_are_public():
    public = {name for name, value in vars(lcrt_std).items() if name[0] != "_" and not isinstance(value, type(sys))}
    assert public | {"expressions", "__version__"} == set(lcrt_std.__all__)


def nodes_outside(*exempt):
    package = ROOT / "lcrt_std"
    for path in sorted(package.rglob("*.py")):
        if not (name := path.relative_to(package).as_posix()).startswith(exempt):
            yield from ((name, node) for node in ast.walk(ast.parse(path.read_text())))


def texts_tested(node):
    """The texts that a comparison, a `case` or the keys of a dict tell apart."""
    parts = (
        [node] if isinstance(node, ast.Compare | ast.MatchValue) else node.keys if isinstance(node, ast.Dict) else []
    )
    return {each.value for part in parts if part for each in ast.walk(part) if isinstance(each, ast.Constant)}


def test_only_the_backends_ask_which_engine_holds_the_data():
    names = {"polars", "duckdb", "spark", "ibis"}
    classes = {"Polars", "DuckDB", "Spark", "Ibis", "LazyFrame", "DuckDBPyRelation"}

    def asks(node):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
            return any(ast.unparse(part).split(".")[-1] in classes for part in ast.walk(node.args[1]))
        if isinstance(node, ast.Compare) and ast.unparse(node.left) in ("engine", "source.engine"):
            return False  # The user's option.
        return bool(texts_tested(node) & names) or (
            isinstance(node, ast.Compare) and "backend.name" in ast.unparse(node)
        )

    nodes = nodes_outside("sources/engines/", "sources/inputs.py")
    assert [f"{name}:{node.lineno}" for name, node in nodes if asks(node)] == []


def test_no_family_is_told_by_its_name():
    names = {"gaussian", "binomial", "poisson"}
    assert [f"{name}:{node.lineno}" for name, node in nodes_outside("families.py") if texts_tested(node) & names] == []
