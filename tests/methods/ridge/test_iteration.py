"""The one iteration, against dense solves and SciPy's minimiser."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from streamrff.methods.ridge.penalty import walk
from streamrff.methods.ridge.solvers.iteration import Stop, minimise, solve_linear


@given(st.integers(1, 12), st.integers(0, 99), st.sampled_from([1e-6, 1.0, 1e6]))
def test_on_a_quadratic_it_ends_within_a_step_for_each_unknown(size, seed, scale):
    rng = np.random.default_rng(seed)
    root, right = rng.normal(size=(3 * size + 9, size)), rng.normal(size=(3, size))
    matrix, right[1] = root.T @ root, 0
    found = solve_linear(
        lambda x: x @ matrix, lambda x: scale * x, right, 0 * right, Stop(1e-20, size + 1)
    )
    np.testing.assert_allclose(found.x, np.linalg.solve(matrix, right.T).T, atol=1e-6)


def test_with_the_hessian_for_its_preconditioner_the_first_step_is_newtons():
    matrix, right, calls = np.array([[4.0, 1], [1, 9]]), np.array([[1.0, 2]]), []

    def multiply(x):
        calls.append(x)
        return x @ matrix

    inverse, stop = np.linalg.inv(matrix), Stop(1e-12, 9, trusts=True)
    found = solve_linear(multiply, lambda x: x @ inverse, right, 0 * right, stop)
    np.testing.assert_allclose(found.x, right @ inverse)
    assert (found.has_converged, len(calls)) == (True, 1)


@given(st.integers(0, 99))
def test_it_finds_the_minimum_of_a_loss_that_bends(seed):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(60, 4))
    y = rng.poisson(np.exp(Z[:, 0]))

    def objective(x):
        scores = (x @ Z.T).clip(max=200)
        value = 2 * (np.exp(scores) - y * scores).sum(keepdims=True) + x @ x.T
        return value, (np.exp(scores) - y) @ Z + x

    found = minimise(objective, np.copy, np.zeros((1, 4)), Stop(1e-12, 200), is_quadratic=False)
    expected = optimize.minimize(lambda x: objective(x[None])[0].item(), np.zeros(4)).x
    np.testing.assert_allclose(found.x[0], expected, atol=1e-4)


@given(st.integers(-8, 8))
def test_a_walk_ends_on_the_best_rung_and_leaves_unusable_ones(best):
    assert walk(lambda rung: (rung - best) ** 2 if rung > best - 3 else np.inf) == best
