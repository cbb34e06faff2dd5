"""Gathers the record of what an analysis read."""

from collections.abc import Mapping, Sequence

from lcrt_std.errors import Notes
from lcrt_std.results.findings import Findings
from lcrt_std.results.provenance import Provenance, library_versions
from lcrt_std.summaries.digest import Digest, hashed


def provenance_of(digests: Sequence[Digest], subgroups: Mapping[str, Findings], notes: Notes) -> Provenance:
    """`digests` has one for each data set."""
    prints = [one.fingerprint for one in digests]
    prints += sorted(found.provenance.fingerprint for found in subgroups.values() if found.provenance)
    fingerprint = prints[0] if len(prints) == 1 else hashed(prints)
    return Provenance(list(notes.inputs), digests[0].rows, fingerprint, library_versions())
