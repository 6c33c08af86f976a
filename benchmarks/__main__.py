"""Run benchmarks, and rewrite their sections of docs/benchmarks.md."""

import argparse
import contextlib
import fcntl
import importlib
import os
import pkgutil
import platform
import re
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

import benchmarks
from benchmarks.harness import BENCHMARKS, ROOT, Report, UnavailableError

# The order of the page. Modules are matched by the start of their names.
_AREAS = ("kernels", "ridge", "pca", "clustering", "scale", "gpu", "tables", "startup")
_SECTION = re.compile(r"<!-- (\w+) -->\n(.*?)(?=<!-- \w+ -->|\Z)", re.S)
_SKIPPED = 3
_MEMORY_SHARE = 0.85


def main() -> int:
    _import_all()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(BENCHMARKS)}")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, written to a temp folder"
    )
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {min(unknown)}")
    if options.here:
        return _run_here(options.names[0], options.quick)
    out = Path(tempfile.mkdtemp(prefix="streamrff-quick-")) if options.quick else ROOT / "docs"
    failed = [name for name in options.names or BENCHMARKS if not _run(name, options.quick, out)]
    print(f"Wrote {out / 'benchmarks.md'}" + (f". Failed: {', '.join(failed)}" if failed else ""))
    return bool(failed)


def _import_all() -> None:
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    for area in _AREAS:
        for name in sorted(name for name in names if name.startswith(area)):
            importlib.import_module(f"benchmarks.{name}")


def _run(name: str, quick: bool, out: Path) -> bool:
    """In a fresh process, which is ended if it and its children outgrow the machine."""
    # Some machines set these for old OpenBLAS builds, which halves everyone's matrix speed.
    slowing = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {key: value for key, value in os.environ.items() if key not in slowing}
    environment |= {"STREAMRFF_BENCHMARK_OUT": str(out), "MPLBACKEND": "Agg"}
    command = [sys.executable, "-m", "benchmarks", "--here", name, *(["--quick"] if quick else [])]
    process, began = psutil.Popen(command, env=environment, cwd=ROOT), time.monotonic()
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            used = sum(member.memory_info().rss for member in family)
            if used > _MEMORY_SHARE * psutil.virtual_memory().total:
                for member in family:
                    member.kill()
        time.sleep(0.5)
    print(f"({name} took {time.monotonic() - began:.0f} s)\n", flush=True)
    return process.returncode in (0, _SKIPPED)


def _run_here(name: str, quick: bool) -> int:
    try:
        section = _render(name, BENCHMARKS[name](quick))
    except UnavailableError as reason:
        print(f"Skipped {name}: {reason}")
        return _SKIPPED
    print(section, flush=True)
    page = Path(os.environ.get("STREAMRFF_BENCHMARK_OUT", ROOT / "docs")) / "benchmarks.md"
    with page.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        sections = dict(_SECTION.findall(file.read())) | {name: section}
        kept = [
            f"<!-- {key} -->\n{sections[key].strip()}\n" for key in BENCHMARKS if key in sections
        ]
        file.truncate(0)
        file.write("\n".join([_preamble(), *kept]))
    return 0


def _render(name: str, report: Report) -> str:
    origin = f"`python -m benchmarks {name}`, on {_hardware()}"
    lines = [f"## {report.title}", "", f"{report.method} ({origin})", ""]
    if headings := list(dict.fromkeys(key for row in report.rows for key in row)):
        table = [headings, ["---"] * len(headings)]
        table += [[_cell(row.get(key, "")) for key in headings] for row in report.rows]
        lines += [*(f"| {' | '.join(row)} |" for row in table), ""]
    lines += [f"- {finding}" for finding in report.findings]
    lines += [f"\n![{report.title}]({figure})" for figure in report.figures]
    return "\n".join(lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def _hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, subprocess.CalledProcessError, TypeError):
        info = Path("/proc/cpuinfo").read_text()
        processor = re.search(r"model name\s*: (.*)", info)[1]
        processor += ", AVX-512" if "avx512f" in info else ", AVX2" if "avx2" in info else ""
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores of {processor}, {memory:.0f} GiB"


def _preamble() -> str:
    libraries = ("numpy", "numba", "dask", "zarr", "scikit-learn")
    return f"""# Benchmarks

`python -m benchmarks` writes this page; install the `benchmarks` extra first. `--quick` runs
small sizes in a few minutes and writes to a temporary folder. Each table comes from one run, in
which the peers had the same cores and the same data. Compare times within a table: the machines
are virtual, and differ between tables even where their names agree. Real data sets are read from
the folder `STREAMRFF_DATA`, and their benchmarks are skipped without it.

Python {platform.python_version()}, {", ".join(f"{name} {version(name)}" for name in libraries)}.
Times are wall clock, after the kernels were compiled. Peak memory is resident memory above the
start, unless a table says otherwise.
"""


if __name__ == "__main__":
    sys.exit(main())
