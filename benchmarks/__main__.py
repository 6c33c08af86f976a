"""Run benchmarks, and rewrite their tables in docs/benchmarks.md."""

import argparse
import contextlib
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks import page
from benchmarks.harness import ROOT, Options, UnavailableError

# Each benchmark is the function of its name in one of these modules. They run in this order.
STANDARD = {
    "ridge_real_tables": "ridge_boosting",
    "ridge_id_columns": "ridge_boosting",
    "ridge_forecasts": "ridge_forecasts",
    "ridge_losses": "ridge_job",
    "ridge_serving": "ridge_job",
    "ridge_cores": "cores",
    "clustering_cores": "cores",
    "ridge_fixed_kernel": "ridge_fixed",
    "pca_speed": "pca",
    "pca_wide": "pca",
    "clustering_embeddings": "clustering_many",
    "clustering_index": "curation",
    "near_duplicates": "curation",
    "clustering_few": "clustering_few",
    "clustering_private": "clustering_private",
    "table_files": "files",
    "client_traffic": "traffic",
    "ridge_more_rows": "ridge_rows",
    "clustering_ten_thousand": "clustering_many",
}
BY_NAME_ONLY = {"billion_rows": "billion", "gpu_passes": "gpu", "gpu_models": "gpu"}
BENCHMARKS = STANDARD | BY_NAME_ONLY
_MEMORY_SHARE = 0.85


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    listed = f"by default {', '.join(STANDARD)}; only by name, {', '.join(BY_NAME_ONLY)}"
    parser.add_argument("names", nargs="*", help=listed)
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument("--quick", action="store_true", help="tiny sizes, on a copy of the page")
    sizes.add_argument("--full", action="store_true", help="add the slowest runs of the peers")
    parser.add_argument("--page", type=Path, help="the page to rewrite, or a copy of it")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {min(unknown)}; choose from {', '.join(BENCHMARKS)}")
    path = (given.page or page.PATH).resolve()
    if given.here:
        return _run_here(given.names[0], Options(given.quick, given.full), path)
    if given.quick and not given.page:
        path = Path(shutil.copy(path, tempfile.mkdtemp(prefix="streamrff-quick-")))
    flags = ["--page", str(path), *["--quick"] * given.quick, *["--full"] * given.full]
    failed = [name for name in given.names or STANDARD if not _run_apart(name, flags)]
    print(f"Wrote {path}" + (f". Failed: {', '.join(failed)}" if failed else ""))
    return bool(failed)


def _run_apart(name: str, flags: list[str]) -> bool:
    """In a fresh process, which is ended if it and its children outgrow the machine."""
    # Some machines set these for old OpenBLAS builds, which halves everyone's matrix speed.
    slowing = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {key: value for key, value in os.environ.items() if key not in slowing}
    command = [sys.executable, "-m", "benchmarks", "--here", name, *flags]
    print(f"== {name}", flush=True)
    process = psutil.Popen(command, env=environment, cwd=ROOT)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            used = sum(member.memory_info().rss for member in family)
            if used > _MEMORY_SHARE * psutil.virtual_memory().total:
                for member in family:
                    member.kill()
        with contextlib.suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
            process.wait(0.5)
    return process.returncode == 0


def _run_here(name: str, options: Options, path: Path) -> int:
    began = time.monotonic()
    try:
        report = getattr(importlib.import_module(f"benchmarks.{BENCHMARKS[name]}"), name)(options)
    except UnavailableError as reason:
        print(f"Skipped: {reason}\n")
        return 0
    text = page.render(name, report, options, time.monotonic() - began)
    print(text, end="\n\n", flush=True)
    path.write_text(page.replace(path.read_text(), name, text))
    return 0


if __name__ == "__main__":
    sys.exit(main())
