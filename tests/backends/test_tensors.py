"""Tensors and device arrays as input."""

import pickle

import numpy as np
import pytest

from streamrff.inputs.memory import memory_source
from tests.estimators import assert_same, blobs, make

X, Y = blobs(5000)


class Elsewhere:
    """As a CuPy array: NumPy cannot read it, but DLPack copies it to the host."""

    def __init__(self, values):
        self._values, self.shape, self.dtype = values, values.shape, values.dtype
        self.ndim = values.ndim

    def __len__(self):
        return len(self._values)

    def __getitem__(self, rows):
        return Elsewhere(self._values[rows])

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self, *, dl_device=None, **options):
        assert dl_device == (1, 0)
        return self._values.copy().__dlpack__(max_version=options.get("max_version"))


@pytest.mark.parametrize("name", ["ridge", "kmeans"])
def test_an_array_on_a_device_gives_the_model_of_its_values(name):
    model = make(name).fit(Elsewhere(X), Elsewhere(Y), Elsewhere(np.ones(len(X))))
    assert_same(make(name).fit(X, Y, np.ones(len(X))), model, X, Elsewhere(X))


@pytest.mark.parametrize("dtype", ["float64", "bfloat16", "int16"])
def test_a_tensor_gives_the_model_of_its_values(gpu, dtype):
    import torch

    place = gpu.removeprefix("torch-")
    rows = torch.tensor(X).to(place, getattr(torch, dtype))
    values, target = rows.double().cpu().numpy(), torch.tensor(Y, device=place)
    model = make("ridge", device=gpu).fit(rows.requires_grad_(dtype != "int16"), target)
    assert_same(make("ridge").fit(values, Y), model, values, rows, tolerance=1e-4)


def test_a_cupy_array_gives_the_model_of_its_values(real_gpu):
    cupy = pytest.importorskip("cupy")
    model = make("ridge", device=real_gpu).fit(cupy.asarray(X), cupy.asarray(Y))
    assert_same(make("ridge").fit(X, Y), model, X, cupy.asarray(X), tolerance=1e-4)


def test_such_rows_are_known_by_their_values_and_travel_as_numpy():
    changed = X.copy()
    changed[2500, 1] += 1
    identities = [memory_source(rows).identity() for rows in (X, Elsewhere(X), Elsewhere(changed))]
    assert identities[0] == identities[1] != identities[2]
    sent = pickle.loads(pickle.dumps(memory_source(Elsewhere(X)).covering(10, 20)[0][1]))
    np.testing.assert_array_equal(sent, X[10:20])
