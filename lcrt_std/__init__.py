"""Model-robust standardization for longitudinal cluster-randomized trials."""

from lcrt_std import plugins as plugins
from lcrt_std._version import __version__
from lcrt_std.api import fit
from lcrt_std.errors import (
    DataError,
    DesignError,
    FormulaError,
    LcrtError,
    LcrtWarning,
    LimitError,
    ModelError,
    OptionError,
    OutputError,
    SourceChangedError,
)
from lcrt_std.models.adapters import StatsmodelsModel
from lcrt_std.models.protocol import ModelRows, RowFit, WorkingModel
from lcrt_std.result import Result
from lcrt_std.simulation.generate import simulate
from lcrt_std.simulation.truth import true_effects

__all__ = [
    "DataError",
    "DesignError",
    "FormulaError",
    "LcrtError",
    "LcrtWarning",
    "LimitError",
    "ModelError",
    "OptionError",
    "OutputError",
    "Result",
    "SourceChangedError",
    "__version__",
    "fit",
    "simulate",
    "true_effects",
]

_LATER = {
    "read": "sources.files",
    "impute": "imputation.api",
    "ImputedData": "imputation.imputed",
    "load_imputed": "imputation.storage",
    "tipping_point": "sensitivity",
    "load": "result",
    "register": "plugins.duckdb",
}


def __getattr__(name: str) -> object:
    import importlib

    if name in _LATER:
        return getattr(importlib.import_module(f"lcrt_std.{_LATER[name]}"), name)
    raise AttributeError(name)
