"""Fits on separate hosts, through faults of the network, and what crosses the client's link."""

import json
import os
import shutil
import subprocess
import sys

from benchmarks.harness import ROOT, Report, UnavailableError, benchmark, scratch, target


@benchmark
def separate_hosts(quick: bool) -> Report:
    if sys.platform != "linux" or os.geteuid() or not shutil.which("wirefilter"):
        raise UnavailableError("it needs root on Linux, with iproute2, nftables and vde2")
    n_rows, only = (600_000, ["undisturbed", "short-waves"]) if quick else (2_000_000, [])
    with scratch() as folder:
        options = ["--rows", str(n_rows), "--json", folder / "results.json", *only]
        subprocess.run([sys.executable, "-m", "deploy.hosts", *options], cwd=ROOT, check=False)
        results = json.loads((folder / "results.json").read_text())
    failed = sum(not result.pop("passed") for result in results.values())
    calm, busy = results["undisturbed"], results["short-waves"]
    return Report(
        "Separate hosts, and the client's traffic",
        f"Ridge with learnt features, kernel PCA and k-means in one fit, on {n_rows:,} rows x 8 "
        "in S3. The client, the scheduler, three workers and the S3 server are "
        "[network namespaces](deployment.md#separate-hosts) that share this machine's cores, so "
        "the times show only what a fault adds; the first also warms the workers up. The "
        "megabytes are all that crossed the client's link during the fit, both ways, and the tasks "
        "are the pass's. The difference is the largest from the undisturbed models' outputs, over "
        "their spread. After the restart, the figures are those of the resumed fit, with its "
        "checkpoints.",
        [{"run": name.replace("-", " ")} | result for name, result in results.items() if result],
        [
            target("Runs that failed, or gave another model", failed, at_most=0),
            target(
                f"The client's traffic with {busy['tasks'] / calm['tasks']:.2g} times the tasks",
                busy["client MB"] / calm["client MB"],
                at_most=1.1,
            ),
        ],
    )
