"""Folders whose log says which files and rows count. Read as plain files, they would give deleted rows too."""

import os
from collections.abc import Sequence
from pathlib import Path

from lcrt_std.errors import DataError
from lcrt_std.sources.formats.paths import extension, first_bytes


def table_format(folder: Path) -> str | None:
    if os.path.lexists(folder / "_delta_log"):
        return "Delta"
    if os.path.lexists(folder / ".hoodie"):
        return "Hudi"
    if os.path.isdir(folder / "metadata") and any((folder / "metadata").glob("*.metadata.json*")):
        return "Iceberg"
    return None


def refuse_table(folder: Path) -> None:
    """Raise if `folder` is such a table."""
    if name := table_format(folder):
        raise refusal(name, str(folder))


def refusal(name: str, folder: str) -> DataError:
    if name == "Delta":
        return DataError(
            f"{folder!r} is a Delta table, whose files may hold deleted rows. Give the path of that folder "
            "itself, and choose rows with where= (--where)."
        )
    return DataError(
        f"{folder!r} is an Apache {name} table, whose files may hold deleted rows. Pass a table from an "
        f"engine that reads {name}, such as Spark, or export it to Parquet."
    )


def refuse_parts_of_tables(files: Sequence[Path]) -> None:
    """Other files, such as a CSV file saved beside a table's own, are not part of it."""
    owners: dict[Path, Path | None] = {}

    def owner(folder: Path) -> Path | None:
        if folder not in owners:
            above = None if folder == folder.parent else owner(folder.parent)
            owners[folder] = folder if table_format(folder) else above
        return owners[folder]

    for file in files:
        table = owner(file.parent) or owner(file.resolve().parent)
        if table and (extension(file) in (".json", ".avro", ".orc") or first_bytes(file, 4) == b"PAR1"):
            refuse_table(table)
