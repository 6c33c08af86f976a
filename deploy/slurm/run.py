"""Run a command against Dask workers that SLURM starts, and release them when it ends.

    python deploy/slurm/run.py --jobs 8 -- streamrff cluster points.zarr -k 20 --out model.zarr

The command finds the scheduler in DASK_SCHEDULER_ADDRESS. Anyone who reaches a scheduler can run
code as you, so DASK_CONFIG must name a mutual-TLS set-up; submit.sbatch makes one for each run.
"""

import argparse
import os
import subprocess
import sys

from dask_jobqueue import SLURMCluster
from distributed.security import Security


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
        cluster.scale(jobs=options.jobs)
        print(f"Scheduler {cluster.scheduler_address}, dashboard {cluster.dashboard_link}")
        environment = os.environ | {"DASK_SCHEDULER_ADDRESS": cluster.scheduler_address}
        return subprocess.run(options.command, env=environment, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
