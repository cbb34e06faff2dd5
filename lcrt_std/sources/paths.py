"""Which local files a path means, what kind they are, and whether they have changed."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

from lcrt_std.errors import DataError, SourceChangedError, listing, suggestion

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
    b"HEADER RECORD*******LIB": "SAS transport",
}
Stamps = Mapping[Path, tuple[int, int] | None]


def expand(path: str) -> tuple[list[Path], Path | None]:
    """The files, and the folder below which names like site=3 are partitions."""
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path):
        raise DataError(f"{path!r} is not a local file. Download it, or pass a polars or DuckDB table that reads it.")
    whole = Path(os.path.abspath(path if os.path.lexists(path) else os.path.expanduser(path)))
    if path and whole.is_file():
        return [whole], None
    if path and whole.is_dir():
        files = [file for file in _visible(whole.rglob("*"), whole) if _extension(file) in KINDS]
        if not files:
            raise DataError(f"The folder {path!r} holds no data files. Check the path.")
        return files, whole
    if path and whole.exists():
        raise DataError(f"{path!r} is a pipe or a device, and the data is read more than once. Save it to a file.")
    # The part that exists is taken literally, so that a folder's name may have brackets.
    root = next(parent for parent in (*whole.parents, Path(whole.anchor)) if parent.is_dir())
    pattern = str(whole.relative_to(root))
    found = glob.glob(pattern, root_dir=root, recursive=True)
    found = found or glob.glob(pattern.replace("[", "[[]"), root_dir=root, recursive=True)
    if files := _visible((root / name for name in found), root):
        return files, root
    near = suggestion(whole.name, os.listdir(root)) if root == whole.parent else ""
    raise DataError(f"No file matches {path!r}.{near} Check the path.")


def _visible(paths: Iterable[Path], root: Path) -> list[Path]:
    """Without the lock files, checksums and success markers that programs leave beside data."""

    def hidden(path: Path) -> bool:
        *folders, name = path.relative_to(root).parts or ("",)
        marker = name.startswith("_") and _extension(path) not in KINDS
        return marker or name.startswith((".", "~$")) or any(f[0] in "._" and "=" not in f for f in folders)

    return sorted({path for path in paths if path.is_file() and not hidden(path)})


def _extension(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED else path).suffix.lower()


def kind_of(files: Sequence[Path]) -> str:
    kinds = {_kind(file): file.name for file in files}
    if len(kinds) > 1:
        raise DataError(
            f"The files are of different kinds: {listing(list(kinds.values()))}. Choose one with a pattern like *.csv."
        )
    return next(iter(kinds))


def _kind(path: Path) -> str:
    """What the file's first bytes say, and failing that its name."""
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise DataError(f"{path.name} is empty. Export it again.")
    if start[8:12] == b"DUCK" and b"\0" in start:
        return "DuckDB"
    if start.startswith(b"PK\x03\x04") and path.suffix.lower() != ".zip":
        return "Excel"
    for signature, kind in SIGNATURES.items():
        if start.startswith(signature):
            return kind
    kind = KINDS.get(_extension(path), "text")
    if path.suffix.lower() == ".xls" and b"\t" in start and not start.startswith(b"<"):
        # Many systems export tab-separated text under this name.
        return "text"
    if path.suffix.lower() in COMPRESSED and kind not in ("text", "JSON", "R"):
        raise DataError(f"{path.name} is a compressed {kind} file. Unpack it first.")
    return kind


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
    return status.st_size, status.st_mtime_ns


def confirm_unchanged(stamps: Stamps) -> None:
    if changed := [path.name for path, before in stamps.items() if stamp(path) != before]:
        raise SourceChangedError(
            f"{listing(changed)} changed during the analysis. Run it again, on a copy that nothing is writing to."
        )
