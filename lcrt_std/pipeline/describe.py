"""Describes who took part, from the sums that the analysis has anyway."""

from dataclasses import replace

from lcrt_std.engine.characteristics import baseline_outcome, model_covariates
from lcrt_std.engine.matrix import ModelMatrix
from lcrt_std.errors import Notes
from lcrt_std.formula.terms import Formula
from lcrt_std.inference.balance import Groups, averaged
from lcrt_std.inference.design import classify
from lcrt_std.inference.sequences import named_sequences
from lcrt_std.results.description import Description
from lcrt_std.spec import Spec


def description_of(matrix: ModelMatrix, formula: Formula, spec: Spec) -> Description:
    """Of one data set."""
    cells = matrix.cells
    sequences = named_sequences(cells, classify(cells, spec, Notes()))
    kept = cells.compared & cells.both_arms
    groups = Groups(sequences, cells.counted, cells.treated, kept, cells.chance, bool(spec.subject))
    implementing = (cells.set_aside + cells.rows * cells.implementation).ravel().astype(int)
    covariates, lacking = model_covariates(matrix, formula, spec)
    if (outcome := baseline_outcome(matrix, formula, spec)) is None:
        return Description(sequences, implementing, None, groups.describe(covariates), lacking)
    first, *others = groups.describe([outcome, *covariates])
    return Description(sequences, implementing, first, others, lacking)


def pooled_description(imputations: list[Description]) -> Description:
    first = imputations[0]
    outcome, _ = averaged([[one.outcome] if one.outcome else [] for one in imputations])
    characteristics, unlike = averaged([one.characteristics for one in imputations])
    return replace(
        first,
        outcome=outcome[0] if outcome else None,
        characteristics=characteristics,
        lacking=[*first.lacking, *unlike],
    )
