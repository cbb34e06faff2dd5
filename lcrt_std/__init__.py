"""Model-robust standardization for longitudinal cluster-randomized trials."""

from lcrt_std._version import __version__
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
from lcrt_std.imputation.api import impute
from lcrt_std.imputation.imputed import ImputedData, load_imputed
from lcrt_std.models.adapters import StatsmodelsModel
from lcrt_std.models.protocol import ModelRows, RowFit, WorkingModel
from lcrt_std.pipeline.fit import fit
from lcrt_std.pipeline.summarize import summarize
from lcrt_std.plugins import expressions
from lcrt_std.plugins.duckdb import register
from lcrt_std.results.joint import Joint, joint
from lcrt_std.results.result import Result, load
from lcrt_std.sources.files import read
from lcrt_std.studies.power import power
from lcrt_std.studies.randomization import randomization_test
from lcrt_std.studies.simulation.generate import simulate
from lcrt_std.studies.simulation.truth import true_effects
from lcrt_std.studies.sizing.solve import sample_size
from lcrt_std.studies.tipping import tipping_point
from lcrt_std.summaries.summary import Summary, load_summary

__all__ = [
    "DataError",
    "DesignError",
    "FormulaError",
    "ImputedData",
    "Joint",
    "LcrtError",
    "LcrtWarning",
    "LimitError",
    "ModelError",
    "ModelRows",
    "OptionError",
    "OutputError",
    "Result",
    "RowFit",
    "SourceChangedError",
    "StatsmodelsModel",
    "Summary",
    "WorkingModel",
    "__version__",
    "expressions",
    "fit",
    "impute",
    "joint",
    "load",
    "load_imputed",
    "load_summary",
    "power",
    "randomization_test",
    "read",
    "register",
    "sample_size",
    "simulate",
    "summarize",
    "tipping_point",
    "true_effects",
]
