"""What the engine's primitives share: a portable definition, and faster ones for a lone device."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxtmm.runtime.sharding import varying_axes
from jaxtmm.runtime.tracing import tuning_is_off, under_checkify
from jaxtmm.runtime.warnings import warn


def plain_setting() -> str | None:
    """The setting that makes every loop a plain scan, or None."""
    if tuning_is_off():
        return "JAXTMM_CPU_TUNING is 0"
    for setting in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"):
        if getattr(jax.config, setting):
            return f"{setting} is on"
    return None


def _plain_mode() -> str | None:
    """Why every loop that is traced now must be a plain scan, or None."""
    return plain_setting() or ("the call is under checkify" if under_checkify() else None)


def obstacle(jaxprs: Sequence[Any], values: Sequence[Any]) -> str | None:
    """Why a primitive cannot stand for some jaxprs, or None. It declares no effect or sharding."""
    if any(jaxpr.effects for jaxpr in jaxprs):
        return "the step has a side effect, such as printing"
    if jax.sharding.get_abstract_mesh().explicit_axes or varying_axes(values):
        return "the arrays carry mesh axes in their types"
    return _plain_mode()


class Opaque(Primitive):
    """A primitive that stands for a whole loop, which `checkify` cannot see into."""

    def bind(self, *values: Any, **params: Any) -> Any:
        # It is never traced under `checkify`, so it can only come from a trace that JAX has kept.
        if under_checkify():
            warn(
                "checkify cannot see inside the filters of a jitted function that was first called "
                "without it. Check the function without its jit, or call jax.clear_caches() first."
            )
        return super().bind(*values, **params)


def platform_of(context: Any) -> str:
    """The platform that a program is being compiled for, or the names of several."""
    return " and ".join(context.platforms or context.module_context.platforms)


def _hindrance(context: Any) -> str | None:
    """Why a program must be portable whatever its platform, or None."""
    module = context.module_context
    if module.lowering_parameters.for_export:
        return "the program is being exported"
    axes = module.axis_context
    mesh, manual = getattr(axes, "mesh", None), getattr(axes, "manual_axes", ())
    automatic = mesh is not None and any(n > 1 for a, n in mesh.shape.items() if a not in manual)
    # XLA cannot divide a custom call among devices, and would gather its operands on each.
    if automatic or getattr(axes, "num_devices", 1) > 1:
        return "XLA divides the program among devices; pass mesh= to give each its own series"
    return None


def register(
    primitive: Primitive,
    portable: Callable,
    faster: dict[str, Callable],
    result_types: Callable,
    differentiable: Callable,
) -> None:
    """Define everything but batching.

    `portable` takes one more keyword than the primitive has: `reason`, why it is being used.
    `faster` has the definitions for particular platforms, by their names.
    `differentiable` is called as `portable` is, and its derivatives are the primitive's.
    """

    def lower(context: Any, *values: Any, **params: Any) -> Any:
        platform = platform_of(context)
        reason = _hindrance(context) if platform in faster else f"it is compiled for {platform}"
        function = faster[platform] if reason is None else partial(portable, reason=reason)
        return mlir.lower_fun(function, multiple_results=True)(context, *values, **params)

    def differentiate(values: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
        reason = "only the first derivative of a log-likelihood has a kernel"

        def run(chosen: dict[int, Any]) -> list[Any]:
            given = [chosen.get(i, v) for i, v in enumerate(values)]
            return differentiable(*given, **params, reason=reason)

        return jax.jvp(run, ({i: values[i] for i in moving},), (moving,))

    primitive.multiple_results = True
    primitive.def_impl(partial(portable, reason="the loop runs outside jit"))
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, lower)
    ad.primitive_jvps[primitive] = differentiate
