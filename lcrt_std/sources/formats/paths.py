"""What a file's name and first bytes say about it, and whether it has changed."""

import shutil
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

from lcrt_std.errors import DataError, SourceChangedError, listing

EXTENSIONS = {
    "text": "csv tsv tab txt psv dat",
    "Parquet": "parquet pq parq",
    "Arrow": "arrow arrows feather ipc",
    "JSON": "json jsonl ndjson",
    "Excel": "xlsx xlsm xlsb xls ods",
    "SAS": "sas7bdat",
    "SAS transport": "xpt",
    "Stata": "dta",
    "SPSS": "sav zsav",
    "R": "rda rdata rds",
    "DuckDB": "duckdb ddb",
}
KINDS = {f".{extension}": kind for kind, extensions in EXTENSIONS.items() for extension in extensions.split()}
COMPRESSED = (".gz", ".zst", ".bz2", ".xz", ".zip")
SIGNATURES = {
    b"PAR1\x15": "Parquet",
    b"ARROW1": "Arrow",
    b"\xff\xff\xff\xff": "Arrow",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"$FL2@": "SPSS",
    b"SQLite format 3\0": "SQLite",
    b"HEADER RECORD*******LIB": "SAS transport",
}
Stamps = Mapping[Path, tuple[int, int] | None]


class TemporaryFolder:
    """Private to this user, and removed when nothing refers to it."""

    def __init__(self) -> None:
        import tempfile

        self.name = tempfile.mkdtemp(prefix="lcrt_std")
        weakref.finalize(self, shutil.rmtree, self.name, ignore_errors=True)


def extension(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED else path).suffix.lower()


def kind_of(files: Sequence[Path]) -> str:
    kinds = {kind_of_file(file): file.name for file in files}
    if len(kinds) > 1:
        raise DataError(
            f"The files are of different kinds: {listing(list(kinds.values()))}. Choose one with a pattern like *.csv."
        )
    return next(iter(kinds))


def kind_of_file(path: Path) -> str:
    """What the file's first bytes say, and failing that its name."""
    if path.is_dir():
        return "Delta"  # No other folder is read as one unit.
    if not (start := first_bytes(path, 64)):
        raise DataError(f"{str(path)!r} is empty. Export it again.")
    if start[8:12] == b"DUCK" and b"\0" in start:
        return "DuckDB"
    if start.startswith(b"PK\x03\x04") and path.suffix.lower() != ".zip":
        return "Excel"
    for signature, kind in SIGNATURES.items():
        if start.startswith(signature):
            return kind
    kind = KINDS.get(extension(path), "text")
    if path.suffix.lower() == ".xls" and b"\t" in start and not start.startswith(b"<"):
        # Many systems export tab-separated text under this name.
        return "text"
    if path.suffix.lower() in COMPRESSED and kind not in ("text", "JSON", "R"):
        raise DataError(f"{path.name} is a compressed {kind} file. Unpack it first.")
    return kind


def first_bytes(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise unreadable(path, error) from error


def unreadable(path: Path, error: OSError) -> DataError:
    return DataError(f"{str(path)!r} cannot be read: {error.strerror or error}. Check that you have access to it.")


def partitions(path: Path, root: Path | None) -> dict[str, str | None]:
    """The column values in folder names like site=3."""
    pairs = [part.split("=", 1) for part in (path.parent.relative_to(root).parts if root else ()) if "=" in part[1:]]
    return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def shown(path: Path, root: Path | None) -> str:
    return str(path.relative_to(root)) if root else path.name


def stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    # A Delta table is read at one version, whatever is added to its folder meanwhile.
    return None if path.is_dir() else (status.st_size, status.st_mtime_ns)


def confirm_unchanged(stamps: Stamps) -> None:
    if changed := [path.name for path, before in stamps.items() if stamp(path) != before]:
        raise SourceChangedError(
            f"{listing(changed)} changed during the analysis. Run it again, on a copy that nothing is writing to."
        )
