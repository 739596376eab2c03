"""Telling a user which path a call takes."""

from collections.abc import Callable
from typing import Any

import jax

from jaxtmm.engine.routes import Route, recorded_in


def explain(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> tuple[Route, ...]:
    """How each loop over time in `function(*arguments, **keywords)` would run, and why.

    The call is traced and its kernels are compiled, but no filter is run. If the program chooses
    among several loops as it runs, for instance by whether y has gaps, all of them are listed.

    Args:
        function: a verb such as `filter`, or any function that `jax.jit` can trace. To ask about
            a transformed call, pass it transformed, as in `explain(jax.grad(loss), model)`.
        *arguments: its arguments.
        **keywords: its keyword arguments.
    """

    def call() -> list:
        results = jax.tree.leaves(function(*arguments, **keywords))
        return [result for result in results if isinstance(result, jax.Array)]

    program = jax.jit(call).lower().compiler_ir()
    text = program.operation.get_asm(enable_debug_info=True, large_elements_limit=16)  # type: ignore[union-attr]
    return recorded_in(text)
