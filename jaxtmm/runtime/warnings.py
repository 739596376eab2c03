"""Warnings that point at the user's own line."""

import inspect
import warnings

_PASSED_OVER = "jaxtmm", "jax", "equinox", "functools", "contextlib"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn as `warnings.warn` does, pointing at the first line outside jaxtmm and JAX."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
