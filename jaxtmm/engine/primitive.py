"""What the engine's primitives share: a portable definition, and a tuned one for a lone CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxtmm.engine import cpu


def varying_axes(value: Any) -> frozenset[str]:
    """The mesh axes over which a value varies, inside a `shard_map` that tracks them."""
    kind = jax.typeof(value)
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(getattr(kind, "vma", ()) if manual is None else manual.varying)


def available(body: Any, values: Sequence[Any]) -> bool:
    """Whether a primitive can stand for a program. They declare no effects and no sharding."""
    mesh = jax.sharding.get_abstract_mesh()
    placed = mesh.explicit_axes or any(varying_axes(value) for value in values)
    return cpu.tuned() and not body.effects and not placed


def register(
    primitive: Primitive, portable: Callable, on_cpu: Callable, result_types: Callable
) -> None:
    """Define everything but batching. Derivatives are those of the portable definition."""
    lower_portable = mlir.lower_fun(portable, multiple_results=True)
    lower_tuned = mlir.lower_fun(on_cpu, multiple_results=True)

    def lower_on_cpu(context: Any, *values: Any, **params: Any) -> Any:
        # Slicing tiles out of an axis that XLA is partitioning would gather it on every device.
        partitioned = getattr(context.module_context.axis_context, "num_devices", 1) > 1
        return (lower_portable if partitioned else lower_tuned)(context, *values, **params)

    def differentiate(values: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

        def run(chosen: dict[int, Any]) -> list[Any]:
            return portable(*[chosen.get(i, v) for i, v in enumerate(values)], **params)

        return jax.jvp(run, ({i: values[i] for i in moving},), (moving,))

    primitive.multiple_results = True
    primitive.def_impl(portable)
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, lower_portable)
    mlir.register_lowering(primitive, lower_on_cpu, platform="cpu")
    ad.primitive_jvps[primitive] = differentiate
