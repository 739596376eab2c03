"""The registers and spills of CUDA kernels, as NVIDIA's assembler reports them. It needs no GPU."""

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
from jaxtmm.engine import routes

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
    """The printer of each kernel in a job, in the current float width. None of them is run.

    A job has two if it takes a shortcut when y has no gaps. Those on standby are left out.
    """
    model, found, choose = MODELS[name](), [], launch.choose_printer
    count = launch.LARGE_BATCH
    y = jax.ShapeDtypeStruct((count, 9, model.channels(None)), jax.dtypes.canonicalize_dtype(float))

    def noting(*arguments):
        found.append(choose(*arguments))
        return found[-1]

    launch.fault()  # its trial kernel is no part of the job
    with (
        mock.patch.object(launch, "choose_printer", noting),
        mock.patch.object(routes, "_MOST_ON_STANDBY", -1),
    ):
        traced = jax.jit(lambda *a: WORK[work](*a)).trace(tmm.PerSeries.repeat(model, count), y)
        traced.lower(lowering_platforms=("cuda",))
    return found


def _cell(name, work):
    printers = kernels_of(name, work)
    usages = [assembled(launch.compile_to_ptx(each.text), "sm_90") for each in printers]
    if working := max((each.working_bytes for each in printers), default=0):
        return f"{working / 1000:.0f} KB in memory"
    return "{} / {:,}".format(*np.max(usages, 0)) if usages else "plain scan"


def main(repeats):
    if ptxas() is None:
        print("There is no ptxas here. It comes with the package nvidia-cuda-nvcc.")
        return
    print(subprocess.run([ptxas(), "--version"], capture_output=True, text=True).stdout.strip())
    print(f"\nOn sm_90, registers / spilled bytes, or a thread's working memory: {', '.join(WORK)}")
    for name in MODELS:
        for wide in (False, True):
            with jax.enable_x64(wide):
                cells = " | ".join(_cell(name, work) for work in WORK)
            print(f"| {name} | float{32 + 32 * wide} | {cells} |", flush=True)
