"""Files in S3, Google Cloud Storage and Azure. polars and deltalake read them, with the environment's credentials."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import narwhals as nw
import polars as pl

from lcrt_std.common.lineage import LISTED_FILES, Input
from lcrt_std.common.redaction import holds_password
from lcrt_std.errors import DataError, Notes, OptionError, plural
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.formats import lakes, paths
from lcrt_std.sources.formats.columnar import partition_types
from lcrt_std.sources.formats.delta import open_delta_url
from lcrt_std.sources.opened import Opened

FILE = "__lcrt_file"
# What the folder of each kind of table holds.
LOGS = {"Delta": "_delta_log/*.json", "Hudi": ".hoodie/hoodie.propertie[s]", "Iceberg": "metadata/*.metadata.json"}
# How the names begin of the files that writers leave beside data.
MARKERS = (".", "_SUCCESS", "_started_", "_committed_", "_metadata", "_common_metadata")
PIPE_IT = "Download it, or pipe it to lcrt-std with - as the file."


def kind_in_store(url: str) -> str:
    """By its name. A folder counts as Parquet, even if it turns out to be a Delta table."""
    if holds_password(url) or re.search(r"\?.*=", url):
        raise OptionError(
            f"The URL {url!r} holds a secret or a setting. Give those in the store's own environment variables, such "
            "as AWS_ACCESS_KEY_ID."
        )
    kind = "Parquet" if url.endswith("/") else paths.KINDS.get(paths.extension(Path(url)), "Parquet")
    if kind not in ("Parquet", "text"):
        raise DataError(f"{url!r} is in an object store, from which {kind} files are not read. {PIPE_IT}")
    if kind == "text" and _is_pattern(url):
        raise DataError(f"Text is read from an object store one file at a time, not as {url!r}. Download the files.")
    return kind


def copy_text(url: str, folder: str) -> Path:
    """polars would download it too, and the local reader checks what polars' own lets pass."""
    name = Path(url.rpartition("/")[2])
    copy = Path(folder, name.stem if name.suffix.lower() in paths.COMPRESSED else name)
    try:
        pl.scan_lines(url, glob=False).sink_csv(copy, include_header=False, quote_style="never")
    except pl.exceptions.ComputeError as error:
        if "utf" not in str(error).lower():
            raise
        raise DataError(f"{url!r} is not UTF-8 text, plain or in gzip or Zstandard. {PIPE_IT}") from error
    return copy


def open_in_store(url: str, notes: Notes) -> Opened:
    """A Parquet file, a folder or a pattern of them, or a Delta table."""
    if not _is_pattern(url) and not _is_file(url):
        url = url.rstrip("/")
        if (name := _table_format(url)) == "Delta":
            return open_delta_url(url, notes)
        if name:
            raise lakes.refusal(name, url)
        url += "/"
    named = pl.scan_parquet(url, hive_partitioning=False, hidden_file_prefix=MARKERS, include_file_paths=FILE)
    own = named.collect_schema()
    if any(name.startswith("lcrt_std.") for name in own):
        raise DataError(f"{url!r} holds summaries or imputations, which are read from local files. Download it.")
    files = _files_of(named)
    root = re.sub(r"[^/]*[*?[].*", "", url).rstrip("/")
    _refuse_strays(files, root)
    notes.remark(f"{plural(len(files), 'file')} with rows {'is' if len(files) == 1 else 'are'} read from {url}.")
    keys = partition_types([Path("/", file.partition("://")[2]) for file in files if file != url])
    hive = {key: own.get(key, dtype) for key, dtype in keys.items()}
    frame = pl.scan_parquet(url, hive_partitioning=bool(hive), hive_schema=hive or None, hidden_file_prefix=MARKERS)
    listed = [file.removeprefix(f"{root}/") for file in files[:LISTED_FILES]]
    # An object can be replaced between two scans, and only the checksum would show it.
    return Opened(frame, Polars(), is_live=True, input=Input("Parquet", files=listed, file_count=len(files)))


def _is_pattern(url: str) -> bool:
    return any(sign in url for sign in "*?[")


def _is_file(url: str) -> bool:
    """A name does not tell, since Spark gives its folders names like visits.parquet."""
    try:
        return not url.endswith("/") and bool(pl.scan_parquet(url).collect_schema())
    except OSError as error:
        # polars 1 has no FileNotFoundError for an object.
        if "not found" not in str(error):
            raise
        return False


def _files_of(named: pl.LazyFrame) -> list[str]:
    return sorted(Polars().collect(nw.from_native(named.select(FILE).unique()))[FILE])


def _table_format(folder: str) -> str | None:
    for name, log in LOGS.items():
        if len(pl.scan_lines(f"{folder}/{log}").head(1).collect()):
            return name
    return None


def _refuse_strays(files: Sequence[str], root: str) -> None:
    """Files of a job that did not finish, and of tables whose log says which rows count."""
    for file in files:
        if re.search(r"/[._][^/=]*/", file.removeprefix(root)):
            raise DataError(
                f"{file!r} is in a folder that is marked as hidden or unfinished. Remove it, or choose the files with "
                "a pattern like site=*/*.parquet."
            )
    for folder in _folders_above(files):
        try:
            name = _table_format(folder)
        except OSError as error:
            # Access is often granted to one prefix of a bucket alone.
            if f"{folder}/".startswith(f"{root}/") or not re.search("403|[Pp]ermission", str(error)):
                raise
            continue
        if name:
            raise lakes.refusal(name, folder)


def _folders_above(files: Iterable[str]) -> list[str]:
    """Without partitions, which are many and are not tables."""
    folders = {file[: slash.start()] for file in files for slash in re.finditer("(?<![:/])/", file)}
    return sorted(folder for folder in folders if "=" not in folder.rpartition("/")[2])
