"""Which local files a path, a folder or a glob means. Whatever may hold rows is read, refused or warned of."""

import fnmatch
import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lcrt_std.common.atomic import is_remote
from lcrt_std.common.redaction import redacted
from lcrt_std.errors import DataError, Notes, listing, plural, suggestion
from lcrt_std.sources.formats import lakes
from lcrt_std.sources.formats.addresses import is_address, resolved
from lcrt_std.sources.formats.paths import (
    COMPRESSED,
    KINDS,
    SIGNATURES,
    extension,
    first_bytes,
    partitions,
    shown,
    unreadable,
)

DOCUMENT = re.compile(
    r"(readme|licen[cs]e|copying|notice|changelog|makefile|manifest)|thumbs\.db|desktop\.ini|.*_\$folder\$"
    r"|.*\.(md|rst|pdf|docx?|pptx?|rtf|html?|png|jpe?g|svg|py|ipynb|r|rmd|qmd|do|sas|sps|sql|sh|toml|ya?ml|log"
    r"|crc|md5|sha\d+|wal)",
    re.IGNORECASE,
)
BACKUP = re.compile(r".*(~|\.(bak|backup|old|orig))", re.IGNORECASE)


def expand(path: str, notes: Notes) -> tuple[list[Path], Path | None]:
    """The files, and the folder below which names like site=3 are partitions. A Delta table counts as one file."""
    if is_remote(path):
        raise DataError(
            f"{redacted(path)!r} is not a local file. Download it, or pass a polars or DuckDB table that reads it."
        )
    if not path:
        raise DataError("No file matches ''. Check the path.")
    whole = Path(os.path.abspath(path if os.path.lexists(path) else os.path.expanduser(path)))
    if not os.path.lexists(whole):
        search = _glob(whole, path, notes)
    elif not _is_folder(whole):
        lakes.refuse_parts_of_tables([whole])
        return [whole], None
    elif lakes.table_format(whole) == "Delta":
        return [whole], None
    else:
        search = _Search(whole, notes)
        search.take_folder(whole)
    files = search.finish()
    if not files:
        raise DataError(f"The folder {path!r} holds no data files. Check the path.")
    notes.remark(
        f"{len(files):,} files are read as one table."
        if len(files) > 1
        else f"1 file is read: {shown(files[0], search.root)}."
    )
    return files, search.root


def reads(path: str | os.PathLike[str], output: str | Path) -> bool:
    """Whether `output` is one of the files that `path` means."""
    target = Path(os.path.realpath(os.path.expanduser(output)))
    if not os.path.exists(target) or is_address(local := resolved(os.fspath(path))):
        return False
    files, _ = expand(local, Notes())
    return any(file.samefile(target) or file.resolve() in target.parents for file in files)


def _glob(whole: Path, path: str, notes: Notes) -> "_Search":
    # The part that exists is taken literally, so that a folder's name may have brackets.
    root = next(parent for parent in whole.parents if os.path.lexists(parent))
    parts = whole.relative_to(root).parts
    if _is_folder(root):
        for pattern in (parts, [part.replace("[", "[[]") for part in parts]):
            search = _Search(root, notes)
            search.take_matches(pattern)
            if search.files or search.others:
                return search
    near = suggestion(whole.name, os.listdir(root)) if root == whole.parent and root.is_dir() else ""
    raise DataError(f"No file matches {redacted(path)!r}.{near} Check the path.")


@dataclass
class _Search:
    root: Path
    notes: Notes
    files: set[Path] = field(default_factory=set)
    # Files of a folder that is read whole, whose names do not say that they are data.
    others: set[Path] = field(default_factory=set)
    # Files and folders that a glob came upon, and did not take.
    unmatched: set[Path] = field(default_factory=set)
    # Those of them that it would take in another letter case, or unpacked.
    nearly_matched: set[Path] = field(default_factory=set)
    visited: set[Path] = field(default_factory=set)

    def take_folder(self, folder: Path) -> None:
        lakes.refuse_table(folder)
        for entry in self._entries(folder):
            if _is_folder(entry):
                self.take_folder(entry)
            else:
                (self.files if extension(entry) in KINDS else self.others).add(entry)

    def take_matches(self, pattern: Sequence[str]) -> None:
        matches = set(self._matches(self.root, [*pattern, "*"] if pattern[-1] == "**" else pattern))
        folders = {match for match in matches if _is_folder(match)}
        self.files = matches - folders
        only_folders = not self.files
        for folder in sorted(folders - self.visited):
            if only_folders or _is_partition(folder):
                self.take_folder(folder)
            else:
                self.notes.warn(
                    f"The pattern matches the folder {shown(folder, self.root)} as well as files, and only the files "
                    "are read. To read folders too, end the pattern in **."
                )

    def _matches(self, folder: Path, pattern: Sequence[str]) -> Iterator[Path]:
        part, *rest = pattern
        if part == "**":
            yield from self._matches(folder, rest)
        for entry in self._entries(folder, part):
            if part == "**":
                if _can_enter(entry):
                    yield from self._matches(entry, pattern)
            elif not rest:
                yield entry
            elif _can_enter(entry):
                yield from self._matches(entry, rest)

    def _entries(self, folder: Path, pattern: str = "*") -> Iterator[Path]:
        """Without the lock files, checksums and success markers that programs leave beside data."""
        self._refuse_loop(folder)
        self.visited.add(folder)
        try:
            names = sorted(os.listdir(folder))
        except OSError as error:
            raise unreadable(folder, error) from error
        for name in names:
            entry, is_match = folder / name, fnmatch.fnmatch(name, pattern)
            if _is_hidden(entry):
                if is_match and _hides_data(entry):
                    self.notes.warn(
                        f"{shown(entry, self.root)} is not read, since its name marks it as hidden or unfinished. "
                        "If its rows belong to the table, rename it."
                    )
            elif is_match:
                yield entry
            else:
                self.unmatched.add(entry)
                unpacked = entry.stem if entry.suffix.lower() in COMPRESSED and entry.stem not in names else name
                if fnmatch.fnmatch(unpacked.lower(), pattern.lower()):
                    self.nearly_matched.add(entry)

    def _refuse_loop(self, folder: Path) -> None:
        if folder == self.root or not folder.is_symlink():
            return
        target = folder.resolve()
        above = [parent for parent in folder.parents if parent.is_relative_to(self.root)]
        if any(parent.resolve().is_relative_to(target) for parent in above):
            raise DataError(f"The link {str(folder)!r} leads back to a folder that holds it. Remove the link.")

    def finish(self) -> list[Path]:
        lakes.refuse_parts_of_tables(sorted(self.files | self.others))
        starts = {_start(file) for file in self.files} if self.others or self.unmatched else set()
        self._judge_others(starts)
        filled = {folder for file in self.files for folder in file.parents}
        for folder in sorted(self.visited - filled - {self.root}):
            if _is_partition(folder):
                self.notes.warn(
                    f"No file is read from the partition {shown(folder, self.root)}. Check that no rows are lost."
                )
        for entry in sorted(self.nearly_matched - self.files - self.others - self.visited):
            self.notes.warn(
                f"{shown(entry, self.root)} is not read, since it differs from the pattern in letter case or by being "
                "compressed. If its rows belong to the table, widen the pattern or name the folder."
            )
        for file in sorted(self.unmatched - self.nearly_matched - self.files - self.others):
            is_explained = extension(file) in KINDS or DOCUMENT.fullmatch(file.name) or BACKUP.fullmatch(file.name)
            if not is_explained and _resembles(file, starts):
                self.notes.warn(
                    f"{shown(file, self.root)} looks like the files that are read, but the pattern leaves it out. "
                    "If its rows belong to the table, rename it."
                )
        return self._once_each()

    def _judge_others(self, starts: set[bytes]) -> None:
        """Hive and Trino write files without an extension. One with another extension may be a stale copy."""
        documents = sorted(file for file in self.others if DOCUMENT.fullmatch(file.name))
        documents = [file for file in documents if not _resembles(file, starts)]
        others = sorted(self.others.difference(documents))
        bare = [file for file in others if not extension(file) and not BACKUP.fullmatch(file.name)]
        starts = starts or {_start(file) for file in bare} & set(SIGNATURES) or {_start(file) for file in bare}
        self.files.update(file for file in bare if _resembles(file, starts))
        filled = {file.parent for file in self.files}
        for file in (file for file in others if file not in self.files):
            name = shown(file, self.root)
            may_be_data = _resembles(file, starts) or partitions(file, self.root)
            if may_be_data and not (BACKUP.fullmatch(file.name) and file.parent in filled):
                raise DataError(
                    f"{name} may hold rows of the table, but is empty or is not named as a data file. Give it the "
                    "extension of its format, move it away, or choose the files with a pattern like **/*.parquet."
                )
            self.notes.warn(f"{name} is not named as a data file, and is not read. If it holds rows, rename it.")
        if documents:
            names = listing([shown(file, self.root) for file in documents], 3)
            self.notes.remark(f"Passed over {plural(len(documents), 'file')} without data: {names}.")

    def _once_each(self) -> list[Path]:
        """Through links, one file may have several names."""
        kept: dict[Path, Path] = {}
        for file in sorted(self.files, key=lambda file: (-len(partitions(file, self.root)), file)):
            first = kept.setdefault(file.resolve(), file)
            if first == file:
                continue
            both = f"{shown(first, self.root)} and {shown(file, self.root)} are the same file"
            if not partitions(file, self.root).items() <= partitions(first, self.root).items():
                raise DataError(f"{both}, in different partitions. Remove the link that is wrong.")
            self.notes.remark(f"{both}, which is read once.")
        return sorted(kept.values())


def _is_folder(path: Path) -> bool:
    """Raises for what is neither a folder nor a file."""
    try:
        mode = path.stat().st_mode
    except OSError as error:
        if os.path.islink(path) and not isinstance(error, PermissionError):
            raise DataError(
                f"The link {str(path)!r} leads to {os.readlink(path)!r}, which cannot be found. Mend or remove it."
            ) from error
        raise unreadable(path, error) from error
    if not stat.S_ISDIR(mode) and not stat.S_ISREG(mode):
        raise DataError(f"{str(path)!r} is a pipe or a device, and the data is read more than once. Save it to a file.")
    return stat.S_ISDIR(mode)


def _can_enter(path: Path) -> bool:
    """Raises for a broken link, which may have led to a folder."""
    return os.path.isdir(path) if os.path.exists(path) else _is_folder(path)


def _is_partition(folder: Path) -> bool:
    return "=" in folder.name[1:]


def _is_hidden(path: Path) -> bool:
    if path.name.startswith("~$") or path.name == "lost+found":
        return True
    if not path.name.startswith((".", "_")):
        return False
    if os.path.isdir(path) or not os.path.exists(path):
        return not _is_partition(path) and (os.path.isdir(path) or path.name.startswith("."))
    return path.name.startswith(".") or extension(path) not in KINDS


def _hides_data(path: Path) -> bool:
    if not os.path.isdir(path):
        return extension(path) in KINDS and not path.name.startswith(("._", ".#", "~$"))
    if path.name.startswith(".") or path.name == "_delta_log":
        return False
    return any(extension(Path(name)) in KINDS for _, _, names in os.walk(path) for name in names)


def _start(file: Path) -> bytes:
    """What files of one table have in common: their format's signature, or their header."""
    start = first_bytes(file, 4096)
    signature = next((signature for signature in SIGNATURES if start.startswith(signature)), None)
    return signature or start.removeprefix(b"\xef\xbb\xbf").split(b"\n")[0].strip()


def _resembles(file: Path, starts: set[bytes]) -> bool:
    return os.path.isfile(file) and os.access(file, os.R_OK) and _start(file) in starts - {b""}
