import importlib.util
import os

import pytest


@pytest.fixture(scope="session")
def gpu():
    """The real device if there is one, else its back end on the processor. A process has one."""
    if not all(map(importlib.util.find_spec, ("torch", "triton"))):
        report = pytest.fail if os.environ.get("STREAMRFF_REQUIRE_TORCH") else pytest.skip
        report("the extra gpu is not installed")
    import torch

    return "cuda" if torch.cuda.is_available() else "torch-cpu"


@pytest.fixture(scope="session")
def real_gpu(gpu):
    if gpu != "cuda":
        pytest.skip("there is no GPU here")
    return gpu


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def backend(request):
    """Each back end in turn, as the one in use."""
    from streamrff.backends.devices import active, using

    with using("cpu" if request.param == "cpu" else request.getfixturevalue("gpu")):
        yield active()


@pytest.fixture
def uploads(gpu, monkeypatch):
    """The number of rows in each batch that this process has sent to the device."""
    from streamrff.backends.devices import free_bytes

    free_bytes(gpu)  # loads the back end
    from streamrff.backends.gpu.device import Device

    sent, upload = [], Device.upload

    def counted(self, array, *arguments):
        sent.append(len(array))
        return upload(self, array, *arguments)

    monkeypatch.setattr(Device, "upload", counted)
    return sent
