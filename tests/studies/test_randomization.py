"""Randomization tests against a loop that rewrites the treatment column and calls `fit`."""

import itertools

import numpy as np
import polars as pl
import pytest
from support import BASE, numbers, trial

import lcrt_std


def by_loop(data, formula, starts_of, **options):
    """`starts_of` lists allocations, the trial's own among them, as each cluster's first treated period."""

    def statistic(frame):
        estimate, se = numbers(lcrt_std.fit(frame, formula, **options)).T
        return np.abs(estimate / se)

    def allocated(starts):
        return data.with_columns(trt=pl.col("period") >= pl.col("cluster").replace_strict(dict(enumerate(starts, 1))))

    return np.mean([statistic(allocated(starts)) >= statistic(data) * (1 - 1e-6) for starts in starts_of], axis=0)


def starts(data):
    return data.filter(trt=1).group_by("cluster").agg(pl.col("period").min()).sort("cluster")["period"].to_list()


def test_exact_test():
    data = trial(clusters=6, effect=0.2)
    found = lcrt_std.randomization_test(data, BASE)
    assert (found["allocations"][0], found["exact"][0], found["mc_error"][0]) == (90, True, 0)
    np.testing.assert_allclose(found["p_value"], by_loop(data, BASE, set(itertools.permutations(starts(data)))))
    np.testing.assert_allclose(found["estimate"], numbers(lcrt_std.fit(data, BASE))[:, 0])


@pytest.mark.parametrize(
    ("terms", "options"), [("", {"family": "binomial", "implementation": 1}), (" + (1|cluster)", {"weights": "days"})]
)
def test_within_strata(on_engine, terms, options):
    data = trial(clusters=8, periods=5, family=options.get("family", "gaussian"), effect=0.2)
    own = starts(data)
    pairs = np.argsort(own, kind="stable").reshape(2, 4).T
    data = data.with_columns(
        region=pl.col("cluster").replace_strict({c + 1: k for k, two in enumerate(pairs) for c in two})
    )
    allocations = []
    for flips in itertools.product([1, -1], repeat=4):
        allocations.append(np.array(own))
        for two, flip in zip(pairs, flips):
            allocations[-1][two] = allocations[-1][two[::flip]]
    with pytest.warns(lcrt_std.LcrtWarning, match="only 16 allocations"):
        found = lcrt_std.randomization_test(on_engine(data), BASE + terms, strata="region", **options)
    np.testing.assert_allclose(
        found["p_value"], by_loop(data, BASE + terms, [a.tolist() for a in allocations], **options)
    )


def test_drawn_allocations_approach_the_exact_test():
    data = trial(clusters=10, design="parallel_baseline", effect=0.3)
    exact = lcrt_std.randomization_test(data, BASE)
    drawn = lcrt_std.randomization_test(data, BASE, permutations=200, seed=1)
    assert (exact["allocations"][0], drawn["allocations"][0], drawn["exact"][0]) == (252, 201, False)
    assert ((drawn["p_value"] - exact["p_value"]).abs() < 3 * drawn["mc_error"] + 0.005).all()
    assert drawn.equals(
        lcrt_std.randomization_test(data.reverse(), BASE, permutations=200, seed=1).with_columns(drawn[:, 2:4])
    )


def test_absent_cell_that_hides_a_sequence():
    whole = trial(clusters=6, effect=0.2)
    own = starts(whole)
    data = whole.with_columns(step=pl.col("cluster").replace_strict(dict(enumerate(own, 1))))
    data = data.filter((pl.col("cluster") != own.index(3) + 1) | (pl.col("period") != 3))
    with pytest.raises(lcrt_std.DesignError, match="sequence="):
        lcrt_std.randomization_test(data, BASE)
    found = lcrt_std.randomization_test(data, BASE, sequence="step")
    np.testing.assert_allclose(found["p_value"], by_loop(data, BASE, set(itertools.permutations(own))))
    with pytest.raises(lcrt_std.DataError, match="'x1' is both 0 and 1 in cluster 1"):
        lcrt_std.randomization_test(whole, BASE, strata="x1")
