"""Fit, save and predict on six hosts, through faults of their network. Run it as root:

    python -m deploy.hosts

The hosts are namespaces of this machine: a client, a scheduler, three workers and an S3 server.
They share no folder and no loopback, and can reach only each other.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from deploy import sandbox
from deploy.hosts.cluster import Cluster, Job
from deploy.hosts.network import Network

_PROGRAMS = {"nft": "nftables", "wirefilter": "vde2", "vde_switch": "vde2", "ss": "iproute2"}
# Of an output's spread. Sums of float32 products differ this much with the order of their terms.
_TOLERANCE = 1e-3
_IN_THE_PASS = "fit: "


def undisturbed(cluster: Cluster) -> Job:
    return cluster.job("undisturbed", "--waves", "60s")


def short_waves(cluster: Cluster) -> Job:
    return cluster.job("short", "--waves", "20ms")


def worker_cut_off_for_60_s(cluster: Cluster) -> Job:
    (job := cluster.job("cut")).wait_for(_IN_THE_PASS)
    with cluster.network.cut("worker2"):
        time.sleep(60)
    return job


def packet_loss_of_2_percent(cluster: Cluster) -> Job:
    with cluster.network.lossy(2):
        (job := cluster.job("loss")).finish()
    return job


def client_50_ms_away(cluster: Cluster) -> Job:
    with cluster.network.delayed("client", 50):
        (job := cluster.job("delay")).finish()
    return job


def s3_unreachable_for_20_s(cluster: Cluster) -> Job:
    job = cluster.job("outage", "--pause")
    for stage in (_IN_THE_PASS, "stage: save", "stage: predict"):
        job.wait_for(stage)
        with cluster.network.refusing("s3"):
            time.sleep(20)
    return job


def scheduler_restart(cluster: Cluster) -> Job:
    (job := cluster.job("restart", "--checkpoint")).wait_for(_IN_THE_PASS)
    time.sleep(3)
    cluster.kill("scheduler")
    if not job.process.wait(300):
        raise RuntimeError("The job was done before the scheduler was killed. Use more --rows.")
    cluster.wait()
    (job := cluster.job("restart", "--checkpoint")).finish()
    if "sample: " in job.log.read_text():
        raise RuntimeError("The second job drew a sample, so it did not resume.")
    return job


_SCENARIOS: dict[str, Callable[[Cluster], Job]] = {
    function.__name__.replace("_", "-"): function
    for function in (
        undisturbed,
        short_waves,
        worker_cut_off_for_60_s,
        packet_loss_of_2_percent,
        client_50_ms_away,
        s3_unreachable_for_20_s,
        scheduler_restart,
    )
}


def _judge(job: Job, calm: Job, n_rows: int) -> dict[str, Any]:
    facts, found = job.facts(), job.outputs()
    gaps = [np.abs(found[name] - one).max() / one.std() for name, one in calm.outputs().items()]
    difference, counted = float(np.max(gaps)), facts.pop("rows") == [n_rows] * 3
    return facts | {"difference": difference, "passed": counted and difference <= _TOLERANCE}


def _own_files(cluster: Cluster) -> dict[str, Any]:
    outcomes = cluster.job("own", "--own-files").facts()
    unclear = {name: text for name, text in outcomes.items() if "only the client" not in text}
    return unclear | {"passed": not unclear}


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m deploy.hosts", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = [*_SCENARIOS, "files-on-the-client"]
    parser.add_argument("only", nargs="*", help="by default, all of:\n" + "\n".join(names))
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--logs", type=Path, help="a folder in which to keep every host's log")
    parser.add_argument("--json", type=Path, help="a file for the results")
    options = parser.parse_args()
    if unknown := set(options.only) - set(names):
        parser.error(f"there is no scenario {min(unknown)}")
    if options.rows < 600_000:
        parser.error("--rows must be at least 600000, or the pass ends before a fault begins")
    network = Network(sandbox.enter(_PROGRAMS))
    network.build()
    (logs := options.logs or network.root / "logs").mkdir(parents=True, exist_ok=True)
    cluster, results = Cluster(network, logs), {}
    cluster.job("data", "--write", options.rows).finish()
    (calm := undisturbed(cluster)).finish()
    for name in options.only or names:
        if name in _SCENARIOS:
            job = calm if name == "undisturbed" else _SCENARIOS[name](cluster)
            results[name] = _judge(job, calm, options.rows)
        else:
            results[name] = _own_files(cluster)
        shown = (
            f"{k} {v:.3g}" if type(v) is float else f"{k} {v}" for k, v in results[name].items()
        )
        print(f"{name}: {', '.join(shown)}")
    if options.json:
        options.json.write_text(json.dumps(results))
    return not all(result["passed"] for result in results.values())


if __name__ == "__main__":
    sys.exit(main())
