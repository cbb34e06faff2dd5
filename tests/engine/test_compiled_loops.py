"""The compiled executor's parts, against NumPy and plain Python."""

from pathlib import Path

import numpy as np
import pytest

from lcrt_std.engine.compiled import jit, loops, program
from lcrt_std.engine.compiled.groups import Groups
from lcrt_std.engine.compiled.layout import Layout, taken

# One process compiles the loops.
pytestmark = pytest.mark.xdist_group("compiled")


@pytest.mark.parametrize("run", [1, 7, 45, 1000])
def test_sums_against_a_plain_product(run):
    rng, rows, sizes = np.random.default_rng(run), 2503, [4, 5]
    group, columns = np.repeat(rng.integers(6, size=rows, dtype="i4"), run)[:rows], list(rng.normal(size=(11, rows)))
    levels = [rng.integers(size + 1, size=rows, dtype="i4") for size in sizes]
    values = [program.column(at) for at in range(11)]
    layout = Layout([(values[10], degree) for degree in range(3)], [*values[:10], program.ONE], sizes, 11)
    layout.add(sums := layout.zeros(6), group, levels, columns)
    first, second = (np.eye(size + 1)[level, :size] for size, level in zip(sizes, levels))
    u, weights = (
        np.column_stack([np.ones(rows), *columns[:9], first * columns[9][:, None], second]),
        np.eye(6)[group].T * columns[10],
    )
    expected = weights.sum(axis=1), weights @ u, np.einsum("gr,ra,rb->gab", weights, u, u)
    for places, wanted in zip(layout.places, expected):
        np.testing.assert_allclose(taken(sums, places), wanted, atol=1e-11)


def test_exp_and_log_are_right_to_rounding():
    x = np.append(np.linspace(-200, 200, 4001) * 0.99731, [0, 1e-12, np.nan])
    layout = Layout([(program.column(0).exp(), 0), (program.column(1).log(), 0)], [], [], 2)
    layout.add(sums := layout.zeros(len(x)), np.arange(len(x), dtype="i4"), [], [x, np.exp(x)])
    np.testing.assert_allclose(sums[:, :2], np.column_stack([np.exp(x), np.log(np.exp(x))]), rtol=1e-15)


def test_groups_are_numbered_as_they_grow():
    rng, groups = np.random.default_rng(1), Groups(2)
    keys = [rng.integers(-3, 3, 6000).astype(kind) for kind in (np.int8, np.int16, np.int32, np.int64, np.int64)]
    numbers = np.concatenate([groups.number([key[part] for key in keys])[0] for part in (slice(100), slice(100, None))])
    seen = {}
    assert numbers.tolist() == [seen.setdefault(row, len(seen)) for row in zip(*(key.tolist() for key in keys))]


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64])
@pytest.mark.parametrize("strangers", [1, 900])
def test_keys_outside_the_box_are_new_groups(kind, strangers):
    rng, groups, seen = np.random.default_rng(strangers), Groups(), {}
    ends = np.array([np.iinfo(kind).min, np.iinfo(kind).max, 9, 15, 16, 21], kind)
    has_box = []
    for batch in range(7):
        keys = [rng.choice([10, 11, 14, 20], 3000).astype(kind), rng.integers(-2, 3, 3000)]
        if batch in (3, 5):
            keys[0][rng.integers(3000, size=strangers)] = rng.choice(ends, strangers)
            keys[1][rng.integers(3000, size=strangers)] += 2**32
        has_box.append(groups.box is not None)
        before, (numbers, first) = len(seen), groups.number(keys)
        assert numbers.tolist() == [seen.setdefault(row, len(seen)) for row in zip(*(key.tolist() for key in keys))]
        assert first.tolist() == [numbers.tolist().index(new) for new in range(before, len(seen))]
    assert has_box[3]


@pytest.mark.parametrize("known", [[5, 3, 9], [5, -(2**62), 2**62]])
def test_fixed_groups_know_no_others(known):
    groups = Groups.fixed([np.array(known)])
    assert groups.look_up([np.repeat(known[::-1], 700)]).tolist() == np.repeat([2, 1, 0], 700).tolist()
    for other in (4, 2, 10, 5 + 2**32, -(2**63)):
        assert groups.look_up([np.array([5] * 600 + [other])]) is None


def test_a_cached_loop_is_named_after_all_the_code_it_may_hold():
    loops.add_rows(np.zeros((1, 1)), np.zeros(2, int), np.ones((2, 1)))
    assert list(Path(loops.add_rows.stats.cache_path).glob(f"*add_rows_{jit.EDITION}*"))
