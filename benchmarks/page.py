"""The results in docs/benchmarks.md. The prose around them is written by hand."""

import contextlib
import os
import platform
import re
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness import ROOT, Options, Report

PATH = ROOT / "docs" / "benchmarks.md"


def replace(page: str, name: str, text: str) -> str:
    """The page, with the text between a benchmark's two marks."""
    opening, closing = f"<!-- {name} -->\n", "<!-- end -->"
    before, found, rest = page.partition(opening)
    if not found:
        raise ValueError(f"The page has no place for {name}. Add {opening.strip()} {closing}.")
    return f"{before}{opening}{text}\n{rest[rest.index(closing) :]}"


def render(name: str, report: Report, options: Options, seconds: float) -> str:
    headings = list(dict.fromkeys(key for row in report.rows for key in row))
    table = [headings, ["---"] * len(headings)]
    table += [[_cell(row.get(key, "")) for key in headings] for row in report.rows]
    flag = " --quick" if options.quick else " --full" if options.full else ""
    paragraphs = [
        "\n".join(f"| {' | '.join(row)} |" for row in table),
        "\n".join(f"- {finding}" for finding in report.findings),
        f"`python -m benchmarks {name}{flag}` took {seconds:.0f} s on {_hardware()}.",
    ]
    return "\n\n".join(filter(None, paragraphs))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def _hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, TypeError):
        info = Path("/proc/cpuinfo").read_text()
        processor = re.search(r"model name\s*: (.*)", info)[1]
        processor += ", AVX-512" if "avx512f" in info else ", AVX2" if "avx2" in info else ""
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores of {processor}, {memory:.0f} GiB"
