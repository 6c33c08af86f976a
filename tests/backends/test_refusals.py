"""A device that cannot be used is refused before any row is read, with the cure."""

import os
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest

import streamrff as sr
from tests.estimators import SMALL, blobs, make

X, Y = blobs(300)


def unreadable():
    def fail(block):
        raise AssertionError("The rows were read.")

    return da.from_array(X, (100, 3)).map_blocks(fail, meta=X[:0])


def in_new_process(program, **env):
    own = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-c", f"import sys, streamrff as sr; {program}"]
    return subprocess.run(command, env=own | env, capture_output=True, text=True)


@pytest.mark.parametrize("name", SMALL)
def test_an_unknown_device_is_refused(name):
    with pytest.raises(ValueError, match="device must be 'cpu', 'cuda'.*got 'gpu'"):
        make(name, device="gpu").fit(unreadable(), Y)
    with (
        dask.config.set({"streamrff.device": "mps"}),
        pytest.raises(ValueError, match="streamrff.device must be"),
    ):
        make(name).fit(unreadable(), Y)


def test_a_missing_extra_is_named(monkeypatch):
    model = make("ridge").fit(X, Y).set_params(device="cuda:7")
    monkeypatch.setitem(sys.modules, "triton", None)
    for call in (model.predict, lambda X: model.partial_fit(X, Y), lambda X: model.fit(X, Y)):
        with pytest.raises(RuntimeError, match=r"triton\. Install .*streamrff\[gpu\]"):
            call(unreadable())


def test_a_missing_gpu_is_named(gpu):
    with pytest.raises(RuntimeError, match="'cuda:99' cannot be used: .* or use device='cpu'"):
        sr.sketch(unreadable(), device="cuda:99")


@pytest.mark.slow
def test_the_command_says_so_in_one_line(gpu):
    program = "from streamrff.cli import main; main(['demo', '--device', 'cuda'])"
    done = in_new_process(program, CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert "device='cuda' cannot be used" in done.stderr


def test_too_little_device_memory_is_refused_at_once(gpu):
    with (
        dask.config.set({"streamrff.device-memory-limit": "100MB"}),
        pytest.raises(MemoryError, match="may use 100 MB. Raise streamrff.device-memory-limit"),
    ):
        make("ridge", device=gpu).fit(unreadable(), Y)


def test_a_model_too_large_for_the_device_is_refused_before_the_pass(gpu, uploads):
    with dask.config.set({"streamrff.device-memory-limit": "600MB"}):
        with pytest.raises(MemoryError, match=r"n_features=\d+ would fit"):
            make("pca", n_features=8192, device=gpu).fit(X)
        assert not uploads
        plan = make("pca", n_features=2048, device=gpu).plan(X)
    assert 8 * 2048**2 < plan.device_memory_per_worker <= plan.device_memory_limit == 600e6
    assert "of 600 MB" in str(plan)


def test_a_private_sketch_refuses_the_device():
    design = sr.sketch_design(np.tile([-20, 20], (3, 1)), max_clusters=3)
    with pytest.raises(ValueError, match="exact integer sums.*device='cpu'"):
        sr.sketch(unreadable(), like=design, epsilon=1.0, device="cuda")


def test_one_pass_takes_one_gpu():
    with pytest.raises(ValueError, match="one GPU"):
        sr.fit_together([make("pca", device=f"cuda:{i}") for i in range(2)], unreadable())


@pytest.mark.slow
def test_work_on_the_processor_imports_no_pytorch():
    program = "sr.KernelPCA(1, n_features=8).fit([[0.0], [1], [3]]); print('torch' in sys.modules)"
    assert in_new_process(program).stdout == "False\n"
