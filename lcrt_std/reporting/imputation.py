"""What a methods paragraph must say of imputed data: the assumption, the model, and any shift."""

import re

from lcrt_std.errors import listing
from lcrt_std.results.findings import Findings, ImputationModel

MISSING_AT_RANDOM = (
    "missing at random: given the observed data, whether a value is missing does not depend on the value itself"
)
MODELS = {
    "multilevel": "a Bayesian mixed model with random effects for {effects}, sampled by Gibbs steps",
    "miceforest": "a Bayesian mixed model for each visit, with random forests (miceforest) matching its residuals",
}
# The counts of what was filled in reach a result only as notes. In the oldest saved results, so does a shift.
COUNTS_NOTE = re.compile(r"\d+ imputations by |Added .* for missed visits")
SHIFT_NOTE = re.compile(r"Imputed outcomes are shifted")


def imputation_sentences(found: Findings) -> list[str]:
    counts = [note for note in found.notes if COUNTS_NOTE.match(note)]
    model = found._imputation_model
    if model is None and not counts:
        return [
            "The imputations were supplied by the analyst, and their model is not recorded here. The pooled results "
            f"rest on that model, and unless it says otherwise on the values being {MISSING_AT_RANDOM}."
        ]
    assumption = f"Missing values were imputed on the assumption that they are {MISSING_AT_RANDOM}."
    if model is None:
        return [assumption, *counts, *(note for note in found.notes if SHIFT_NOTE.match(note))]
    effects = "clusters, cluster-periods and people" if found.spec.subject else "clusters and cluster-periods"
    described = (
        f"The imputation model was {MODELS[model.imputer].format(effects=effects)}. It regressed each incomplete one "
        f"of the variables {listing([f'“{name}”' for name in model.variables], 40)} on the others. The outcome's model "
        f"had a mean for each period and arm, the log of the cluster-period's size, and the terms of "
        f"{' '.join(model.formula.split())}."
    )
    return [assumption, described, *counts, *_shift(model)]


def _shift(model: ImputationModel) -> list[str]:
    if not any(model.shift):
        return []
    outcome, kind = next(iter(model.variables.items()))
    scale = {"binary": "on the log odds scale", "count": "on the log rate scale"}.get(
        kind, f"in the units of “{outcome}”"
    )
    return [
        f"As a departure from that assumption, the imputed outcomes were then shifted by {model.shift[0]:g} under "
        f"treatment and {model.shift[1]:g} under control, {scale}."
    ]
