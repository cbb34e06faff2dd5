"""Standard input as a file, since an analysis reads its data more than once."""

import os
import shutil
import sys
from pathlib import Path

from lcrt_std.errors import DataError
from lcrt_std.sources.formats.paths import TemporaryFolder

NAME = "standard input"


class StandardInput(os.PathLike[str]):
    """The path of a private copy, which is made when it is first asked for and removed with this object."""

    _folder: TemporaryFolder
    _copy: Path | None = None

    def __str__(self) -> str:
        return NAME

    def __fspath__(self) -> str:
        if self._copy is None:
            self._copy = self._copied()
        return str(self._copy)

    def _copied(self) -> Path:
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("- means standard input, but nothing is piped in. Pipe the data in, or name a file.")
        try:
            self._folder = TemporaryFolder()
            copy = Path(self._folder.name, NAME)
            with copy.open("w+b") as target:
                shutil.copyfileobj(sys.stdin.buffer, target)
                target.seek(0)
                start = target.read(64).removeprefix(b"\xef\xbb\xbf")
        except OSError as error:
            raise DataError(
                f"Standard input cannot be copied to a temporary file: {error.strerror}. Set TMPDIR to a folder with "
                "room for it."
            ) from error
        if not start:
            raise DataError("Standard input is empty. Check the command that feeds it.")
        # The first bytes tell every other format that can be piped.
        is_json = b"".join(start.split()).startswith((b'{"', b"[{"))
        return copy.rename(copy.with_suffix(".json")) if is_json else copy


def location_of(path: str | os.PathLike[str]) -> str:
    """A local path as a result records it."""
    return NAME if isinstance(path, StandardInput) else os.path.abspath(os.path.expanduser(os.fsdecode(path)))
