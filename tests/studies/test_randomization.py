"""Randomization tests against a loop that rewrites the treatment column and calls `fit`."""

import itertools

import numpy as np
import polars as pl
import pytest
from as_run import wedge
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


def shifted_p_values(data, formula, effect, **options):
    shifted = data.with_columns(y=pl.col("y") - effect * pl.col("trt"))
    return lcrt_std.randomization_test(shifted, formula, **options)["p_value"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BASE, {"weights": "days"}),
        ("y ~ factor(period) + exposure_time() + factor(cluster)", {"implementation": 1}),
        (BASE + " + (1|cluster)", {}),
    ],
)
def test_an_interval_ends_where_the_test_starts_to_reject(formula, options):
    data, options = trial(clusters=8, periods=5), options | {"permutations": 24, "seed": 1, "confidence": 0.9}
    found = lcrt_std.randomization_test(data, formula, interval=True, **options)
    assert found["p_value"].equals(lcrt_std.randomization_test(data, formula, **options)["p_value"])
    for row, limit, outward in ((0, "lower", -1), (3, "upper", 1)):
        step = outward * 0.003 * found["estimate"][row] / found["statistic"][row]
        inside, outside = (shifted_p_values(data, formula, found[limit][row] + x, **options) for x in (-step, step))
        assert inside[row] > 0.1 >= outside[row]


def test_an_unbounded_interval_is_reported_as_such():
    data = trial(clusters=6, design="parallel_baseline")
    with pytest.warns(lcrt_std.LcrtWarning, match="unbounded"):
        found = lcrt_std.randomization_test(data, BASE, interval=True)
    assert found.select("lower", "upper").unique().rows() == [(-np.inf, np.inf)]
    with pytest.raises(lcrt_std.OptionError, match="needs family='gaussian'"):
        lcrt_std.randomization_test(data, BASE, interval=True, family="poisson")


def test_allowed_allocations_in_any_form(tmp_path):
    data = trial(clusters=6, effect=0.2)
    own = starts(data)
    allowed = [list(one) for one in sorted(set(itertools.permutations(own))) if one[:2] == tuple(own[:2])]
    expected = by_loop(data, BASE, allowed)
    table = pl.DataFrame(allowed, [str(cluster) for cluster in range(1, 7)], orient="row")
    table.with_row_index("scheme").write_csv(tmp_path / "allowed.csv")
    for form in (allowed, table, tmp_path / "allowed.csv", [dict(enumerate(one, 1)) for one in allowed]):
        found = lcrt_std.randomization_test(data, BASE, allocations=form)
        assert (found["allocations"][0], found["exact"][0]) == (len(allowed), True)
        np.testing.assert_allclose(found["p_value"], expected)
    named = data.with_columns(wave=pl.col("cluster").replace_strict({k: "..ABC"[at] for k, at in enumerate(own, 1)}))
    letters = [["..ABC"[start] for start in one] for one in allowed]
    found = lcrt_std.randomization_test(named, BASE, allocations=letters, sequence="wave")
    np.testing.assert_allclose(found["p_value"], expected)
    with pytest.raises(lcrt_std.DataError, match="own allocation is not among"):
        lcrt_std.randomization_test(data, BASE, allocations=[one for one in allowed if one != own])
    with pytest.raises(lcrt_std.DataError, match="and not 'A'"):
        lcrt_std.randomization_test(data, BASE, allocations=letters)


def test_unequal_strata_are_weighted_on_request():
    data, formula = wedge(starts=[(2, 2, 9), (2, 9, 9)], periods=2), "y ~ trt + x"
    with pytest.warns(lcrt_std.LcrtWarning, match="say weighted=True"):
        lcrt_std.randomization_test(data, formula, strata="region")
    found = lcrt_std.randomization_test(data, formula, strata="region", weighted=True)
    allowed = [[*a, *b] for a in set(itertools.permutations((2, 2, 9))) for b in set(itertools.permutations((2, 9, 9)))]
    np.testing.assert_allclose(found["p_value"], by_loop(data, formula, allowed, strata="region"))
    arms = [[int(start == 2) for start in one] for one in allowed]
    listed = lcrt_std.randomization_test(data, formula, probability="chance", allocations=arms)
    np.testing.assert_allclose(listed["p_value"], found["p_value"])


def test_a_sequence_that_is_only_guessed_is_warned_of():
    data = wedge(starts=[(2, 3, 4, 5)]).filter((pl.col("cluster") != 1) | (pl.col("period") != 2))
    with pytest.warns(lcrt_std.LcrtWarning, match="Absent cells hide the sequence of cluster.s. 1"):
        lcrt_std.randomization_test(data, "y ~ trt", permutations=1)


def test_a_list_that_breaks_the_strata_warns():
    data = wedge(starts=((2, 3, 4), (2, 3, 4)), periods=4)
    listed = [[2, 3, 4, 2, 3, 4], [4, 3, 2, 2, 3, 4], [2, 2, 4, 3, 3, 4]]
    with pytest.warns(lcrt_std.LcrtWarning, match="1 of the 3 allocations in allocations= give a stratum other"):
        lcrt_std.randomization_test(data, "y ~ factor(period) + trt", strata="region", allocations=listed)
