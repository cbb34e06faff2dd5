"""The objects in a file that R saved, in the format of its serialize().

The format has no index, so every object must be understood to find the next. The rdata package stops at raw vectors,
weak references and some fitted models, any of which may lie beside the data in a workspace.
"""

import bz2
import codecs
import gzip
import io
import lzma
import struct
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lcrt_std.common.arrays import Array

# R's own numbers for its types.
SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, CHARACTERS, LOGICAL = range(1, 11)
INTEGER, DOUBLE, COMPLEX, TEXT, DOTS = range(13, 18)
LIST, EXPRESSION, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
COMPACT, PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, BASE, EMPTY, REPEAT, REPEATED = range(238, 245)
PERSISTENT, PACKAGE, NAMESPACE, BASE_NAMESPACE, NO_ARGUMENT, UNBOUND, GLOBAL, NULL, REFERENCE = range(247, 256)

LINKED = (PAIRS, CLOSURE, PROMISE, CALL, DOTS)
WITHOUT_CONTENT = (BASE, EMPTY, BASE_NAMESPACE, NO_ARGUMENT, UNBOUND, GLOBAL, NULL)
LINKED_IN_BYTECODE = (PAIRS, CALL, PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES, REPEATED)
HAS_ATTRIBUTES, HAS_TAG, IS_LATIN_1, IS_UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
MISSING_INTEGER = -(2**31)
DEEPEST_NESTING = 50_000


@dataclass
class RObject:
    """`value` is an array, a list of texts or of objects, a symbol's name, or the (name, object) of linked pairs."""

    type: int
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def texts(self, attribute: str) -> list[Any]:
        found = self.attributes.get(attribute)
        return found.value if found and found.type == TEXT else []

    def is_a(self, kind: str) -> bool:
        return kind in self.texts("class")

    def members(self) -> list[tuple[str | None, "RObject"]]:
        """The named parts of a workspace or a list."""
        if self.type == LIST:
            return list(zip(self.texts("names") or [None] * len(self.value), self.value))
        return self.value if self.type == PAIRS else []


def load(path: Path, encoding: str | None) -> tuple[RObject, bool]:
    """What the file holds, and whether some text was not in its encoding and is read as Latin-1."""
    content = io.BytesIO(_unpacked(path.read_bytes()))
    form = content.readline(6).strip()
    if form.startswith(b"RD"):
        form = content.readline(3).strip()
    if form not in (b"X", b"B", b"A"):
        raise ValueError("it was not written by save() or saveRDS()")
    parser = _Parser(_Lines(content) if form == b"A" else _Binary(content, ">" if form == b"X" else "<"), encoding)
    limit = sys.getrecursionlimit()
    # A formula is nested once for each of its terms.
    sys.setrecursionlimit(max(limit, DEEPEST_NESTING))
    try:
        return parser.item(), parser.guessed
    finally:
        sys.setrecursionlimit(limit)


def _unpacked(content: bytes) -> bytes:
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return pa.input_stream(pa.py_buffer(content), compression="zstd").read()
    for start, unpack in ((b"\x1f\x8b", gzip.decompress), (b"BZh", bz2.decompress), (b"\xfd7zXZ", lzma.decompress)):
        if content.startswith(start):
            return _unpacked(unpack(content))
    return content


class _Binary:
    def __init__(self, content: io.BytesIO, byte_order: str) -> None:
        self.content, self.byte_order = content, byte_order
        self.unpack = struct.Struct(f"{byte_order}i").unpack

    def characters(self, count: int) -> bytes:
        found = self.content.read(count)
        if len(found) != count:
            raise EOFError("it is cut short")
        return found

    def integer(self) -> int:
        return self.unpack(self.characters(4))[0]

    def array(self, dtype: str, count: int) -> Array:
        stored = np.dtype(self.byte_order + dtype)
        return np.frombuffer(self.characters(count * stored.itemsize), stored).astype(dtype)


class _Lines:
    """What ascii = TRUE writes: one value on each line."""

    def __init__(self, content: io.BytesIO) -> None:
        self.content = content

    def _line(self) -> str:
        line = self.content.readline()
        if not line.endswith(b"\n"):
            raise EOFError("it is cut short")
        return line.decode("ascii").strip()

    def characters(self, count: int) -> bytes:
        escaped = self._line().replace("\\\\", "\\134").replace("\\?", "?")
        return codecs.decode(escaped, "unicode_escape").encode("latin-1")

    def integer(self) -> int:
        line = self._line()
        return MISSING_INTEGER if line == "NA" else int(line)

    def _double(self) -> float:
        line = self._line()
        return np.nan if line == "NA" else float.fromhex(line) if "x" in line else float(line)

    def array(self, dtype: str, count: int) -> Array:
        one = {"i4": self.integer, "f8": self._double, "u1": lambda: int(self._line(), 16)}[dtype]
        return np.array([one() for _ in range(count)], dtype)


class _Parser:
    def __init__(self, stream: _Binary | _Lines, encoding: str | None) -> None:
        self.stream, self.guessed = stream, False
        self.seen: list[RObject] = []
        version, _, _ = (stream.integer() for _ in range(3))
        declared = stream.characters(stream.integer()).decode() if version == 3 else None
        self.encoding = encoding or declared or "utf-8"

    def item(self, flags: int | None = None) -> RObject:
        flags = self.stream.integer() if flags is None else flags
        kind = flags & 255
        if kind in WITHOUT_CONTENT:
            return RObject(kind)
        if kind == REFERENCE:
            return self.seen[(flags >> 8 or self.stream.integer()) - 1]
        if kind in LINKED:
            return self._linked(flags)
        if kind == COMPACT:
            about, state, attributes = self.item(), self.item(), self.item()
            expanded = _expanded(about.value[0][1].value, state)
            return RObject(expanded.type, expanded.value, _by_name(attributes))
        found = RObject(kind)
        if kind in (SYMBOL, ENVIRONMENT, POINTER, WEAK_REFERENCE, PERSISTENT, PACKAGE, NAMESPACE):
            self.seen.append(found)
        found.value = self._content(flags)
        if flags & HAS_ATTRIBUTES:
            found.attributes = _by_name(self.item())
        return found

    def _linked(self, flags: int) -> RObject:
        found = RObject(flags & 255, [])
        while flags & 255 in LINKED:
            if flags & HAS_ATTRIBUTES:
                self.item()
            name = self.item().value if flags & HAS_TAG else None
            found.value.append((name, self.item()))
            flags = self.stream.integer()
        if (last := self.item(flags)).type != NULL:
            found.value.append((None, last))
        return found

    def _content(self, flags: int) -> Any:
        stream, kind = self.stream, flags & 255
        if kind in (LOGICAL, INTEGER):
            return stream.array("i4", self._length())
        if kind == DOUBLE:
            return stream.array("f8", self._length())
        if kind == TEXT:
            return [self._text(stream.integer()) for _ in range(self._length())]
        if kind in (LIST, EXPRESSION):
            return [self.item() for _ in range(self._length())]
        if kind == SYMBOL:
            return self._text(stream.integer())
        if kind == CHARACTERS:
            return self._text(flags)
        self._pass_over(kind)
        return None

    def _pass_over(self, kind: int) -> None:
        stream = self.stream
        if kind == COMPLEX:
            stream.array("f8", 2 * self._length())
        elif kind == RAW:
            stream.array("u1", self._length())
        elif kind in (SPECIAL, BUILTIN):
            stream.characters(stream.integer())
        elif kind == ENVIRONMENT:
            stream.integer()
            self._pass_over_items(4)
        elif kind == POINTER:
            self._pass_over_items(2)
        elif kind in (PERSISTENT, PACKAGE, NAMESPACE):
            stream.integer()
            self._pass_over_items(stream.integer())
        elif kind == BYTECODE:
            stream.integer()
            self._pass_over_bytecode()
        elif kind not in (WEAK_REFERENCE, S4):
            raise ValueError(f"it holds an object of unknown type {kind}")

    def _pass_over_items(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _pass_over_bytecode(self) -> None:
        self.item()
        for _ in range(self.stream.integer()):
            kind = self.stream.integer()
            if kind == BYTECODE:
                self._pass_over_bytecode()
            else:
                self._pass_over_constant(kind)

    def _pass_over_constant(self, kind: int) -> None:
        stream = self.stream
        while kind in LINKED_IN_BYTECODE:
            if kind == REPEATED:
                _, kind = stream.integer(), stream.integer()
            self._pass_over_items(2 if kind in (PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES) else 1)
            self._pass_over_constant(stream.integer())
            kind = stream.integer()
        if kind == REPEAT:
            stream.integer()
        else:
            self.item()

    def _length(self) -> int:
        length = self.stream.integer()
        return length if length >= 0 else (self.stream.integer() << 32) + self.stream.integer() % 2**32

    def _text(self, flags: int) -> str | None:
        length = self.stream.integer()
        if length < 0:
            return None
        stored = self.stream.characters(length)
        if stored.isascii():
            return stored.decode()
        if flags & IS_LATIN_1:
            # R too takes Latin-1 to mean its Windows superset.
            return stored.decode("cp1252", "replace")
        for encoding in ("utf-8",) if flags & IS_UTF_8 else (self.encoding, "utf-8"):
            try:
                return stored.decode(encoding)
            except (UnicodeError, LookupError):
                continue
        self.guessed = True
        return stored.decode("latin-1")


def _by_name(pairs: RObject) -> dict[str, RObject]:
    return {name: value for name, value in pairs.members() if name}


def _expanded(form: str, state: RObject) -> RObject:
    """A vector that R stored as a recipe, such as 1:n. One that only a package can expand has no value."""
    if form in ("compact_intseq", "compact_realseq"):
        count, first, step = state.value
        values = first + step * np.arange(int(count))
        return RObject(INTEGER, values.astype("i4")) if form == "compact_intseq" else RObject(DOUBLE, values)
    if form.startswith("wrap_"):
        return state.members()[0][1]
    if form == "deferred_string":
        numbers = state.members()[0][1]
        absent = np.isnan(numbers.value) if numbers.type == DOUBLE else numbers.value == MISSING_INTEGER
        return RObject(TEXT, [None if gone else f"{x:.15g}" for x, gone in zip(numbers.value.tolist(), absent)])
    return RObject(COMPACT)
