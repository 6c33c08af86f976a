"""Run submit.sbatch on a real SLURM of one node, whose worker jobs time out. Run it as root:

    python -m deploy.slurm.rehearse

It starts its own munged, slurmctld and slurmd on loopback, in a private network namespace, and
leaves any installed SLURM alone.
"""

import argparse
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from deploy.sandbox import DEPLOY, call, enter, wait_until

_PROGRAMS = {"slurmctld": "slurm-wlm", "slurmd": "slurm-wlm", "munged": "munge"}
_JOBS, _CORES, _BLOCKS, _READ_SECONDS = 2, 2, 120, 4.0
# The node claims more than the machine may have, as the jobs mostly sleep.
_CONFIGURATION = """\
ClusterName=rehearsal
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=/run/munge.socket
StateSaveLocation=/run/state
SlurmdSpoolDir={folder}/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=32000
PartitionName=main Nodes=localhost Default=YES State=UP
"""


def _start_slurm(folder: Path) -> None:
    socket.sethostname("localhost")
    # Without an address besides loopback's, glibc's resolver gives SLURM no IPv4 answer.
    call("ip", "address", "add", "192.0.2.1/32", "dev", "lo")
    (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    call("mungekey", "--create", "--keyfile", "/run/munge.key")
    files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
    munged = ["munged", "--foreground", "--force"]
    munged += [f"--{option}=/run/munge.{suffix}" for option, suffix in files.items()]
    for command in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
        with (folder / f"{command[0]}.log").open("w") as log:
            subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(Path("/run/munge.socket").exists, "munged", 20)
    sinfo = ["sinfo", "--noheader", "--format=%T"]
    wait_until(lambda: b"idle" in subprocess.run(sinfo, capture_output=True).stdout, "a node", 60)


def _jobs() -> list[list[str]]:
    listed = call("squeue", "--noheader", "--states=all", "--sort=i", "--format=%i %j %T %M")
    return [line.split() for line in listed.splitlines()]


def _slowly(block: np.ndarray) -> np.ndarray:
    time.sleep(_READ_SECONDS * bool(len(block)))
    return block


def _fit(on_cluster: bool) -> np.ndarray:
    """Slow storage makes the pass on the cluster outlast the workers' time limit."""
    import dask.array as da

    import streamrff as sr

    X = np.random.default_rng(0).normal(size=(500 * _BLOCKS, 3))
    y, settings = np.sin(X[:, 0]) * X[:, 1], {"bandwidth": 1.5, "alpha": 0.1, "n_features": 128}
    model: Any = sr.KernelRidge(**settings, precision="float64", random_state=0)
    first = sr.KernelRidge(**model.get_params()).fit(X[:5000], y[:5000])
    rows = da.from_array(X, (500, 3)).map_blocks(_slowly, meta=X[:0]) if on_cluster else X
    return model.fit(rows, y, like=first).predict(X[:1000])


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--fit", help=argparse.SUPPRESS)
    if out := parser.parse_args().fit:
        from distributed import Client

        with Client():
            np.save(out, _fit(on_cluster=True))
        return 0
    os.chdir(folder := enter(_PROGRAMS))
    os.environ.update(STREAMRFF_DEPLOY=str(DEPLOY), OPENBLAS_NUM_THREADS="1")
    try:
        _start_slurm(folder)
        options = ["--jobs", _JOBS, "--cores", _CORES, "--memory", "4GB", "--walltime", "00:01:00"]
        command = ["--interface", "lo", "--", sys.executable, __file__, "--fit", "fit.npy"]
        print(call("sbatch", DEPLOY / "slurm" / "submit.sbatch", *options, *command), end="")
        active = {"PENDING", "RUNNING", "COMPLETING"}
        wait_until(lambda: _jobs()[0][2] not in active, "the fit", 900)
        wait_until(lambda: not active & {job[2] for job in _jobs()}, "the workers to end", 60)
        print(*(" ".join(job) for job in _jobs()), sep="\n")
        difference = np.abs(np.load("fit.npy") - _fit(on_cluster=False)).max()
    except Exception:
        for log in sorted([*folder.glob("*.log"), *folder.glob("*.out")]):
            print(f"== {log.name}\n{log.read_text()[-2000:]}", file=sys.stderr)
        raise
    states = [job[2] for job in _jobs()]
    checks = {
        "The submitted job completed": states[0] == "COMPLETED",
        "Worker jobs timed out, and were replaced": "TIMEOUT" in states and len(states) > 1 + _JOBS,
        f"The fit equals a local one (largest difference {difference:.1g})": difference < 1e-8,
        "The keys were deleted": not list(folder.glob(".streamrff-tls*")),
    }
    for claim, holds in checks.items():
        print(f"{claim}: {'yes' if holds else 'NO'}")
    return not all(checks.values())


if __name__ == "__main__":
    sys.exit(main())
