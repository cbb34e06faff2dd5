"""From a text file's bytes, compressed or not and in any encoding, to UTF-8 with plain line ends."""

import codecs
import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from lcrt_std.errors import DataError, Notes, listing
from lcrt_std.sources.formats.paths import TemporaryFolder

# Text of up to this many bytes is parsed once and kept in memory. More is streamed at each scan.
SMALL = 16 * 2**20
# How much of a large file is looked at to learn its layout.
TOP = 2**20

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bz2",
    **{f"BZh{level}1AY".encode(): "bz2" for level in range(1, 9)},
    b"\xfd7zXZ": "lzma",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
}


@dataclass(frozen=True)
class Decoded:
    """`text` is all of a small file. Of a large one it is the first lines, and engines scan `path`."""

    text: str
    path: Path | None = None
    folder: Any = None


def decode(path: Path, encoding: str | None, budget: int, notes: Notes) -> Decoded:
    """`budget` is the most bytes to hold in memory."""
    with _unpacked(path) as (stream, compression):
        start = stream.read(max(budget, TOP) + 1)
    small = len(start) <= budget
    encoding = _encoding(start, small, encoding, path.name, notes)
    try:
        raw = codecs.getincrementaldecoder(encoding)().decode(start if small else start[:TOP], final=small)
        text = raw.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in text:
            raise DataError(f"{path.name} is not text, or not in a format that is read. Export it as CSV or Parquet.")
        if small:
            return Decoded(text.removesuffix("\x1a"))
        text = text[: text.rfind("\n") + 1] or text
        suffix = {None: path.suffix not in (".gz", ".zst"), "gzip": path.suffix == ".gz", "zstd": path.suffix == ".zst"}
        if encoding == "utf-8" and suffix.get(compression) and "\r" not in raw[:-1].replace("\r\n", ""):
            return Decoded(text, path)
        return _copied(path, encoding, text, notes)
    except UnicodeError as error:
        line = start[: getattr(error, "start", 0)].count(b"\n") + 1
        near = f" near line {line:,}" if small else ""
        raise DataError(
            f"{path.name} is not valid {encoding}{near}. Name its encoding with encoding= (--encoding)."
        ) from None


def _copied(path: Path, encoding: str, top: str, notes: Notes) -> Decoded:
    folder = TemporaryFolder()
    copy = Path(folder.name, "text")
    with _unpacked(path) as (stream, _), copy.open("w", encoding="utf-8", newline="\n") as target:
        shutil.copyfileobj(io.TextIOWrapper(stream, encoding), target, TOP)
    notes.remark(f"{path.name} was scanned from a temporary copy in plain UTF-8.")
    return Decoded(top, copy, folder)


@contextmanager
def _unpacked(path: Path) -> Iterator[tuple[Any, str | None]]:
    with path.open("rb") as file:
        start = file.read(8)
        file.seek(0)
        compression = next((name for mark, name in COMPRESSIONS.items() if start.startswith(mark)), None)
        if compression is None:
            yield file, None
        elif compression == "zstd":
            yield import_module("pyarrow").CompressedInputStream(str(path), "zstd"), compression
        elif compression == "zip":
            archive = import_module("zipfile").ZipFile(file)
            members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(members) != 1:
                raise DataError(f"{path.name} holds {listing(members) or 'nothing'}. Unpack it, and name one file.")
            yield archive.open(members[0]), compression
        else:
            yield import_module(compression).open(file), compression


def _encoding(start: bytes, whole: bool, stated: str | None, name: str, notes: Notes) -> str:
    marked = next((encoding for mark, encoding in MARKS if start.startswith(mark)), None)
    if marked or stated:
        return marked or codecs.lookup(str(stated)).name.removesuffix("-sig")
    even, odd = start[0:400:2], start[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) * 2 > len(zeros) and letters.count(0) * 10 < len(letters):
            notes.remark(f"{name} is read as {encoding}.")
            return encoding
    if b"\0" in start[:TOP]:
        raise DataError(f"{name} is not text, or not in a format that is read. Export it as CSV or Parquet.")
    if _decodes(start, "utf-8", whole):
        return "utf-8"
    lines = [(number, line) for number, line in enumerate(start.splitlines(), 1) if not line.isascii()]
    valid = [_decodes(line, "utf-8") for _, line in lines]
    number, line = lines[valid.index(False)]
    if any(valid):
        # Read in one encoding, the same site would get two names.
        raise DataError(
            f"Line {number:,} of {name} is not UTF-8, though line {lines[valid.index(True)][0]:,} is. Save the file "
            "in one encoding, or name it with encoding= (--encoding)."
        )
    encoding = "cp1252" if _decodes(start, "cp1252") else "latin-1"
    notes.warn(
        f"{name} is not UTF-8, and is read as {encoding}, so line {number:,} is {line.decode(encoding)[:80]!r}. "
        "If that is wrong, name the encoding with encoding= (--encoding)."
    )
    return encoding


def _decodes(data: bytes, encoding: str, whole: bool = True) -> bool:
    try:
        codecs.getincrementaldecoder(encoding)().decode(data, final=whole)
    except UnicodeError:
        return False
    return True
