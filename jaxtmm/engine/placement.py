"""Choosing between the CPU and the accelerator for a bare call, where JAX has both.

Data that is on the accelerator stays there. Data on the host goes there only if the work is large
enough to repay the transfer and the compilation, which on a CPU a kernel does without.
"""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

import jax
from jaxtyping import PyTree

from jaxtmm.engine.batch import Layout
from jaxtmm.engine.series import Series
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.models.base import Model
from jaxtmm.models.component import fields
from jaxtmm.runtime.devices import all_on_cpu, has_choice, is_on_cpu
from jaxtmm.runtime.tracing import is_traced, is_untransformed

# The work of one series at one step is counted as the entries of its model, times its draws.
# A step with less work than this that can be done side by side leaves a GPU nearly idle.
LEAST_WIDTH = 2**17
# A CPU kernel does this much work in about half a second of one core.
LEAST_WORK = 2**31

# While `explain` traces a function, this lists whether each of its calls would stay on the CPU.
_EXPLAINED: ContextVar[list[bool] | None] = ContextVar("explained", default=None)


@contextlib.contextmanager
def noting_choices() -> Iterator[list[bool]]:
    """Give a list that says, of each call traced in this context, whether it stays on the CPU."""
    token = _EXPLAINED.set(choices := list[bool]())
    try:
        yield choices
    finally:
        _EXPLAINED.reset(token)


def stays_on_cpu(
    method: AbstractMethod,
    model: Model,
    layout: Layout,
    series: Series,
    states: PyTree = (),
    *,
    steps: int,
    paths: int = 1,
) -> bool:
    """Whether a call is to run on the CPU, though JAX's default device is an accelerator.

    Args:
        method: the algorithm.
        model: it follows the data, unless the user has committed it to a device.
        layout: how the series are batched.
        series: the data. If the user has committed y to the CPU, it stays whatever its size.
        states: any that it goes on from, which count as data.
        steps: the number of steps that each series takes, in all its passes.
        paths: the number of paths to draw for each series.
    """
    if not has_choice():
        return False
    stays = not is_traced((method, model)) and all_on_cpu((series, states))
    stays = stays and layout.sharding is None
    stays = stays and all(is_on_cpu(a) or not a.committed for a in jax.tree.leaves(model))
    if stays and not getattr(series.rows.get("y"), "committed", False):
        size = layout.size or 1
        shapes = (
            field.value.shape[layout.per_series + field.per_step :] for field in fields(model)
        )
        work = sum(map(math.prod, shapes)) * max(method._num_draws, paths)
        repaid = size * work * steps >= LEAST_WORK
        stays = work * (size if repaid else 1) < LEAST_WIDTH and not method.associative
    if (choices := _EXPLAINED.get()) is not None:
        choices.append(stays)
    return stays and is_untransformed()
