"""Compiled loops are reused, never across versions, and never at the cost of a fit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamrff

PROGRAM = """
import numpy as np
from streamrff.backends.cpu.fourier import add_phasors
real, imag = np.zeros((2, 1))
add_phasors(np.full((1, 1), 0.25), np.ones(1), real, imag)
print(round(imag[0]), len(add_phasors.stats.cache_hits))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
"""


@pytest.fixture
def installed(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(streamrff.__file__).parent, tmp_path / "streamrff", ignore=ignored)
    return tmp_path


def sine_and_hits(folder, before=""):
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    printed = subprocess.check_output([sys.executable, "-c", before + PROGRAM], cwd=folder, env=env)
    return tuple(map(int, printed.split()))


@pytest.mark.slow
def test_the_cache_serves_until_an_inlined_helper_changes_or_it_is_damaged(installed):
    assert [sine_and_hits(installed) for _ in range(2)] == [(1, 0), (1, 1)]
    trig = installed / "streamrff/backends/cpu/trig.py"
    trig.write_text(trig.read_text().replace("r * _horner(sine", "2 * r * _horner(sine"))
    assert sine_and_hits(installed) == (2, 0)
    for index in installed.rglob("*.nbi"):
        index.write_bytes(b"")
    assert [sine_and_hits(installed) for _ in range(2)] == [(2, 0), (2, 1)]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot limit a file's size")
@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_only_time(installed):
    assert sine_and_hits(installed, FULL_DISK) == (1, 0)
