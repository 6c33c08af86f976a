import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrff.methods.pca.lanczos import count_reaching, leading_eigenpairs

SIZE = 600
INDEX = np.arange(1.0, SIZE + 1)
ROTATION = np.linalg.qr(np.random.default_rng(1).normal(size=(SIZE, SIZE)))[0]
SPECTRA = {
    "polynomial": INDEX**-2,
    "exponential": np.exp(-INDEX),
    "repeated": np.where(INDEX <= 7, 1, 0.5 / INDEX),
    "rank three": np.where(INDEX <= 3, 1 / INDEX, 0),
    "nearly flat": 2 - INDEX / SIZE,
    "zero": 0 * INDEX,
    "tiny": 1e-60 / INDEX,
}


@pytest.mark.parametrize("count", [1, 10, 100])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_leading_pairs_are_found(name, count):
    spectrum = SPECTRA[name]
    A = ROTATION * spectrum @ ROTATION.T
    values, vectors = leading_eigenpairs(A, count)
    np.testing.assert_allclose(values, spectrum[:count], atol=1e-12 * spectrum[0])
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-12)
    np.testing.assert_allclose(A @ vectors, vectors * values, atol=1e-11 * spectrum[0])


def test_a_few_pairs_never_decompose_the_whole_matrix(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda A, **k: sizes.append(len(A)) or eigh(A, **k))
    leading_eigenpairs(ROTATION * SPECTRA["polynomial"] @ ROTATION.T, 10)
    assert 0 < max(sizes) < SIZE / 2


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.999), st.floats(0.5, 3))
@pytest.mark.slow
def test_a_total_is_reached_with_the_fewest_pairs(share, decay):
    spectrum = INDEX**-decay
    total = share * spectrum.sum()
    A = ROTATION * spectrum @ ROTATION.T
    values, vectors = leading_eigenpairs(A, SIZE, lambda first: count_reaching(first, total))
    assert vectors.shape == (SIZE, len(values))
    assert spectrum[: len(values) - 1].sum() < total <= spectrum[: len(values)].sum()
