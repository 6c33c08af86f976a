import socket
import ssl
import stat
import sys

import numpy as np
import pytest
import yaml
import zarr

import streamrff as sr
from tests.deploy import support
from tests.deploy.support import DEPLOY

pytestmark = pytest.mark.slow
MAKE = DEPLOY / "tls" / "make-certificates.sh"


@pytest.fixture
def keys(tmp_path):
    support.program("openssl")
    support.output([MAKE, tmp_path / "the user's keys"])
    return tmp_path / "the user's keys"


def greeting(port, authority, identity):
    """The scheduler's first bytes to a client that shows `identity`'s certificate, if any."""
    context = ssl.create_default_context(cafile=authority / "ca.pem")
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    if identity:
        context.load_cert_chain(identity / "client.pem", identity / "client.key")
    with socket.create_connection(("127.0.0.1", port), 30) as raw, context.wrap_socket(raw) as tls:
        try:
            return tls.recv(8)
        except (ssl.SSLError, ConnectionError):
            return b""


def job_command(folder):
    """The Kubernetes job's own command, on twenty clusters in a row."""
    noise = np.random.default_rng(0).normal(size=(4000, 2))
    zarr.save_array(folder / "points.zarr", noise + 10 * (np.arange(4000) % 20)[:, None])
    job = yaml.safe_load((DEPLOY / "kubernetes" / "job.yaml").read_text())["spec"]["job"]
    return [part.replace("/data", str(folder)) for part in job["spec"]["containers"][0]["args"]]


def test_a_fit_over_mutual_tls_equals_a_local_one(keys, tmp_path, undisturbed):
    port = support.free_port()
    address = f"tls://127.0.0.1:{port}"
    env = support.environment(DASK_CONFIG=keys / "dask.yaml")
    local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    scheduler = ["dask", "scheduler", "--protocol", "tls", "--port", str(port), *local]
    worker = ["dask", "worker", address, "--nthreads", "1", *local]
    with (
        support.service(scheduler, env, tmp_path / "scheduler.log"),
        support.service(worker, env, tmp_path / "worker.log"),
    ):
        command = [sys.executable, "-c", support.FIT, tmp_path / "fit.npz", 1]
        support.output(command, env | {"DASK_SCHEDULER_ADDRESS": address})
        support.output(job_command(tmp_path), env | {"DASK_SCHEDULER_ADDRESS": address})
        support.output([MAKE, tmp_path / "other"])
        assert greeting(port, keys, keys)
        assert not greeting(port, keys, None)
        assert not greeting(port, keys, tmp_path / "other")
    support.assert_same_fit(tmp_path / "fit.npz", undisturbed, "tls", 1)
    centers = sr.load(tmp_path / "model.zarr").cluster_centers_
    np.testing.assert_allclose(np.sort(centers[:, 0]), 10 * np.arange(20), atol=0.5)
    assert (tmp_path / "scheduler.log").read_text().count("Receive client connection") >= 2


def test_keys_are_private_and_never_replaced(keys):
    before = {path.name: path.read_bytes() for path in keys.iterdir()}
    assert "ca.key" not in before
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys.iterdir()} == {0o600}
    again = support.run([MAKE, keys])
    assert again.returncode == 1 and "not empty" in again.stderr
    assert {path.name: path.read_bytes() for path in keys.iterdir()} == before


def test_shellcheck_accepts_the_scripts():
    support.output([support.program("shellcheck"), MAKE, DEPLOY / "slurm" / "submit.sbatch"])
