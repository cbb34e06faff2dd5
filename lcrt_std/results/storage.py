"""Results as JSON: an overview for other programs, and a saved form that `load` reads again."""

import json
import math
import os
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from lcrt_std.common.atomic import atomic_path
from lcrt_std.common.encoding import decode, encode
from lcrt_std.errors import DataError, OptionError
from lcrt_std.reporting.tables import OF_EXPOSURE, table_of
from lcrt_std.results.findings import Design, Findings

KIND = "lcrt_std result"
FORMAT = 1

Loaded = TypeVar("Loaded", bound=Findings)


def overview(found: Findings, exponentiate: bool = False, contrast: Any = None) -> dict[str, Any]:
    further = [*(OF_EXPOSURE if found._exposures else ()), *(["subgroups"] if found._subgroups else ())]
    return {
        "kind": KIND,
        "format": FORMAT,
        "package_version": found.version,
        "engine": found.engine,
        "provenance": found.provenance,
        "specification": found.spec,
        "design": design_overview(found.design),
        "imputations": found.imputations,
        "exponentiated": exponentiate,
        "estimates": found.tidy(exponentiate),
        "size_tests": table_of(found, "tests", contrast=contrast),
        "contrast": contrast,
        "period_effects": found.period_effects(exponentiate),
        **{content: table_of(found, content, exponentiate) for content in further},
        **({"prespecified_estimand": found._prespecified} if found._prespecified else {}),
        "working_model": found.working_model,
        "warnings": found.warnings,
        "notes": found.notes,
    }


def design_overview(design: Design) -> dict[str, Any]:
    """Counts, in place of anything that grows with the number of clusters."""
    cells = dict(design.cells["status"].value_counts().sort("status").iter_rows())
    return _public_fields(design) | {"clusters": len(design.clusters), "cells": cells}


def _public_fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record) if field.name[0] != "_"}


def json_text(document: dict[str, Any]) -> str:
    return json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """What any JSON reader understands: null for a number that is not finite, and text for a date."""
    match value:
        case np.generic() | np.ndarray():
            return _plain(value.tolist())
        case float():
            return value if math.isfinite(value) else None
        case None | bool() | int() | str():
            return value
        case list() | tuple():
            return [_plain(item) for item in value]
        case dict():
            return {str(key): _plain(item) for key, item in value.items()}
        case pl.DataFrame():
            return _plain(value.to_dicts())
    if is_dataclass(value):
        return _plain(_public_fields(value))
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def saved_text(found: Findings, document: dict[str, Any]) -> str:
    """`document`, indented for people to read, and then the findings on one line."""
    findings = json.dumps(encode(found), separators=(",", ":"), allow_nan=False)
    return json_text(document).removesuffix("\n}\n") + f',\n  "findings": {findings}\n}}\n'


def save(found: Findings, path: str | os.PathLike[str], overwrite: bool) -> None:
    with atomic_path(path, overwrite) as temporary:
        temporary.write_text(saved_text(found, overview(found)), "utf-8")


def load(path: str | os.PathLike[str], kind: type[Loaded]) -> Loaded:
    document = _read(path)
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise DataError(f"{path} is not a saved result. Make one with result.save() or --output result.json.")
    version = document.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise DataError(
            f"{path} was saved in format {version} by lcrt_std {document.get('package_version')}, and this "
            f"version reads format {FORMAT}. Upgrade lcrt-std."
        )
    if "findings" not in document:
        raise DataError(
            f"{path} holds only the tables that --format json prints. Write a result that can be loaded with "
            "--output result.json."
        )
    try:
        if version != FORMAT:
            raise ValueError(f"format {version!r}")
        found = decode(document["findings"], kind)
        # Earlier releases kept it only outside the findings.
        found = replace(found, _prespecified=found._prespecified or document.get("prespecified_estimand"))
        _require_consistent(found)
    except Exception as error:
        raise DataError(f"{path} is damaged ({type(error).__name__}: {error}). Save the result again.") from error
    return found


def _read(path: str | os.PathLike[str]) -> Any:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"{path!r} is not the path of a file.")
    try:
        return json.loads(Path(os.path.expanduser(path)).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a saved result, or was cut short: it is not JSON ({error}).") from error


def _require_consistent(found: Findings) -> None:
    """So that damage shows on loading, and not as a wrong number later."""
    expected = (len(found.design.clusters) + 1, len(found.estimates.estimators), len(found.spec.estimands))
    if found.estimates.effects.shape[1:] != expected:
        raise ValueError("the replicates do not match the clusters")
    if found._prespecified not in (None, *found.spec.estimands):
        raise ValueError("the pre-specified estimand is not among the estimands")
    if described := found._description:
        sequences = described.sequences
        if sequences.of_cluster.shape != (len(found.design.clusters),) or sequences.of_cluster.max() >= len(
            sequences.names
        ):
            raise ValueError("the sequences do not match the clusters")
        if any(len(one.groups) != len(sequences.names) + 2 for one in described.characteristics):
            raise ValueError("the characteristics do not match the sequences")
    overview(found)
