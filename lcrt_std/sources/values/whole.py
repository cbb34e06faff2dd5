"""Every column of any input, in memory."""

from collections.abc import Mapping
from dataclasses import replace

import narwhals as nw
import polars as pl

from lcrt_std.errors import Notes
from lcrt_std.sources.engines.backends import Polars
from lcrt_std.sources.formats import paths
from lcrt_std.sources.opened import ORIGIN, Opened
from lcrt_std.sources.table import Need, find_columns
from lcrt_std.sources.values.headers import unique_names
from lcrt_std.sources.values.plain import with_plain_types


def typed_whole(opened: Opened, needs: Mapping[str, Need], notes: Notes) -> pl.LazyFrame:
    """The columns in `needs` are named, checked and typed as an analysis would have them.

    Other text becomes numbers only if all of it is numbers, and none has a leading zero.
    """
    backend, given = opened.backend, opened.columns
    names = given if len(set(given)) == len(given) else unique_names(given)[0]
    for name, at in find_columns(opened, needs, notes).items():
        names[at] = name
    aliases = [f"c{at}" for at in range(len(names))]
    with backend.reading():
        picked = backend.portable(nw.from_native(backend.pick(opened.native, range(len(names)), aliases)))
        # A temporary copy of a file does not outlive this call.
        frame = backend.collect(picked).lazy() if opened.held else backend.in_polars(picked)
        paths.confirm_unchanged(opened.stamps)
        local = replace(opened, native=frame.rename(dict(zip(aliases, names))), backend=Polars())
        local, _ = with_plain_types(local, needs, notes)
        text = [name for name, dtype in local.native.collect_schema().items() if dtype == pl.String]
        others = {name: "spare" for name in text if name not in needs and name != ORIGIN}
        # Remarks on columns that may never be used would only distract.
        local, _ = with_plain_types(local, others, Notes() if needs else notes)
    return local.native.drop(ORIGIN, strict=False)
