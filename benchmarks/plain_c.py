"""Peers in plain C on one core, which show how much the library's guards and generality cost."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import medians


def _library(source, *flags):
    with tempfile.TemporaryDirectory() as folder:
        file, source = f"{folder}/peer.so", Path(__file__).with_name(source)
        command = ["cc", *flags, "-march=native", "-shared", "-fPIC", source, "-o", file, "-lm"]
        subprocess.run(command, check=True)
        return ctypes.CDLL(file)


def _built(arrays, y, lanes):
    flags = "-O3", "-ffp-contract=fast", f"-DLANES={lanes}"
    function = _library("plain_kalman.c", *flags).log_likelihoods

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


def bootstrap_filter(y, count):
    """The call that gives the means and log-likelihoods of a batch of stochastic volatilities."""
    if shutil.which("cc") is None:
        return None
    function = _library("plain_particles.c", "-Ofast").filter
    function.restype = ctypes.c_double
    y = np.ascontiguousarray(y[..., 0])

    def call():
        means, variances = np.empty(y.shape), np.empty(y.shape)
        steps, rows = ctypes.c_long(y.shape[1]), zip(y, means, variances, strict=True)
        return means, [
            function(own.ctypes, steps, count, seed, mean.ctypes, variance.ctypes)
            for seed, (own, mean, variance) in enumerate(rows)
        ]

    return call
