import sys

import pytest

from tests.deploy import support
from tests.deploy.support import DEPLOY

pytestmark = pytest.mark.deployment
SUBMIT = ["bash", DEPLOY / "slurm" / "submit.sbatch", "--interface", "lo"]

# Stand-ins that run a job on this machine; its number is its process group.
SBATCH = """#!/bin/sh
cp "$1" job.sh
setsid bash job.sh > job.log 2>&1 &
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
touch cancelled
kill -KILL -- "-$1"
"""


@pytest.fixture(autouse=True)
def tools():
    if sys.platform != "linux":
        pytest.skip("SLURM runs on Linux")
    support.package("dask_jobqueue")
    support.program("openssl")


def test_dask_jobqueue_writes_the_job_that_was_asked_for(tmp_path):
    options = ["--cores", 4, "--memory", "8GiB", "--partition", "fast", "--print-job"]
    env = support.environment(STREAMRFF_DEPLOY=DEPLOY)
    job = support.output([*SUBMIT, *options], env, cwd=tmp_path)
    for line in ("-p fast", "--cpus-per-task=4", "--mem=8G"):
        assert f"#SBATCH {line}\n" in job
    for part in (
        "tls://127.0.0.1:",
        "--nworkers 4",
        "--tls-key",
        "--dashboard-address 127.0.0.1:0",
    ):
        assert part in job
    assert not list(tmp_path.iterdir())  # the keys are gone


def test_a_cluster_without_tls_is_refused():
    done = support.run([sys.executable, DEPLOY / "slurm" / "run.py", "--interface", "lo", "true"])
    assert done.returncode == 2 and "make-certificates.sh" in done.stderr


def test_a_fit_on_submitted_workers_equals_a_local_one(tmp_path, undisturbed):
    for name, text in (("sbatch", SBATCH), ("scancel", SCANCEL)):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    env = support.environment(STREAMRFF_DEPLOY=DEPLOY)
    env["PATH"] = f"{tmp_path}:{env['PATH']}"
    fit = [sys.executable, "-c", support.FIT, tmp_path / "fit.npz", 1]
    support.output(
        [*SUBMIT, "--jobs", 1, "--cores", 1, "--memory", "2GB", "--", *fit], env, cwd=tmp_path
    )
    support.assert_same_fit(tmp_path / "fit.npz", undisturbed, "tls", 1)
    assert (tmp_path / "cancelled").exists()
