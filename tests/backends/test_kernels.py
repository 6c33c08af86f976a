"""The interpreter shows that the kernels are right. This shows that real cards can run them."""

import json
import os
import subprocess
import sys

import pytest

# Of shared memory for one block, on the consumer cards of Ampere and Ada.
LEAST_SHARED = 99 * 1024


@pytest.mark.parametrize("capability", [86, 90])
@pytest.mark.slow
def test_the_kernels_compile_fit_their_registers_and_avoid_tf32(gpu, capability, tmp_path):
    env = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.backends.compiling", str(capability)]
    env["TRITON_CACHE_DIR"] = str(tmp_path)
    kernels = json.loads(subprocess.check_output(command, env=env))
    assert len(kernels) == 7
    for name, needs in kernels.items():
        assert needs["shared"] <= LEAST_SHARED, name
        assert not needs["tf32"], name
        assert not needs["spilled"] or capability != 90, name
        assert needs["tensor_cores"] == (name == "nearest_two fp16")
        assert needs["hardware_sines"] == (name in ("write_cos_sin", "sum_phasors", "project"))
