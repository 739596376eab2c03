"""Choosing how a traced loop runs, and recording the choice in the compiled program.

On a CPU or an NVIDIA GPU, a loop is a kernel if the compiler takes it. Anything else is a `vmap` of
`lax.scan`. Every reason for a plain scan that does not come from the compiler is in this file
or in `costs.py`.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import mlir
from jaxtyping import Array

from jaxtmm.compiler.cpu import xla
from jaxtmm.compiler.cuda import launch as cuda
from jaxtmm.compiler.expand import check, most_work
from jaxtmm.compiler.graph import TooLarge, Unsupported
from jaxtmm.compiler.loop import Batch, Loop, equations
from jaxtmm.compiler.plan import XlaLaunch
from jaxtmm.engine.costs import require_little_shared, require_small_products
from jaxtmm.engine.scan import HISTORY_BYTES, Scan, in_tiles, over_axes, reporting, run
from jaxtmm.engine.sparse import with_sparse_products
from jaxtmm.runtime.progress import is_watched
from jaxtmm.runtime.sharding import varying_axes
from jaxtmm.runtime.tracing import CUDA_SWITCH, cuda_kernels_are_off, tuning_is_off, under_checkify

# Fewer expected entries than this do not repay a second kernel for when they differ.
_WORTH_CHECKING = 12
# On a GPU, that second kernel is made only for a step with no more arithmetic than this.
_MOST_ON_STANDBY = 10_000
# The number of series that a plain scan or a compiled fit takes at a time on a CPU.
TILE = 32
# A plain scan moves the progress bar if it carries this many bytes.
_WORTH_REPORTING = 2**16
_KINDS = "plain scan", "kernel"
_ON_STANDBY = "in case the model's zeros and ones were changed, "


class Route(NamedTuple):
    """How one loop over time runs.

    Attributes:
        kernel: True for a compiled kernel, False for a plain `lax.scan`.
        reason: a sentence on why, or on the form of the kernel. Its wording may change.
        device: the kind of device that it runs on, as JAX names it: "cpu", "gpu" or "tpu".
    """

    kernel: bool
    reason: str
    device: str = "cpu"

    def __str__(self) -> str:
        return f"{_KINDS[self.kernel]} on the {self.device.upper()}: {self.reason}"


def _recorded(route: Route) -> Any:
    """Return a scope that names the route in the operations made inside it, as profilers show."""
    reason = re.sub(r"[^ -~]|[\"\\/{}]", " ", route.reason)
    return jax.named_scope(f"jaxtmm{{{_KINDS[route.kernel]}: {reason}}}")


def recorded_in(text: str, device: str = "cpu") -> tuple[Route, ...]:
    """Find the distinct routes named in the text of a program that was lowered for a device."""
    found = dict.fromkeys(re.findall(r"jaxtmm\{(kernel|plain scan): (.*?)\}", text))
    return tuple(Route(kind == "kernel", reason, device) for kind, reason in found)


def plain_setting() -> str | None:
    """Name the setting that makes every loop a plain scan, or return None."""
    if tuning_is_off():
        return "JAXTMM_CPU_TUNING is 0"
    for setting in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"):
        if getattr(jax.config, setting):
            return f"{setting} is on"
    return None


def obstacle(loop: Loop, operands: Sequence[Array]) -> str | None:
    """Say why a loop that is being traced must be a plain scan on any platform, or return None.

    The primitive that stands for a loop declares no side effect and no sharding.
    """
    if any(body.jaxpr.effects for body in loop.bodies):
        return "the step has a side effect, such as printing"
    if jax.sharding.get_abstract_mesh().explicit_axes or varying_axes(operands):
        return "the arrays carry mesh axes in their types"
    return plain_setting() or ("the call is under checkify" if under_checkify() else None)


def obstacle_to_derivative(loop: Loop, batch: Batch) -> str | None:
    """Say why a loop's derivative is best left to JAX on any platform, or return None.

    JAX's own derivative of a plain scan keeps what it needs from the pass that gives the values,
    where a derivative that is a loop takes that pass again.
    """
    try:
        require_little_shared(loop, batch)
        require_small_products(loop, batch)
        # A single number comes with its gradient, so for that no pass is repeated.
        if not loop.gives_one_number:
            check(loop.equations, loop.population)
    except Unsupported as error:
        return str(error)
    return None


def platform_of(context: mlir.LoweringRuleContext) -> str:
    """Name the platform that a program is being compiled for, or all of them if it has several."""
    return " and ".join(context.platforms or context.module_context.platforms)


def choose_route(context: mlir.LoweringRuleContext) -> Callable[..., list[Array]]:
    """Return the function that gives a loop's results in the program that is being compiled."""
    platform = platform_of(context)
    axes = context.module_context.axis_context
    mesh = getattr(axes, "mesh", None)
    manual = getattr(axes, "manual_axes", ())
    automatic = mesh is not None and any(n > 1 for a, n in mesh.shape.items() if a not in manual)
    if platform not in ("cpu", "cuda"):
        reason = f"it is compiled for {platform}"
    elif context.module_context.lowering_parameters.for_export:
        reason = "the program is being exported"
    elif automatic or getattr(axes, "num_devices", 1) > 1:
        # XLA cannot divide a custom call among devices, and would gather its operands on each.
        reason = "XLA divides the program among devices; pass mesh= to give each its own series"
    else:
        return _on_cpu if platform == "cpu" else _on_gpu
    return partial(by_plain_scan, reason=reason)


def by_plain_scan(
    *operands: Array, loop: Loop, batch: Batch, reason: str, scan: Scan = lax.scan
) -> list[Any]:
    """Run a loop as a plain scan, which works on any platform."""
    with _recorded(Route(False, reason)):
        return over_axes(partial(run, loop, scan=scan), batch)(*operands)


def _by_kernel(launch: XlaLaunch, loop: Loop, operands: tuple, standby: bool) -> list[Any]:
    form = f"{_ON_STANDBY if standby else ''}{loop.work}, {launch.description}"
    with _recorded(Route(True, form)):
        return launch(operands)


def _by_cpu_kernel(loop: Loop, batch: Batch, *operands: Array, standby: bool = False) -> list[Any]:
    try:
        require_small_products(loop, batch)
        return _by_kernel(xla.launch_of(loop, batch, compact=standby), loop, operands, standby)
    except Unsupported as error:
        return _without_kernel(loop, batch, operands, error)


def _has_large_carry(loop: Loop, batch: Batch) -> bool:
    """Whether a step is so long that it hardly notices a call to Python."""
    return batch.size * loop.carry_bytes > _WORTH_REPORTING


def _branches(loop: Loop) -> bool:
    return any(eqn.primitive.name == "cond" for eqn, _ in equations(loop.forward.jaxpr.eqns))


def _without_kernel(loop: Loop, batch: Batch, operands: tuple, why: Unsupported) -> list[Any]:
    """Run a plain scan on a CPU, taking a batch a part at a time where that is faster."""
    loop = with_sparse_products(loop)
    size = batch.size if len(batch.sizes) == 1 else None
    axes = [0 if any(has) else None for has in batch.operands]
    in_parts = partial(
        in_tiles, values=operands, axes=axes, batched=[any(h) for h in batch.results]
    )

    def alone(*tile: Array) -> list[Any]:
        results = run(loop, *(v if a is None else v[0] for v, a in zip(tile, axes, strict=True)))
        return [r[None] if any(has) else r for r, has in zip(results, batch.results, strict=True)]

    with _recorded(Route(False, str(why))):
        if is_watched() and not (loop.derivatives or loop.draws) and _has_large_carry(loop, batch):
            watched = partial(run, loop, scan=reporting(len(loop.bodies[::2])))
            return over_axes(watched, batch)(*operands)
        # One series at a time, a population is resampled only at the steps at which it has to be.
        if loop.population and isinstance(size, int) and _branches(loop):
            return in_parts(alone, width=1)
        whole = over_axes(partial(run, loop), batch)
        # Tile by tile, the history of a gradient does not grow with the batch.
        if loop.is_reversed and isinstance(size, int):
            return in_parts(whole, width=TILE)
        return whole(*operands)


def _by_cuda_kernel(loop: Loop, batch: Batch, *operands: Array, standby: bool = False) -> list[Any]:
    try:
        require_small_products(loop, batch)
        if loop.is_reversed and loop.carry_bytes * loop.length > HISTORY_BYTES:
            raise TooLarge("the gradient of so long a series needs the plain scan's checkpoints")
        if standby and cuda.dense_work(loop, most_work) > _MOST_ON_STANDBY:
            raise TooLarge("so large a step is compiled sooner as a plain scan")
        return _by_kernel(cuda.launch_of(loop, batch), loop, operands, standby)
    except Unsupported as error:
        reason = (_ON_STANDBY if standby else "") + str(error)
        return by_plain_scan(*operands, loop=loop, batch=batch, reason=reason)


def _checking_patterns(
    by_kernel: Callable[..., list[Any]], *operands: Array, loop: Loop, batch: Batch
) -> list[Any]:
    """Run a loop by a kernel, if there can be one.

    Entries that are only expected to be known are checked as the program runs. If any differs, a
    second kernel that assumes nothing of them stands in.
    """
    expected = {i: p for i, p in enumerate(loop.patterns) if p is not None and not p.certain}
    general = loop.with_certain_patterns()
    if sum(p.known.sum() for p in expected.values()) < _WORTH_CHECKING or loop.draws:
        return by_kernel(general, batch, *operands)
    holds = reduce(jnp.logical_and, (p.agrees(operands[i]).all() for i, p in expected.items()))
    standby = partial(by_kernel, general, batch, standby=True)
    return lax.cond(holds, partial(by_kernel, loop, batch), standby, *operands)


def _on_cpu(*operands: Array, loop: Loop, batch: Batch) -> list[Any]:
    """Run a loop on a CPU."""
    return _checking_patterns(_by_cpu_kernel, *operands, loop=loop, batch=batch)


def _on_gpu(*operands: Array, loop: Loop, batch: Batch) -> list[Any]:
    """Run a loop on an NVIDIA GPU."""
    if cuda_kernels_are_off():
        return by_plain_scan(*operands, loop=loop, batch=batch, reason=f"{CUDA_SWITCH} is 0")
    return _checking_patterns(_by_cuda_kernel, *operands, loop=loop, batch=batch)
