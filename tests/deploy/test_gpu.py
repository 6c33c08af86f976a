"""One worker for each GPU, with a stand-in for nvidia-smi."""

import json
import os

import pytest
from distributed import Client

from tests.deploy import support
from tests.deploy.support import DEPLOY, ROOT
from tests.deploy.test_compose import started

pytestmark = pytest.mark.slow
SCRIPT = DEPLOY / "gpu" / "start-workers.sh"


def with_gpus(folder, listing, **more):
    (folder / "nvidia-smi").write_text(f"#!/bin/sh\n{listing}\n")
    (folder / "nvidia-smi").chmod(0o755)
    env = support.environment(**more)
    env.pop("CUDA_VISIBLE_DEVICES", None)
    return env | {"PATH": os.pathsep.join([str(folder), env["PATH"]])}


def test_each_gpu_gets_one_thread_and_its_share_of_memory_on_loopback(tmp_path):
    env = with_gpus(tmp_path, "echo GPU-a; echo GPU-b", HOST_MEMORY_GB=4)
    address = f"tcp://127.0.0.1:{(port := support.free_port())}"
    with (
        started("scheduler", tmp_path, SCHEDULER_PORT=port),
        support.service([str(SCRIPT), address], env, tmp_path / "workers.log") as process,
        Client(address, set_as_default=False) as client,
    ):
        support.wait_until(lambda: len(client.nthreads()) == 2, process)
        assert sorted(client.run(os.getenv, "CUDA_VISIBLE_DEVICES").values()) == ["GPU-a", "GPU-b"]
        workers = client.scheduler_info()["workers"].values()
        assert [(w["nthreads"], w["memory_limit"]) for w in workers] == [(1, 2**31)] * 2
        assert support.listening_hosts(process) == {"127.0.0.1"}


def test_a_host_with_no_gpu_is_refused(tmp_path):
    done = support.run([SCRIPT, "tcp://127.0.0.1:1"], with_gpus(tmp_path, "exit 9"))
    assert done.returncode == 1
    assert "shows no GPU" in done.stderr


def test_the_script_passes_shellcheck():
    assert support.output([support.program("shellcheck"), SCRIPT]) == ""


def test_compose_gives_the_gpus_to_the_workers_alone():
    files = "--file", "docker-compose.yml", "--file", "deploy/gpu/compose.yml"
    command = [support.program("docker-compose"), *files, "config", "--format", "json"]
    services = json.loads(support.output(command, cwd=ROOT))["services"]
    assert [name for name, own in services.items() if "devices" in str(own)] == ["worker"]
    worker = services["worker"]
    assert (worker["scale"], worker["build"]["target"]) == (1, "gpu")
    assert worker["build"]["context"] == str(ROOT)
    assert services["jupyter"]["environment"]["DASK_STREAMRFF__DEVICE"] == "cuda"
