"""The closed form of `sample_size` against simulated trials. docs/sample-size.md reports the result."""

import argparse
import warnings

import numpy as np

import lcrt_std

PLAIN = "y ~ factor(period) + trt"
FORMULAS = {
    "none": PLAIN,
    "mixed model": f"{PLAIN} + (1|cluster/period)",
    "covariates": f"{PLAIN} + x1 + x2",
    "baseline": f"{PLAIN} + baseline_mean(y)",
    "baseline by period": f"{PLAIN} + factor(period):baseline_mean(y)",
}
WEDGE = {"clusters": 20, "periods": 6, "size": 50, "icc": 0.1, "cluster_autocorrelation": 0.8, "covariate_effect": 0.0}
BEFORE_AFTER = {"design": "parallel_baseline", "clusters": 20, "periods": 2, "size": 20, "icc": 0.05}
BINARY = {"family": "binomial", "icc": 0.05}
# The adjustment, the estimand and scale, and the trial.
CASES = [
    ("none", {}, WEDGE),
    ("baseline", {}, WEDGE),
    ("baseline by period", {}, WEDGE),
    ("baseline", {}, BEFORE_AFTER),
    ("baseline by period", {}, BEFORE_AFTER),
    ("covariates", {}, {"clusters": 10, "size": (10, 90)}),
    ("baseline", {"estimand": "h-cATE"}, {"clusters": 12, "periods": 4, "size": (5, 35), "cohort": True}),
    ("covariates", {"estimand": "v-iATE"}, {"clusters": 20, "size": 20, "implementation": 1}),
    ("none", {}, {"design": "parallel", "clusters": 10, "periods": 3, "size": (5, 45), "cohort": True}),
    ("covariates", {"estimand": "v-cATE"}, {"design": "crossover", "clusters": 10, "periods": 2, "size": (5, 45)}),
    ("covariates", {}, BINARY | {"clusters": 20, "periods": 5, "size": (10, 50)}),
    ("baseline", {"scale": "log_odds_ratio"}, BINARY | WEDGE),
    ("none", {"scale": "log_ratio"}, BINARY | {"design": "crossover", "clusters": 12, "periods": 4, "size": 30}),
    ("baseline by period", {}, BINARY | BEFORE_AFTER | {"cohort": True}),
    ("none", {}, {"clusters": 6, "periods": 7, "size": 20}),
    ("baseline", {}, {"clusters": 6, "periods": 4, "size": 20}),
    ("none", {"scale": "log_ratio"}, BINARY | BEFORE_AFTER | {"control_mean": 0.03}),
]


def simulated(formula: str, analysis: dict, plan: dict, trials: int) -> tuple[float, float]:
    """The standard deviation of the adjusted estimates, and the share of trials that reject."""
    options = {
        "family": plan.get("family", "gaussian"),
        "scale": analysis.get("scale", "difference"),
        "implementation": "implementation" if "implementation" in plan else None,
    }
    rows = []
    for seed in range(trials):
        try:
            table = lcrt_std.fit(lcrt_std.simulate(seed=seed, **plan), formula, **options).tidy()
        except lcrt_std.DataError:  # No events in an arm: such a trial does not reject.
            continue
        row = table.filter(estimand=analysis.get("estimand", "h-iATE"), estimator="adjusted")
        rows.append(row.select("estimate", "p_value").row(0))
    estimates, p_values = np.transpose(rows)
    return estimates.std(ddof=1), (p_values < 0.05).sum() / trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    warnings.simplefilter("ignore", lcrt_std.LcrtWarning)
    print("adjustment | analysis | trial | sd | simulated sd | simulated power at a planned 0.8")
    for name, analysis, plan in CASES:
        found = lcrt_std.sample_size(FORMULAS[name], **analysis, **plan).row(0, named=True)
        sd, power = simulated(FORMULAS[name], analysis, plan | {"effect": found["effect"]}, trials)
        print(f"{name} | {analysis} | {plan} | {found['sd']:.4f} | {sd:.4f} | {power:.3f}", flush=True)
    print(f"mixed model | {WEDGE} | simulated sd {simulated(FORMULAS['mixed model'], {}, WEDGE, trials)[0]:.4f}")


if __name__ == "__main__":
    main()
