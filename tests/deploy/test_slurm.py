import sys

import pytest

from tests.deploy import support
from tests.deploy.support import DEPLOY

pytestmark = pytest.mark.slow
SUBMIT = ["bash", DEPLOY / "slurm" / "submit.sbatch", "--interface", "lo"]

# Stand-ins that run a job on this machine; its number is its process group. While the file
# `ending` is there, a job ends at once in the state that it holds.
SBATCH = """#!/bin/sh
if [ -e ending ]; then
    echo "$$ $(cat ending)" >> ended
    if [ "$(cat ending)" = TIMEOUT ]; then rm ending; fi
    exec echo "Submitted batch job $$"
fi
cp "$1" job.sh
setsid bash job.sh > job.log 2>&1 &
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
if grep -q "^$1 " ended; then exit; fi
touch cancelled
kill -KILL -- "-$1"
"""
SQUEUE = """#!/bin/sh
cat ended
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


def stand_ins(folder, ending):
    for name, text in (("sbatch", SBATCH), ("scancel", SCANCEL), ("squeue", SQUEUE)):
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    (folder / "ending").write_text(ending)
    env = support.environment(STREAMRFF_DEPLOY=DEPLOY)
    return env | {"PATH": f"{folder}:{env['PATH']}"}


def test_worker_jobs_that_keep_failing_end_the_run(tmp_path):
    command = [*SUBMIT, "--jobs", 1, "--poll", 0.2, "--", "sleep", 150]
    done = support.run(command, stand_ins(tmp_path, "FAILED"), cwd=tmp_path)
    assert done.returncode == 1 and "3 worker jobs in a row failed" in done.stderr


def test_a_job_that_timed_out_is_replaced_and_the_fit_equals_a_local_one(tmp_path, undisturbed):
    env = stand_ins(tmp_path, "TIMEOUT")
    fit = [sys.executable, "-c", support.FIT, tmp_path / "fit.npz", 1]
    options = ["--jobs", 1, "--cores", 1, "--memory", "2GB", "--poll", 0.2]
    assert "ended: TIMEOUT" in support.output([*SUBMIT, *options, "--", *fit], env, cwd=tmp_path)
    support.assert_same_fit(tmp_path / "fit.npz", undisturbed, "tls", 1)
    assert (tmp_path / "cancelled").exists()
