"""The compiled loops behind learnt phases, cells and residuals, against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrff.backends.cpu import cells, phases
from streamrff.backends.cpu.lanes import LANES
from streamrff.core.blocks import Block
from streamrff.core.maps.terms import places_of
from tests.core.test_statistics import dense, feature_map
from tests.methods.ridge import lawful

MAP, X = lawful.phase_map(), lawful.ROWS.X
TABLES = MAP.blocks[0]


def hats(X):
    """Each row's weight on each row of the table."""
    knots, units = MAP.terms[0].knots, np.eye(6, 5)
    return np.stack([np.interp(column, knots, unit) for column in X.T for unit in units], axis=1)


def test_learnt_features_are_waves_of_interpolated_tables():
    angle = 2 * np.pi * hats(X) @ TABLES.phases[0]
    expected = np.c_[np.cos(angle), np.sin(angle), hats(X) @ TABLES.effects]
    np.testing.assert_allclose(MAP(X), expected, atol=1e-5)


def test_trainings_gradients_are_those_of_the_dense_formula():
    rng = np.random.default_rng(0)
    coef, pull = (rng.normal(size=shape).astype("f4") for shape in ((1, 2, 2, LANES), (len(X), 2)))
    entries = phases.list_entries(places_of(MAP.terms, X), MAP.layout, TABLES.embedding)
    Z, angle = np.empty(len(X) * 2 * LANES, "f4"), 2 * np.pi * hats(X) @ TABLES.phases[0]
    scores = phases.forward(TABLES.phases, coef, entries, Z)
    waves = np.c_[np.cos(angle), np.sin(angle)]
    np.testing.assert_allclose(scores, waves @ coef.reshape(2, -1).T, atol=1e-4)
    gradients = tuple(np.zeros(s, "f4") for s in ((18, LANES), (2, 2, LANES), len(entries[1])))
    phases.backward(TABLES.phases, coef, entries, Z, pull, 0, 18, gradients)
    slope = np.cos(angle) * (pull @ coef[0, :, 1]) - np.sin(angle) * (pull @ coef[0, :, 0])
    free = np.arange(18) % 6 != 2
    np.testing.assert_allclose(gradients[0][free], (hats(X).T @ slope)[free], atol=1e-3)
    np.testing.assert_allclose(gradients[1].reshape(2, -1), pull.T @ waves, atol=1e-3)


def test_a_cell_is_ridge_on_its_own_rows_and_leaves_each_out_exactly():
    local = lawful.cells(MAP, lawful.PRIOR.coef, X)
    block, scores = Block(X, lawful.ROWS.y, lawful.ROWS.weight), np.zeros((len(X), 2))
    (sums,), (weight, Y) = (
        local.update(local.zero(), block, scores).sums,
        local.problem(block, scores),
    )
    U, found, centers, turns = operands = local.partitions[0].operands(local.coordinates(MAP, X))
    distances = np.linalg.norm(U[:, None] - centers[:, :-1], axis=2)
    np.testing.assert_array_equal(found, distances.argmin(axis=1))
    turned = (U - centers[found, :-1]) * centers[found, -1:] @ turns[:-1] + turns[-1]
    Z = np.cos(2 * np.pi * turned.astype(float)) * (2 / LANES) ** 0.5

    def solved(rows):
        weighted = Z[rows].T * weight[rows]
        return np.linalg.solve(weighted @ Z[rows] + 0.3 * np.eye(LANES), weighted @ Y[rows])

    coef = cells.solve_cells(sums, 0.3, np.eye(4))
    left_out = cells.leave_out(*operands, weight, Y, sums, 0.3)
    for i in range(0, len(X), 9):
        own = found == found[i]
        np.testing.assert_allclose(coef[found[i]].T, solved(own), atol=5e-3)
        np.testing.assert_allclose(
            left_out[i], Z[i] @ solved(own & (np.arange(len(X)) != i)), atol=5e-3
        )


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-4), ("f8", 1e-10)])
@given(st.integers(1, 600), st.integers(1, 20), st.integers(1, 150), st.integers(1, 5))
def test_the_fused_residuals_are_the_dense_ones(dtype, tolerance, n, d, m, count):
    rng, features = np.random.default_rng(n), feature_map(d, m)
    X, basis = rng.normal(size=(n, d)), rng.normal(size=(2 * m, count)).astype(dtype)
    y, weight, Z = rng.normal(size=(n, (count + 1) // 2)), rng.uniform(size=n), dense(features, X)
    scores, gradient = features.batched.sum_residuals(X, basis, y, weight)
    np.testing.assert_allclose(scores, Z @ basis, atol=tolerance)
    expected = weight * (y - Z @ basis[:, : y.shape[1]]).T @ Z
    np.testing.assert_allclose(gradient, expected, atol=tolerance)
