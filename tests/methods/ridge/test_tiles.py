"""The compiled loops behind learnt phases, cells and residuals, against dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrff.backends.cpu import cells
from streamrff.backends.cpu.lanes import LANES
from streamrff.core.blocks import Block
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
    np.testing.assert_allclose(replace(MAP, layers=())(X), expected, atol=1e-5)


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
