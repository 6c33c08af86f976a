"""How soon the command answers."""

import subprocess
import sys
from pathlib import Path

from benchmarks.harness import Report, benchmark, measure, target


@benchmark
def help_text(quick: bool) -> Report:
    commands = {
        "`streamrff --help`": [Path(sys.executable).with_name("streamrff"), "--help"],
        "`import sklearn.linear_model`": [sys.executable, "-c", "import sklearn.linear_model"],
    }
    seconds = {
        name: measure(
            lambda c=command: subprocess.run(c, check=True, capture_output=True),
            repeats=3 if quick else 7,
        ).seconds
        for name, command in commands.items()
    }
    ours, theirs = seconds.values()
    return Report(
        "Start-up",
        "The best of several fresh processes.",
        [{"command": name, "seconds": value} for name, value in seconds.items()],
        [target("Share of the import's time", ours / theirs, at_most=0.4)],
    )
