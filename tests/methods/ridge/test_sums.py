import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamrff.core.blocks import Block
from streamrff.core.kernels import Gaussian, Laplacian, Matern
from streamrff.core.maps.lattice import lattice_features
from streamrff.core.maps.linear import LinearMap
from streamrff.core.samplers import draw_features
from streamrff.core.scaling import Scaling
from streamrff.core.statistics.sample import RowSample
from streamrff.core.statistics.scatter import NormalEquations
from streamrff.methods.ridge.calibration import calibrate
from streamrff.methods.ridge.classes import ClassCoding
from streamrff.methods.ridge.losses import LOSSES
from streamrff.methods.ridge.solvers.gradients import LossGradient
from streamrff.methods.ridge.solvers.preconditioners import GramColumns
from streamrff.methods.ridge.solvers.toeplitz import LatticeEquations
from streamrff.methods.ridge.solvers.toeplitz_system import dense_equations
from streamrff.methods.ridge.sums import RidgeSums

rng = np.random.default_rng(5)
X, Y, WEIGHT = rng.uniform(-1, 1, (60, 2)), rng.normal(size=(60, 2)), rng.uniform(0.2, 3, 60)
LABELS = np.array(["m"] * 25 + ["z"] * 20 + ["a"] * 14 + ["n"])
FEATURES = draw_features(Gaussian(0.7), Scaling.identity(2), 16, "iid", rng)
GRID = lattice_features(Gaussian(0.9), Scaling.identity(2), -np.ones(2), np.ones(2), 1e-3, 500)

cuts = st.lists(st.integers(1, 59), unique=True, max_size=4).map(sorted)


def fold(statistic, block, cuts, merging):
    total = statistic.zero()
    for rows in np.split(np.arange(len(block)), cuts)[:: -1 if merging else 1]:
        if merging:
            total = total + statistic.update(statistic.zero(), block[rows])
        else:
            total = statistic.update(total, block[rows])
    return total


def scatter(A, B, weight):
    A, B = (M - np.average(M, axis=0, weights=weight) for M in (A, B))
    return A.T @ (weight[:, None] * B)


@given(cuts, st.booleans(), st.booleans())
def test_classes_may_first_appear_in_any_block(cuts, merging, on_grid):
    equations = LatticeEquations(GRID) if on_grid else NormalEquations(FEATURES)
    linear = NormalEquations(LinearMap(Scaling.identity(2)))
    statistic = RidgeSums(equations, linear, RowSample(10, 0, 3), ClassCoding(("z",), (5.0,)))
    total = fold(statistic, Block(X, LABELS, WEIGHT), cuts, merging)

    weight = WEIGHT * np.where(LABELS == "z", 5, 1)
    targets = np.where(LABELS[:, None] == np.array(["a", "m", "n", "z"]), 1.0, -1.0)
    found = total.equations
    cross = dense_equations(GRID, found, slice(None)).cross if on_grid else found.cross()
    assert total.classes.tolist() == ["a", "m", "n", "z"]
    np.testing.assert_allclose(cross, scatter(equations.features(X), targets, weight), atol=1e-8)
    np.testing.assert_allclose(total.linear.cross(), scatter(X, targets, weight), atol=1e-10)
    np.testing.assert_allclose(
        total.linear.diagonal()[2:], np.diag(scatter(targets, targets, weight))
    )


@given(cuts, st.booleans())
def test_toeplitz_sums_give_the_dense_normal_equations(cuts, merging):
    sums = fold(LatticeEquations(GRID, 2), Block(X, Y + 1e6, WEIGHT), cuts, merging)
    found, Z = dense_equations(GRID, sums, slice(None)), GRID(X)
    np.testing.assert_allclose(found.gram, scatter(Z, Z, WEIGHT), atol=1e-8)
    np.testing.assert_allclose(found.cross, scatter(Z, Y, WEIGHT), atol=1e-7)
    np.testing.assert_allclose(found.squares, np.diag(scatter(Y, Y, WEIGHT)))


@pytest.mark.parametrize(
    ("kernel", "d", "asked"),
    [
        (Gaussian(0.3), 1, 1e-9),
        (Gaussian([0.5, 2, 1]), 3, 1e-4),
        (Matern(0.5, 2.5), 2, 1e-4),
        (Laplacian(0.5), 1, 1e-3),
        (Gaussian(1.0) + 0.5 * Gaussian(0.2, columns=[1]), 2, 1e-6),
    ],
)
def test_a_grid_matches_its_kernel_to_the_tolerance_and_never_repeats(kernel, d, asked):
    grid = lattice_features(kernel, Scaling.identity(d), -np.ones(d), np.ones(d), asked, 2**17)
    inside = np.random.default_rng(0).uniform(-1, 1, (6, d))
    anywhere = np.random.default_rng(1).normal(size=(30, d)) * np.geomspace(0.5, 30, 30)[:, None]
    if len(kernel.parts) > 1:  # a term that ignores a column has no end in it
        anywhere[:, 0] = anywhere[:, 0].clip(-3, 3)
    assert grid.tolerance == asked
    approximate = grid.project(anywhere, grid(inside).T)
    np.testing.assert_allclose(approximate, kernel(anywhere, inside), atol=5 * asked)


@given(cuts, st.booleans())
def test_products_and_columns_equal_dense_ones(cuts, merging):
    block, Z = Block(X, Y, WEIGHT), FEATURES(X)
    coef, offset = np.sin(np.arange(64.0)).reshape(4, 16), np.arange(4.0)
    products = LossGradient(FEATURES, "float64", LOSSES["squared"], np.c_[coef, offset])
    residual = np.tile(Y, 2) - Z @ coef.T - offset
    expected = np.column_stack([(residual.T * WEIGHT) @ Z, WEIGHT @ residual, WEIGHT @ residual**2])
    np.testing.assert_allclose(fold(products, block, cuts, merging), expected, atol=1e-10)

    found = fold(GramColumns(FEATURES, Z[0], np.array([1, 9])), block, cuts, merging)
    moments = (Z - Z[0]).T @ (WEIGHT[:, None] * (Z - Z[0])) / WEIGHT.sum()
    np.testing.assert_allclose(found.columns, moments[[1, 9]], atol=1e-6)
    np.testing.assert_allclose(found.diagonal, np.diag(moments), atol=1e-6)


def test_calibration_recovers_probabilities_that_the_scores_estimate():
    rng = np.random.default_rng(0)
    truth = rng.dirichlet([0.3, 0.5, 1.0], 4000)
    codes = (rng.random((4000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    found = calibrate(2 * truth - 1, codes, np.ones(4000))(2 * truth - 1)
    assert np.abs(found - truth).mean() < 0.015
    np.testing.assert_array_equal(found.argmax(axis=1), truth.argmax(axis=1))
