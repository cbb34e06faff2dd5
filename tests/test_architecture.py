"""Imports point one way, heavy libraries load only when needed, and the public names are the intended ones."""

import ast
import subprocess
import sys

from support import ROOT

import lcrt_std

# A part may import only from its own line and those below.
LAYERS = [
    "__init__ __main__",
    "cli plugins",
    "planning randomization sensitivity",
    "api",
    "analysis",
    "trial",
    "assemble result",
    "reporting",
    "findings",
    "imputation simulation",
    "inference",
    "models",
    "engine",
    "formula sources",
    "spec atomic",
    "errors limits arrays progress redaction _version",
]
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("lcrt_std"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def test_imports_point_one_way():
    package = ROOT / "lcrt_std"
    upward = [
        (str(path.relative_to(package)), part)
        for path in package.rglob("*.py")
        for part in imported_parts(path)
        if DEPTH[part] < DEPTH[path.relative_to(package).parts[0].removesuffix(".py")]
    ]
    assert upward == []


def test_a_plain_fit_loads_no_heavy_library():
    code = "import sys, lcrt_std; lcrt_std.fit('examples/trial.csv', 'y ~ trt + x2').tidy(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split())
    assert not loaded & {"pandas", "pyarrow", "duckdb", "matplotlib", "statsmodels", "miceforest", "scipy.stats"}


def test_only_listed_names_are_public():
    public = {name for name, value in vars(lcrt_std).items() if name[0] != "_" and not isinstance(value, type(sys))}
    assert public | {"expressions", "__version__"} == set(lcrt_std.__all__)
