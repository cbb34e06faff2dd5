"""Trials with strata, exposure times and person-time, and their estimator as a plain loop over periods."""

import numpy as np
import polars as pl
from support import LINKS, jackknife


def wedge(seed=1, starts=((2, 2, 3, 3, 4, 5), (2, 3, 4, 4, 5, 5)), periods=5, people=(5, 14), cohort=False):
    """A stratum for each tuple of `starts`. `time` is the true exposure time, and `chance` the stratum's share."""
    rng, rows = np.random.default_rng(seed), []
    clusters = [(stratum, start) for stratum, own in enumerate(starts) for start in own]
    for cluster, (stratum, start) in enumerate(clusters, 1):
        level, size = 0.6 * stratum + 0.3 * rng.normal(), rng.integers(*people)
        person = rng.normal(size=(2, people[1] + 3))
        for period in range(1, periods + 1):
            n, time = size if cohort else size + rng.integers(3), max(period - start + 1, 0)
            x, own = person[:, :n] if cohort else rng.normal(size=(2, n))
            eta = level + 0.1 * period + 0.2 * time + 0.4 * x + 0.2 * rng.normal() + 0.5 * own
            years = rng.uniform(0.2, 2, n)
            columns = {"cluster": cluster, "period": period, "subject": np.arange(n), "trt": int(time > 0)}
            columns |= {"time": time, "start": start, "region": "ns"[stratum % 2] * (1 + stratum // 2)}
            columns |= {"chance": np.mean(np.array(starts[stratum]) <= period), "x": x, "years": years}
            columns |= {"sex": np.array(["f", "m"])[np.arange(n) % 2], "omega": 1 + np.abs(x)}
            columns |= {"y": eta + rng.normal(size=n), "event": rng.binomial(1, 1 / (1 + np.exp(1 - eta)))}
            rows.append(pl.DataFrame(columns | {"visits": rng.poisson(years * np.exp(eta / 2))}))
    table = pl.concat(rows)
    return table[rng.permutation(len(table))]


def effects(rows, predict, times=None, scale="difference", weights=None):
    """Each estimand's effect of the exposure `times`, by default all, against control.

    `rows` has `p`, the chance of treatment, and `n`, its size. `y` and `predict(rows)` are per unit of size.
    """
    rows = rows[(rows.p > 0) & (rows.p < 1)]
    wanted = rows.time > 0 if times is None else rows.time.isin(times)
    rows = rows[rows.period.isin(set(rows.period[wanted]) & set(rows.period[rows.time == 0]))]
    states = sorted(set(rows.time[wanted[rows.index]]))
    if not states:
        return np.full(4 + bool(weights), np.nan)
    fitted = {time: np.asarray(predict(rows.assign(time=time, trt=min(time, 1)))) for time in [0, *states]}
    totals = [rows.groupby(keys).n.transform("sum") for keys in ("cluster", "period", ["cluster", "period"])]
    omegas = [rows.n, *(rows.n / total for total in totals), *([rows.n * rows[weights]] if weights else [])]
    period, time, y = (rows[name].to_numpy() for name in ("period", "time", "y"))
    inverse = 1 / np.where(rows.trt == 1, rows.p, 1 - rows.p)

    def mean(w, states):
        total = 0.0
        for now in (period == j for j in set(period)):
            seen = {d: w * inverse * now * (time == d) for d in states if (now & (time == d)).any()}
            means = [np.average(fitted[d], weights=w * now) + np.average(y - fitted[d], weights=seen[d]) for d in seen]
            total += w[now].sum() * np.average(means, weights=[own.sum() for own in seen.values()])
        return LINKS[scale](total / w.sum())

    return np.array([mean(w.to_numpy(), states) - mean(w.to_numpy(), [0]) for w in omegas])


def prepared(frame, outcome="y", chance=0.5, size=None):
    n = pl.col(size) if size else pl.lit(1.0)
    return frame.with_columns(y=pl.col(outcome) / n, n=n, p=chance).to_pandas()


def glm(formula, family="gaussian"):
    """Of `y` per unit of size, weighted by `n`."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    kind = getattr(sm.families, family.capitalize())()
    return lambda rows: smf.glm(formula, rows, family=kind, var_weights=rows.n).fit(tol=1e-12).predict


def loop(rows, fit_model, spans=(None,), **options):
    """Estimates and errors (span of times, estimand, 2)."""

    def statistic(part):
        predict = fit_model(part)
        return np.concatenate([effects(part, predict, times, **options) for times in spans])

    return jackknife(rows, statistic).reshape(len(spans), -1, 2)


def pairs(table, estimator="adjusted", **keys):
    return table.filter(estimator=estimator, **keys).select("estimate", "se").to_numpy()
