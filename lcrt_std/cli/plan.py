"""An analysis plan in TOML. A key that is not understood is an error, never ignored."""

import glob
import os
import tomllib
from pathlib import Path
from typing import Any

from lcrt_std.cli.fit_command import FIT_OPTIONS
from lcrt_std.cli.job import Job, Outputs
from lcrt_std.cli.options import READING, path_or_stdin
from lcrt_std.errors import OptionError, suggestion
from lcrt_std.sources.files import read
from lcrt_std.sources.formats.addresses import is_address, resolved

VERSION = 1
TEXTS, NAMED_TEXTS = "a list of texts", "a table of texts"
KINDS = {str: "text in quotes", int: "a whole number", bool: "true or false", list: "a list", dict: "a table"}

# The kinds of value each key takes. An empty tuple leaves the check to `Spec`.
SECTIONS: dict[str, dict[str, tuple[Any, ...]]] = {
    "data": {
        **dict.fromkeys(("path", *READING), (str,)),
        "sheet": (str, int),
        "derive": (NAMED_TEXTS,),
        "wide": (dict,),
    },
    "analysis": {
        **dict.fromkeys(FIT_OPTIONS, ()),
        **dict.fromkeys(("formula", "estimand"), (str,)),
        **dict.fromkeys(("contrast", "period_order"), (list,)),
        "characteristics": (TEXTS,),
    },
    "impute": {
        **dict.fromkeys(("m", "seed", "iterations"), (int,)),
        **dict.fromkeys(("imputer", "until", "after_dropout", "jump_if"), (str,)),
        "auxiliary": (TEXTS,),
        "closed": (bool,),
    },
    "output": {
        **dict.fromkeys(("format", "table", "report", "show"), (str,)),
        **dict.fromkeys(("exponentiate", "overwrite"), (bool,)),
        "files": (TEXTS,),
    },
}


def read_plan(path: str, data_path: str | None = None) -> Job:
    plan = _load(path)
    version = plan.pop("version", VERSION)
    if version != VERSION or isinstance(version, bool):
        raise OptionError(f"{path} has version = {version!r}, and this lcrt-std reads plans of version {VERSION}.")
    _check_keys(plan, path)
    data, analysis, output = (plan.get(section, {}) for section in ("data", "analysis", "output"))
    if "formula" not in analysis:
        raise OptionError(f'{path} needs a formula under [analysis], such as formula = "y ~ factor(period) + trt".')
    if "path" not in data and data_path is None:
        raise OptionError(f'{path} needs a path under [data], such as path = "trial.csv"; or pass --data FILE.')
    folder = os.path.dirname(path)

    def beside(name: str, base: str = folder) -> str:
        return os.path.join(base, os.path.expanduser(name))

    name = data.pop("path", "")
    if data_path is None:
        data_path = resolved(name)
        if name != "-" and not is_address(data_path):
            # Only the plan's own path may be a pattern, not the folder that the plan happens to be in.
            is_pattern = not os.path.exists(beside(data_path)) and glob.escape(data_path) != data_path
            data_path = beside(data_path, glob.escape(folder) if is_pattern else folder)
    output["files"] = [beside(file) for file in output.get("files", [])]
    if "report" in output:
        output["report"] = beside(output["report"])
    if analysis.get("period") is False:  # TOML has no null.
        analysis["period"] = None
    formula, estimand, contrast = (analysis.pop(key, None) for key in ("formula", "estimand", "contrast"))
    if contrast and not isinstance(contrast[0], list):
        contrast = [contrast]
    characteristics = analysis.pop("characteristics", ())
    source = read(path_or_stdin(data_path), **data)
    return Job(source, formula, analysis, plan.get("impute"), contrast, estimand, Outputs(**output), characteristics)


def _load(path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text("utf-8-sig"))
    except OSError as error:
        raise OptionError(f"Cannot read the plan {path}: {error.strerror}.") from error
    except ValueError as error:
        raise OptionError(f"{path} is not a TOML file in UTF-8: {error}.") from error


def _check_keys(plan: dict[str, Any], path: str) -> None:
    for section, entries in plan.items():
        if section not in SECTIONS or not isinstance(entries, dict):
            hint = _home_of(section) or suggestion(section, SECTIONS.keys() - {section})
            sections = ", ".join(f"[{name}]" for name in SECTIONS)
            raise OptionError(f"{path}: {section!r} is not one of the sections {sections}.{hint}")
        for key, value in entries.items():
            if key not in SECTIONS[section]:
                hint = _home_of(key) or suggestion(key, SECTIONS[section])
                raise OptionError(f"{path}: [{section}] has no key {key!r}.{hint}")
            kinds = SECTIONS[section][key]
            if kinds and not any(_is(value, kind) for kind in kinds):
                expected = " or ".join(KINDS.get(kind, kind) for kind in kinds)
                raise OptionError(f"{path}: {key} under [{section}] must be {expected}, not {value!r}.")


def _home_of(key: str) -> str:
    return next((f" It belongs under [{section}]." for section, keys in SECTIONS.items() if key in keys), "")


def _is(value: Any, kind: Any) -> bool:
    if kind == TEXTS:
        return isinstance(value, list) and all(isinstance(item, str) for item in value)
    if kind == NAMED_TEXTS:
        return isinstance(value, dict) and _is(list(value.values()), TEXTS)
    return type(value) is kind
