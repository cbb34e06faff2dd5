"""What a result was computed from."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

from lcrt_std._version import __version__
from lcrt_std.common.lineage import Input
from lcrt_std.errors import listing, plural

# Those that read rows or compute numbers. Any that the process has not loaded had no part in the result.
LIBRARIES = (
    *("numpy", "scipy", "polars", "narwhals", "duckdb", "pyspark", "ibis", "psycopg", "sqlglot", "pyarrow"),
    *("deltalake", "pandas", "fastexcel", "pyreadstat", "statsmodels", "miceforest", "lightgbm"),
)
SHOWN_INPUTS = 10


@dataclass(frozen=True)
class Provenance:
    """`rows` counts those that were dropped too; after imputation, it is those of one completed data set."""

    inputs: list[Input]
    rows: int
    fingerprint: str
    versions: dict[str, str]

    def facts(self) -> list[tuple[str, str]]:
        facts = [("Read from", describe(one)) for one in self.inputs[:SHOWN_INPUTS]]
        if (more := len(self.inputs) - SHOWN_INPUTS) > 0:
            facts.append(("Read from", f"{plural(more, 'more input')}, which the saved result lists"))
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        return [*facts, ("Rows", f"{self.rows:,}"), ("Fingerprint", self.fingerprint), ("Versions", versions)]


def library_versions() -> dict[str, str]:
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in LIBRARIES}
    own = {"lcrt_std": __version__, "python": sys.version.split()[0]}
    return own | {name: str(version) for name, version in loaded.items() if version}


def describe(one: Input) -> str:
    details: Sequence[object] = (
        one.kind if one.location else None,
        one.version is not None and f"version {one.version}",
        one.file_count > 1 and plural(one.file_count, "file"),
        not one.location and listing(one.files, 2),
        one.table and f"table {one.table}",
        one.query and f"query {one.query}",
        *(f"{name} = {sql}" for name, sql in one.derive.items()),
        one.where and f"where {one.where}",
    )
    return "; ".join(str(part) for part in (one.location or one.kind, *details) if part)
