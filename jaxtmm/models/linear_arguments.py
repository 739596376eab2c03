"""Reading the constructor arguments that all linear models share."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxtmm.models.arguments import (
    Reader,
    in_type,
)
from jaxtmm.models.gaussian import (
    LinearModel,
    Regressors,
)


def read_diffuse(diffuse: Any, size: int) -> tuple[bool, ...] | None:
    """A flag for each entry of the initial vector, or None if none is diffuse."""
    mask = np.asarray(False if diffuse is None else diffuse)
    if mask.dtype != bool or mask.shape not in ((), (size,)):
        raise ValueError(f"diffuse: expected True or {size} booleans, got {diffuse!r}")
    return tuple(np.broadcast_to(mask, (size,)).tolist()) if mask.any() else None


def read_regressors(regressors: Any, model: LinearModel) -> Regressors:
    """The (channel, state, input) numbers, checked against the model's sizes."""
    table, sizes = (
        np.asarray(regressors),
        (model.observation_dim, model.hidden_dim, model.input_dim),
    )
    if not table.size:
        return ()
    if (
        table.dtype.kind not in "iu"
        or table.shape[1:] != (3,)
        or ((table < 0) | (table >= sizes)).any()
    ):
        raise ValueError(
            f"regressors: expected (channel, state, input) numbers under {sizes}, got {regressors}"
        )
    if model.timing == "synchronous":
        raise ValueError("regressors: expected none with synchronous timing")
    return tuple(map(tuple, table.tolist()))


def read_start(reader: Reader, size: int, diffuse: tuple[bool, ...] | None) -> tuple[Array, Array]:
    """The initial mean and covariance, which a wholly diffuse start may leave out."""
    if diffuse is None or not all(diffuse):
        return reader.read("initial_mean", (size,)), reader.read(
            "initial_cov", (size, size), "covariance"
        )
    cov = in_type(np.zeros((size, size)), reader.dtype)
    if "initial_cov" in reader:
        cov = reader.read("initial_cov", (size, size), "covariance")
    return reader.offset("initial_mean", size), cov


def read_gain(reader: Reader, rows: int) -> tuple[Array | None, int]:
    """G if it was given, and the size of w. A vector stands for one column."""
    if "noise_gain" not in reader:
        return None, rows
    if reader.shape("noise_gain") == (rows,):
        return reader.read("noise_gain", (1,), lead=(rows,)), 1
    size = reader.size("noise_gain", 1, (str(rows), "dw"))
    return reader.read("noise_gain", (rows, size)), size
