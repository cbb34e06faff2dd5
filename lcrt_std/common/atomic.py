"""Writing a file so that it appears whole or not at all."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lcrt_std.common.redaction import holds_password, redacted
from lcrt_std.errors import OptionError, OutputError


def is_remote(path: str) -> bool:
    """Whether `path` is a URL. A plan puts its own folder before one."""
    return re.search(r"(^|/)[A-Za-z][A-Za-z0-9+._:-]+://", path) is not None


def _taken(target: Path) -> OutputError:
    return OutputError(
        f"{target} already exists. Choose another name, or replace it with overwrite=True (--overwrite)."
    )


def check_writable(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """The file that writing to `path` would make. Call it before long work, to refuse early."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise OptionError(f"{path!r} is not the path of a file.")
    text = os.fsdecode(path)
    # Refused whole, since the messages below would show a password in pieces.
    if is_remote(text) or (holds_password(text) and not os.path.isdir(os.path.dirname(text) or ".")):
        raise OutputError(f"{redacted(text)!r} is not a local file. Write to a local file, and upload that.")
    try:
        target = Path(os.path.expanduser(path))
        if target.is_dir():
            raise OutputError(f"{target} is a folder. Give the name of a file.")
        if target.exists() and not target.is_file():
            raise OutputError(f"{path} is not a regular file. Give the name of a file.")
        if target.is_symlink():  # Write through a link rather than replacing it.
            target = Path(os.path.realpath(target))
        if target.exists() and not overwrite:
            raise _taken(target)
        if not target.parent.is_dir():
            raise OutputError(f"Cannot write {target}: the folder {target.parent} does not exist. Create it first.")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise OutputError(f"Cannot write {target}: no permission to write in {target.parent}.")
    except OSError as error:
        raise OutputError(f"Cannot write {path}: {error.strerror or error}.") from error
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move the file written there into place on success.

    The temporary path has the same name as the target, in a hidden folder, and does not exist yet.
    """
    import tempfile

    target = check_writable(path, overwrite)
    try:
        with tempfile.TemporaryDirectory(prefix=".lcrt-", dir=target.parent, ignore_cleanup_errors=True) as folder:
            temporary = Path(folder) / target.name
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            _move(temporary, target, overwrite)
    except OSError as error:
        raise OutputError(f"Cannot write {target}: {error.strerror or error}.") from error


def _move(temporary: Path, target: Path, overwrite: bool) -> None:
    if overwrite:
        with suppress(OSError):  # A file that was private stays private.
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
        return
    try:
        os.link(temporary, target)  # Unlike a rename, it fails if another writer got there first.
    except OSError:
        if target.exists():
            raise _taken(target) from None
        os.replace(temporary, target)  # A file system without hard links.
