"""Compiles each kernel for a card that need not be here, as its launcher would call it.

``python -m tests.backends.compiling 90`` prints what each needs of an H100, as JSON.
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from streamrff.backends.gpu import launches

TYPES = {
    torch.float16: "*fp16",
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.int32: "*i32",
}


def compiled(kernel, capability, arguments, constants):
    options = {name: constants.pop(name) for name in ("num_warps",) if name in constants}
    values = dict(zip(kernel.arg_names, arguments, strict=False)) | constants
    signature, fixed, aligned = {}, {}, {}
    options["enable_fp_fusion"] = True
    for place, parameter in enumerate(kernel.params):
        name, value = parameter.name, values[parameter.name]
        if parameter.is_constexpr:
            signature[name], fixed[name] = "constexpr", True if name == "FAST" else value
        elif isinstance(value, int):
            signature[name] = "i32"
        else:
            signature[name], aligned[place,] = TYPES[value.dtype], [["tt.divisibility", 16]]
    source = ASTSource(kernel, signature, fixed, aligned)
    return triton.compile(source, GPUTarget("cuda", capability, 32), options)


def needs(binary):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.check_output(command, text=True)
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    ptx = binary.asm["ptx"]
    return {
        "registers": registers,
        "spilled": stack,
        "shared": binary.metadata.shared,
        "tf32": "tf32" in ptx,
        "tensor_cores": "mma" in ptx,
        "hardware_sines": "sin.approx" in ptx,
    }


def main(capability, d=16, m=1024):
    found = {}

    def launch(kernel, grid, *arguments, **constants):
        types = sorted({TYPES[a.dtype][1:] for a in arguments if isinstance(a, torch.Tensor)})
        name = kernel.__name__ + " fp16" * ("fp16" in types)
        found[name] = needs(compiled(kernel, capability, arguments, constants))

    launches._launch = launch
    U, turns, double = torch.zeros(64, d), torch.zeros(d, m), {"dtype": torch.float64}
    launches.scale_rows(U, torch.zeros(3, d, **double), torch.float32)
    launches.scale_rows(torch.zeros(64, 384), torch.zeros(3, 384, **double), torch.float16)
    launches.write_cos_sin(U, turns, torch.zeros(m, **double), torch.zeros(64, 2 * m, **double))
    launches.sum_phasors(U, turns, torch.ones(64, **double))
    launches.project(U, turns, torch.zeros(2 * m, 4, **double))
    launches.nearest_two(U, torch.zeros(d, 20), torch.zeros(20))
    halves = torch.zeros(64, 384).half(), torch.zeros(384, 10_000).half()
    launches.nearest_two(*halves, torch.zeros(10_000))
    print(json.dumps(found))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
