"""Where rows came from, as plain data."""

from dataclasses import dataclass, field, replace

from lcrt_std.common.redaction import redacted

# A lake may have a million files, and a result must stay small.
LISTED_FILES = 100


@dataclass(frozen=True)
class Input:
    """One source of rows. `location` is its path or URL, and None for a table that was handed over open.

    `files` lists the first of `file_count` files, and `version` is that of a Delta table.
    """

    kind: str
    location: str | None = None
    table: str | None = None
    query: str | None = None
    derive: dict[str, str] = field(default_factory=dict)
    where: str | None = None
    files: list[str] = field(default_factory=list)
    file_count: int = 0
    version: int | None = None

    def without_secrets(self) -> "Input":
        location, query, where = (text and redacted(text) for text in (self.location, self.query, self.where))
        derive = {name: redacted(sql) for name, sql in self.derive.items()}
        files = [redacted(file) for file in self.files]
        return replace(self, location=location, query=query, where=where, derive=derive, files=files)
