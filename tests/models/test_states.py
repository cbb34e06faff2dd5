"""A working model serves any number of states, of which 0 is control."""

from dataclasses import replace

import numpy as np
import pytest
from support import BASE, trial

import lcrt_std
from lcrt_std.engine.cells import Cells
from lcrt_std.errors import Notes
from lcrt_std.models.base import FULL
from lcrt_std.models.choose import choose_model
from lcrt_std.models.numerics.cluster_effects import averaged_linear_predictions
from lcrt_std.pipeline.trial import open_trial
from lcrt_std.spec import Spec


class ThreeStates(Cells):
    @property
    def state(self):
        """Treated cells are in state 1 or 2, by turns."""
        return np.where(self.treated, 1 + np.indices(self.shape).sum(axis=0) % 2, 0)


def spread_over_states(by_arm, cells):
    """(arm, cell, ...) to (state, cell, ...). Only a cell's own state treats it, so confusing two states shows."""
    own = cells.state.reshape(-1, *[1] * (by_arm.ndim - 2))
    return np.stack([by_arm[0], *(np.where(own == state, by_arm[1], by_arm[0]) for state in (1, 2))])


def with_three_states(matrix):
    cells, effects = ThreeStates(**vars(matrix.cells)), matrix.cluster_effects
    return replace(
        matrix,
        cells=cells,
        multiplier=spread_over_states(matrix.multiplier, cells),
        slopes={node: spread_over_states(slope, cells) for node, slope in matrix.slopes.items()},
        cluster_effects=effects and replace(effects, multiplier=spread_over_states(effects.multiplier, cells)),
    )


def models(terms, custom=None, **options):
    """The same model with two states and with three."""
    spec = Spec(f"{BASE} + trt:x2 {terms}", **options)
    opened = open_trial(trial(family=spec.family, icc=0.2), spec, Notes())
    matrix, rows = opened.data_sets.first.matrix, opened.data_sets.first.rows
    matrices = matrix, with_three_states(matrix)
    return [choose_model(one, rows.for_fewer_cells(one), opened.formula, spec, custom, Notes()) for one in matrices]


def predictions(model, solution):
    """(state, cell)"""
    if solution.predictions is not None:
        return solution.predictions[0, 0]
    if (effects := model.basis.matrix.cluster_effects) is not None:
        return averaged_linear_predictions(model.basis, effects, solution.parameters, FULL)[0, 0]
    return model.tangent(solution.parameters[0])[0][0]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("", {}),
        ("", {"refits": "expansion"}),
        ("", {"corstr": "nested"}),
        ("+ factor(cluster)", {}),
        ("+ (1 + trt|cluster)", {}),
        ("+ (1|cluster:trt)", {}),
    ],
)
def test_a_third_state_changes_neither_the_fit_nor_its_predictions(family, terms, options):
    two, three = models(terms, family=family, **options)
    expected, got = two.fit(), three.fit()
    cells = three.basis.matrix.cells
    np.testing.assert_allclose(three.coefficients(got.parameters), two.coefficients(expected.parameters), atol=1e-4)
    np.testing.assert_allclose(
        predictions(three, got), spread_over_states(predictions(two, expected), cells), atol=1e-4
    )
    centre, gradient, _ = three.tangent(got.parameters[0])
    assert centre.shape[1] == gradient.shape[1] == 3


def test_a_model_of_ones_own_sees_a_treatment_of_0_or_1():
    class EchoTreatment:
        def fit_rows(self, rows):
            assert set(rows.treatment) == {0, 1}
            return lcrt_std.RowFit(lambda new: new.treatment)

    model = models("", custom=EchoTreatment())[1]
    predicted = model.fit().predictions[0, 0]
    np.testing.assert_array_equal(predicted, np.repeat([[0], [1], [1]], predicted.shape[1], axis=1))
    assert model.held_out.shape[1] == 3
