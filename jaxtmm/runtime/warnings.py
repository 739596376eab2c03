"""Warnings that point at the user's own line, and those about digits lost to float32."""

import inspect
import warnings

import jax
import numpy as np
from jaxtyping import PyTree

from jaxtmm.runtime.types import AnyArray

_PASSED_OVER = "jaxtmm", "jax", "equinox", "functools", "contextlib"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn as `warnings.warn` does, pointing at the first line outside jaxtmm and JAX."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


# --------------------------------------------------------------------------------------------------
# Values of 64 bits that are read where JAX has only 32.

ENABLE_X64 = 'call jax.config.update("jax_enable_x64", True) first, in this process'
WIDEN = 'Enable 64 bits with jax.config.update("jax_enable_x64", True), or centre the data.'
_WIDE = "float64", "int64", "uint64", "complex128"


def has_wide_arrays(tree: PyTree) -> bool:
    """Whether a pytree has an array that a process without `jax_enable_x64` would narrow."""
    return any(isinstance(a, jax.Array) and a.dtype.name in _WIDE for a in jax.tree.leaves(tree))


def warn_of_rounding(source: str) -> None:
    """Warn that stored values have been cut to 32 bits."""
    warn(
        f"{source} holds float64 values, which were rounded to float32. To keep them, {ENABLE_X64}."
    )


def warn_if_narrowed(owner: object, was_wide: bool) -> None:
    """Warn if JAX has narrowed an array while unpickling it.

    Each pickle says whether it had a wide one.
    """
    if was_wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        warn_of_rounding(f"The pickled {type(owner).__name__}")


def warn_if_flattened(name: str, values: AnyArray, lengths: AnyArray | None, share: float) -> None:
    """Warn if float32 moves NumPy data of shape (..., T, d) by a share of its range over time."""
    if not isinstance(values, np.ndarray) or values.size == 0:
        return
    if values.dtype.kind == "f" and values.dtype.itemsize <= 4:
        return
    wide = values.astype(np.float64, copy=False)
    if lengths is not None and wide.ndim == 3:
        if not isinstance(lengths, np.ndarray):
            return
        wide = np.where((np.arange(wide.shape[1]) < lengths[:, None])[..., None], wide, np.nan)
    with np.errstate(all="ignore"):
        error = np.fmax.reduce(np.abs(wide - wide.astype(np.float32)), axis=-2)
        spread = np.fmax.reduce(wide, axis=-2) - np.fmin.reduce(wide, axis=-2)
    if np.any((error > share * spread) & (spread > 0)):
        most = np.nanmax(error)
        warn(f"{name} loses precision in float32: values move by up to {most:.3g}. {WIDEN}")
