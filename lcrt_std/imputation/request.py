"""What `impute` was asked for, checked before any data is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from lcrt_std import limits
from lcrt_std.errors import OptionError
from lcrt_std.spec import Spec, require_choice, require_count

Imputer = Literal["miceforest", "multilevel", "summaries"]
AfterDropout = Literal["at_random", "jump_to_reference"]


@dataclass(frozen=True)
class ImputationSpec:
    """The arguments of `lcrt_std.impute` that `fit` lacks."""

    analysis: Spec
    m: int
    seed: int
    imputer: Imputer
    auxiliary: list[str]
    closed: bool
    iterations: int
    keep: list[str] | None
    until: str | None
    after_dropout: AfterDropout
    jump_if: str | None

    def __post_init__(self) -> None:
        require_choice("imputer", self.imputer, get_args(Imputer))
        require_choice("after_dropout", self.after_dropout, get_args(AfterDropout))
        require_count("m", self.m, 2)
        require_count("iterations", self.iterations, 1)
        require_count("seed", self.seed, 0)
        if self.m > limits.IMPUTATIONS:
            raise OptionError(f"m={self.m} is over the limit of {limits.IMPUTATIONS:,} imputations.")
        if not isinstance(self.closed, bool):
            raise OptionError(f"closed={self.closed!r} must be True or False.")
        for option, column in self.columns.items():
            if not isinstance(column, str):
                raise OptionError(f"{option}={column!r} must be the name of a column.")
            if column in self.analysis.roles.values():
                raise OptionError(f"{option}={column!r} names a column of the design. Give it a column of its own.")
        if self.jump_if is not None and not self.jumps:
            raise OptionError("jump_if= marks who jumps to reference; add after_dropout='jump_to_reference'.")
        self._check_analysis()

    def _check_analysis(self) -> None:
        spec = self.analysis
        if self.closed and not spec.subject:
            raise OptionError("closed=True describes a cohort; name the person's id with subject=.")
        if self.until is not None and not spec.subject:
            raise OptionError("until= gives each person's last period in a cohort; name the person's id with subject=.")
        if spec.aggregates_only and self.imputer != "summaries":
            raise OptionError(
                f"imputer={self.imputer!r} brings every row into memory, which aggregates_only=True forbids. Use "
                "imputer='summaries', or impute inside the engine and pass the stacked table with imputation=."
            )
        if spec.trials:
            raise OptionError(
                "Imputation needs one row for each person, so it cannot go with trials=. Expand the rows."
            )

    def with_own_needs(self, needs: Mapping[str, Any]) -> dict[str, Any]:
        """How each column is read: those of the analysis first, then those that only imputation uses."""
        own = {self.until: "label", self.jump_if: "value"} | dict.fromkeys(self.auxiliary, "value")
        return {**needs, **{name: need for name, need in own.items() if name is not None and name not in needs}}

    @property
    def jumps(self) -> bool:
        return self.after_dropout == "jump_to_reference"

    @property
    def columns(self) -> dict[str, str]:
        """The columns that describe follow-up, by argument."""
        given = {"until": self.until, "jump_if": self.jump_if}
        return {option: column for option, column in given.items() if column is not None}
