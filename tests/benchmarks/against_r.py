"""Prints a Markdown table of the time of a full jackknife, here and by refitting in R without each cluster.

    python tests/benchmarks/against_r.py

Run it on an idle machine. It needs Rscript, with lme4, glmmTMB and jsonlite. R fits with its default settings, and is
timed once; lcrt_std's time is the median of five runs. Both start with their libraries loaded and the trial in memory.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lcrt_std

REFIT_LOOP = Path(__file__).resolve().parent.parent / "r/refit_loop.R"
FIXED = "y ~ 0 + factor(period) + trt + x1 + x2"
NESTED = f"{FIXED} + (1|cluster) + (1|cluster:period)"
LINEAR = {"family": "gaussian", "scale": "difference"}
LOGISTIC = {"family": "binomial", "scale": "log_odds_ratio"}
# The paper's scenario, the formula, the options, and what fits the model in R. glmer is slower than glmmTMB here.
CASES = {
    "Linear GEE, independence": ("C1", FIXED, LINEAR, "glm"),
    "Nested linear mixed": ("C1", NESTED, LINEAR, "lmer"),
    "Nested logistic mixed": ("B1", NESTED, LOGISTIC, "glmmTMB"),
}
IN_R = """
job <- jsonlite::fromJSON(file("stdin"))
source(job$loop)
invisible(lapply(c("lme4", "glmmTMB"), loadNamespace))
d <- read.csv(job$trial)
formula <- as.formula(job$formula)
fitter <- switch(job$fitted_by, glm = by_glm, lmer = by_lme4, glmmTMB = by_tmb)(formula, job$options$family)
seconds <- system.time(found <- jackknife(d, formula, fitter, job$options))[["elapsed"]]
cat(jsonlite::toJSON(list(seconds = seconds, estimate = found$estimate, se = found$se), digits = NA, auto_unbox = TRUE))
"""


def in_r(trial, formula, options, fitted_by):
    with tempfile.TemporaryDirectory() as folder:
        script, path = Path(folder, "timed.R"), Path(folder, "trial.csv")
        script.write_text(IN_R)
        trial.write_csv(path)
        job = {"loop": str(REFIT_LOOP), "trial": str(path), "formula": formula, "options": options}
        text = json.dumps(job | {"fitted_by": fitted_by}) + "\n"
        run = subprocess.run(["Rscript", script], input=text, stdout=subprocess.PIPE, text=True)
    if run.returncode:
        sys.exit("R stopped with the error above. It needs lme4, glmmTMB and jsonlite.")
    found = json.loads(run.stdout)
    return found["seconds"], np.column_stack([found["estimate"], found["se"]])


def here(trial, formula, options):
    times = []
    for _ in range(6):
        start = time.perf_counter()
        table = lcrt_std.fit(trial, formula, **options).tidy()
        times.append(time.perf_counter() - start)
    # The first run loads libraries. R lists the unadjusted estimates first.
    table = table.sort("estimator", descending=True, maintain_order=True)
    return statistics.median(times[1:]), table.select("estimate", "se").to_numpy()


def main():
    if not shutil.which("Rscript"):
        sys.exit("Rscript was not found. Install R, with lme4, glmmTMB and jsonlite.")
    print("| Working model | Trial | lcrt_std | Refitting in R | Times faster | Difference, in standard errors |")
    print("|---|---|---|---|---|---|")
    for title, (scenario, formula, options, fitted_by) in CASES.items():
        trial = lcrt_std.simulate(scenario, seed=1)
        (fast, ours), (slow, theirs) = here(trial, formula, options), in_r(trial, formula, options, fitted_by)
        size = f"{trial['cluster'].n_unique()} clusters, {trial['period'].n_unique()} periods, {len(trial):,} rows"
        times = f"{1000 * fast:.0f} ms | {slow:.1f} s (`{fitted_by}`) | {slow / fast:.0f}"
        print(f"| {title} | {size} | {times} | {np.max(np.abs(ours - theirs) / theirs[:, 1:]):.0e} |", flush=True)


if __name__ == "__main__":
    main()
