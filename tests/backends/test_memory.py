"""A pass stays within what its plan gives the device, at any number of rows."""

import contextlib
import weakref

import dask
import numpy as np
import pytest

import streamrff as sr
from streamrff.backends.devices import active, using


def peak_bytes(gpu, work):
    """Of all the tensors that ``work`` holds at once."""
    import torch
    from torch.overrides import TorchFunctionMode

    if gpu == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    live, peak = weakref.WeakKeyDictionary(), [0]

    class Counting(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            if isinstance(result, torch.Tensor):
                live[result.untyped_storage()] = result.untyped_storage().nbytes()
                peak[0] = max(peak[0], sum(live.values()))
            return result

    with using(gpu):
        backend = active()

    @contextlib.contextmanager
    def counted():
        with backend.device.session(), Counting():
            yield

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "session", counted)
        work()
    return peak[0]


@pytest.mark.parametrize(
    "model",
    [
        sr.KernelRidge(bandwidth=4.0, alpha=1.0, n_features=512, precision="float64"),
        sr.KernelPCA(2, bandwidth=4.0, n_features=512, precision="float64", solver="subspace"),
    ],
    ids=["gram", "products"],
)
@pytest.mark.slow
def test_the_device_holds_no_more_than_planned(gpu, model):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100_000, 16)), rng.normal(size=100_000)  # 410 MB of features
    model.set_params(device=gpu, random_state=0)
    with dask.config.set({"streamrff.device-memory-limit": "480MB"}, num_workers=1):
        plan = model.plan(X, y)
        peak = peak_bytes(gpu, lambda: model.fit(X, y))
    assert 2**25 < peak <= plan.device_memory_per_worker <= 480e6


def test_rows_of_ten_times_the_budget_stream_through_it(real_gpu):
    import dask.array as da

    X = da.random.default_rng(0).random((80_000_000, 16), chunks=(500_000, 16), dtype="float32")
    with dask.config.set({"streamrff.device-memory-limit": "500MB"}):
        peak = peak_bytes(real_gpu, lambda: sr.sketch(X, device=real_gpu))
    assert 0 < peak <= 500e6 <= X.nbytes / 10
