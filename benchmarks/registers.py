"""The registers and spills of CUDA kernels, as NVIDIA's assembler reports them. It needs no GPU."""

import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxtmm as tmm
from benchmarks.gpu_jobs import MODELS, WORK
from jaxtmm.compiler.cuda import launch
from jaxtmm.engine import cuda_check, routes

ARCHITECTURES = "sm_80", "sm_90"


class Usage(NamedTuple):
    """What one thread takes: its registers, and the bytes of memory that it spills into."""

    registers: int
    spilled: int


def ptxas():
    """The assembler from NVIDIA's Python package, or else the system's, or None."""
    found = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas")
    return next(found, None) or shutil.which("ptxas")


def assembled(code, architecture):
    """The `Usage` of some PTX. It raises if the assembler finds any fault."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(code)
        command = ptxas(), "--verbose", "--warning-as-error", f"-arch={architecture}", "kernel.ptx"
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    patterns = r"Used (\d+) registers", r"(\d+) bytes stack frame"
    return Usage(*(int(re.search(pattern, done.stderr)[1]) for pattern in patterns))


def kernels_of(name, work):
    """The PTX of each kernel in a job, in the current float width. None of them is run.

    A job has two if it takes a shortcut when y has no gaps. Those on standby are left out.
    """
    model, found, by_kernel = MODELS[name](), [], routes._by_cuda_kernel
    y = jax.ShapeDtypeStruct((64, 9, model.observation_dim), jax.dtypes.canonicalize_dtype(float))

    def noting(*arguments, standby=False):
        def note(kernel, *_):
            found.extend([] if standby else [launch.compile_to_ptx(kernel.text)])

        with mock.patch.object(cuda_check, "require_verified", note):
            return by_kernel(*arguments, standby=standby)

    with (
        mock.patch.dict(os.environ, JAXTMM_CUDA_KERNELS="1"),
        mock.patch.object(routes, "_by_cuda_kernel", noting),
    ):
        traced = jax.jit(lambda *a: WORK[work](*a)).trace(tmm.PerSeries.repeat(model, 64), y)
        traced.lower(lowering_platforms=("cuda",))
    return found


def _cell(name, work, architecture):
    usages = [assembled(code, architecture) for code in kernels_of(name, work)]
    return "{} / {:,}".format(*np.max(usages, 0)) if usages else "plain scan"


def main(repeats):
    if ptxas() is None:
        print("There is no ptxas here. It comes with the package nvidia-cuda-nvcc-cu12.")
        return
    print(subprocess.run([ptxas(), "--version"], capture_output=True, text=True).stdout.strip())
    for architecture in ARCHITECTURES:
        print(f"\nRegisters / spilled bytes on {architecture}: {', '.join(WORK)}")
        for name in MODELS:
            for wide in (False, True):
                with jax.enable_x64(wide):
                    cells = " | ".join(_cell(name, work, architecture) for work in WORK)
                print(f"| {name} | float{32 + 32 * wide} | {cells} |", flush=True)
