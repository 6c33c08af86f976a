"""Run a command against Dask workers that SLURM starts, and release them when it ends.

    python deploy/slurm/run.py --jobs 8 -- streamrff cluster points.zarr -k 20 --out model.zarr

The command finds the scheduler in DASK_SCHEDULER_ADDRESS. Anyone who reaches a scheduler can run
code as you, so DASK_CONFIG must name a mutual-TLS set-up; submit.sbatch makes one for each run.
"""

import argparse
import contextlib
import os
import subprocess
import sys

from dask_jobqueue import SLURMCluster
from distributed.security import Security

# SLURM's states of a job that has ended: through no fault of its own, and otherwise.
_TAKEN_AWAY = {"TIMEOUT", "PREEMPTED", "NODE_FAIL", "DEADLINE", "CANCELLED"}
_BROKEN = {"FAILED", "COMPLETED", "OUT_OF_MEMORY", "BOOT_FAIL"}
_BREAKS_PER_JOB = 3


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs (default: 4)")
    parser.add_argument("--cores", type=int, default=8, help="workers in a job (default: 8)")
    parser.add_argument("--memory", default="16GB", help="of a job (default: 16GB)")
    parser.add_argument("--walltime", default="04:00:00", help="of a job (default: 04:00:00)")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network to use, such as ib0")
    parser.add_argument("--dashboard-port", type=int, default=0, help="on 127.0.0.1")
    parser.add_argument("--poll", type=float, default=20, help="seconds between calls of squeue")
    parser.add_argument("--print-job", action="store_true", help="show a worker job, and stop")
    parser.add_argument("command", nargs="*")
    options = parser.parse_args(arguments)
    if not options.command and not options.print_job:
        parser.error("give the command to run, after --")
    if options.jobs < 1 or options.cores < 1:
        parser.error("--jobs and --cores must be at least 1")
    if not Security().require_encryption:
        parser.error(
            "DASK_CONFIG names no TLS set-up. Run deploy/tls/make-certificates.sh DIRECTORY on "
            "the shared file system, and export DASK_CONFIG=DIRECTORY/dask.yaml."
        )
    return options


def job_states() -> dict[str, str]:
    """Of this user's jobs, those that ended in the last minutes too. Empty if SLURM is busy."""
    query = ["squeue", "--noheader", "--states=all", "--format=%i %T", f"--user={os.getuid()}"]
    done = subprocess.run(query, capture_output=True, text=True, check=False)
    return {} if done.returncode else dict(line.split()[:2] for line in done.stdout.splitlines())


def keep_workers(cluster: SLURMCluster, command: subprocess.Popen, jobs: int, poll: float) -> int:
    """Replace worker jobs that end, until the command does. Dask itself would not notice them."""
    names: dict[str, str] = {}
    broken = 0
    while True:
        cluster.scale(jobs=jobs)
        cluster.sync(cluster._correct_state)  # so that every job has its number
        names |= {job.job_id: name for name, job in list(cluster.workers.items())}
        with contextlib.suppress(subprocess.TimeoutExpired):
            return command.wait(poll)
        for number, state in job_states().items():
            if number in names and state in _TAKEN_AWAY | _BROKEN:
                print(f"Worker job {number} ended: {state}.", flush=True)
                cluster.worker_spec.pop(names.pop(number), None)
                broken = broken + 1 if state in _BROKEN else 0
        if broken >= _BREAKS_PER_JOB * jobs:
            sys.exit(f"{broken} worker jobs in a row failed. See their slurm-*.out files.")
        cluster.sync(cluster._correct_state)  # forgets the ended jobs, whose names are used again


def main() -> int:
    options = parse()
    with SLURMCluster(
        job_name="streamrff-worker",
        queue=options.partition,
        account=options.account,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        protocol="tls://",
        security=Security(),
        death_timeout=120,
        # The HTTP ports have no authentication, so they stay off the network.
        scheduler_options={"dashboard_address": f"127.0.0.1:{options.dashboard_port}"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0", "--no-dashboard"],
    ) as cluster:
        if options.print_job:
            print(cluster.job_script())
            return 0
        where = f"Scheduler {cluster.scheduler_address}, dashboard {cluster.dashboard_link}"
        print(where, flush=True)
        environment = os.environ | {"DASK_SCHEDULER_ADDRESS": cluster.scheduler_address}
        command = subprocess.Popen(options.command, env=environment)
        try:
            return keep_workers(cluster, command, options.jobs, options.poll)
        finally:
            command.kill()


if __name__ == "__main__":
    sys.exit(main())
