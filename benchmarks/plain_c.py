"""A peer in plain C on one core, which shows how much the library's guards and generality cost."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import medians

SOURCE = Path(__file__).with_name("plain_kalman.c")


def _built(arrays, y, lanes):
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/peer.so"
        flags = "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", f"-DLANES={lanes}"
        subprocess.run(["cc", *flags, SOURCE, "-o", file, "-lm"], check=True)
        function = ctypes.CDLL(file).log_likelihoods

    def in_tiles(array):
        return np.ascontiguousarray(array.reshape(len(y) // lanes, lanes, -1).mT)

    models, data = np.concatenate([*map(in_tiles, arrays)], axis=1), in_tiles(np.asarray(y))

    def call():
        out = np.empty(len(y))
        sizes = map(ctypes.c_long, (len(models), y.shape[1]))
        function(models.ctypes, data.ctypes, *sizes, out.ctypes)
        return out

    return call


def likelihoods(arrays, y):
    """The call, with the lane count that is fastest here; or None if there is no C compiler."""
    if shutil.which("cc") is None:
        return None
    calls = [_built(arrays, y, lanes) for lanes in (2, 4, 8)]
    return calls[medians(calls, 5).argmin()]
