"""What a methods paragraph must say of imputed data: the assumption, the model, and any shift."""

import re

from lcrt_std.errors import listing
from lcrt_std.results.findings import Findings, ImputationModel

MISSING_AT_RANDOM = (
    "missing at random: given the observed data, whether a value is missing does not depend on the value itself"
)
MIXED_MODEL = "a Bayesian mixed model with random effects for clusters and cluster-periods{person}"
MODELS = {
    "multilevel": f"{MIXED_MODEL}, sampled by Gibbs steps",
    "miceforest": f"{MIXED_MODEL}, with random forests (miceforest) matching its residuals",
    "summaries": f"{MIXED_MODEL}, sampled by Gibbs steps on the sums of each cluster's attendance patterns",
}
# The counts of what was filled in reach a result only as notes. In the oldest saved results, so does a shift.
COUNTS_NOTE = re.compile(r"\d+ imputations by |Added .* for missed visits|By .* did not live to the end")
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
    return [assumption, _model(model, bool(found.spec.subject)), *_follow_up(model), *counts, *_shift(model)]


def _model(model: ImputationModel, is_cohort: bool) -> str:
    names, formula = listing([f"“{name}”" for name in model.variables], 40), " ".join(model.formula.split())
    # Imputations in format 1 came from a simpler model, and record no scale.
    if not model.scale:
        person = " and people" if is_cohort and model.imputer == "multilevel" else ""
        return (
            f"The imputation model was {MODELS[model.imputer].format(person=person)}. It regressed each incomplete one "
            f"of the variables {names} on the others. The outcome's model had a mean for each period and arm, the log "
            f"of the cluster-period's size, and the terms of {formula}."
        )
    person = " and an unstructured covariance between a person's visits" if is_cohort else ""
    covariates = "" if model.imputer == "summaries" else " Any missing covariate was drawn compatibly with that model."
    return (
        f"The imputation model, of the variables {names}, was {MODELS[model.imputer].format(person=person)}. The "
        f"outcome was modelled on {model.scale}. Its model had a mean for each period and arm, the log of the "
        f"cluster-period's size, and the terms of {formula}, and every covariate's effect could differ by arm."
        f"{covariates}"
    )


def _follow_up(model: ImputationModel) -> list[str]:
    sentences = []
    if model.until is not None:
        sentences.append(
            f"Nothing was imputed after a person's last period alive (“{model.until}”), so the estimands concern "
            "those alive in each period. If treatment affects survival, the arms' survivors may not be comparable."
        )
    if model.after_dropout == "jump_to_reference":
        whose = "" if model.jump_if is None else f" for the people marked by “{model.jump_if}”"
        sentences.append(
            f"As a departure from missing at random{whose}, treated visits after a person's last observed one were "
            "imputed by jump to reference: each draw lost its own treated-minus-control mean in that period. Rubin's "
            "variance is conservative for such imputations."
        )
    return sentences


def _shift(model: ImputationModel) -> list[str]:
    if not any(model.shift):
        return []
    outcome, kind = next(iter(model.variables.items()))
    scale = {"binary": "on the log odds scale", "count": "on the log rate scale"}.get(
        kind, f"in the units of “{outcome}”"
    )
    return [
        f"As a departure from missing at random, the imputed outcomes were then shifted by {model.shift[0]:g} under "
        f"treatment and {model.shift[1]:g} under control, {scale}."
    ]
