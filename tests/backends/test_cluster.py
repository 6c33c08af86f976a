"""One single-threaded worker for each device, under a client and a scheduler that have none."""

import json
import os
import subprocess
import sys

import pytest

PROGRAM = """
import json, sys, threading
import dask, dask.array as da, numpy as np
import streamrff as sr
from streamrff.engine.cluster import local_client
from tests.estimators import blobs, make

def watch():
    from streamrff.backends.gpu.device import Device
    Device.threads, upload = set(), Device.upload
    def counted(self, *arguments):
        Device.threads.add(threading.current_thread().name)
        return upload(self, *arguments)
    Device.upload = counted

def threads():
    return sorted(sys.modules["streamrff.backends.gpu.device"].Device.threads)

if __name__ == "__main__":
    device, (X, y), found = sys.argv[1], blobs(6000), {}
    lazy = da.from_array(X, (250, 3))
    settings = {"ridge": {"n_features": 768}, "kmeans": {}}
    expected = [make(name, **own).fit(lazy, y).predict(X) for name, own in settings.items()]
    with local_client(2, "3GB") as client, dask.config.set({"streamrff.read-threads": 3}):
        try:
            make("ridge", device="cuda:99").fit(lazy, y)
        except RuntimeError as error:
            found["refusal"] = str(error)
        models = [make(name, **own, device=device) for name, own in settings.items()]
        found["planned"] = models[0].plan(lazy, y).threads
        client.run(watch)
        make("ridge", device=device).fit(da.from_array(X, (25, 3)), y)
        sr.fit_together(models, lazy, y)
        found["solved_on"] = models[0].solved_on_
        found["readers"] = max(
            sum("reader" in name for name in own) for own in client.run(threads).values()
        )
        found["errors"] = [
            float(np.abs(np.asarray(model.predict(rows)) - own[: len(rows)]).max())
            for model, own in zip(models, expected)
            for rows in (lazy, X, X[:1])
        ]
    print(json.dumps(found | {"torch": "torch" in sys.modules}))
"""


@pytest.fixture(scope="module")
def found(gpu, tmp_path_factory):
    (script := tmp_path_factory.mktemp("cluster") / "job.py").write_text(PROGRAM)
    path = os.pathsep.join([os.getcwd(), os.environ.get("PYTHONPATH", "")])
    printed = subprocess.check_output(
        [sys.executable, script, gpu], env=os.environ | {"PYTHONPATH": path}
    )
    return json.loads(printed)


@pytest.mark.slow
def test_fits_and_predictions_are_the_processors(found):
    assert len(found["errors"]) == 6
    assert max(found["errors"]) < 1e-3


def test_the_client_and_the_scheduler_never_import_pytorch(found):
    assert not found["torch"]


def test_a_large_solve_goes_to_a_worker(found):
    assert found["solved_on"] == "worker"


def test_a_worker_of_one_thread_reads_on_several(found):
    assert found["planned"] == 6
    assert 2 <= found["readers"] <= 3


def test_a_worker_without_the_device_is_named(found):
    assert found["refusal"].startswith("On the worker at tcp://127.0.0.1")
    assert "cannot be used" in found["refusal"]
