"""The kernels that run a loop on this machine: the way into the compiler."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.batch import Batch
from jaxtmm.compiler.cpu import native
from jaxtmm.compiler.cpu.kernel import Kernel
from jaxtmm.compiler.cpu.tile import Buffer
from jaxtmm.compiler.expand import equations, least_work
from jaxtmm.compiler.graph import TooLarge, Unsupported
from jaxtmm.compiler.loop import Body, Loop
from jaxtmm.compiler.program import Program, build
from jaxtmm.compiler.sharing import Halves, split
from jaxtmm.numerics.warning import warn

# Shared work gets a kernel of its own in a batch of at least this size. What it hands over grows
# with the number of steps, so that is done only within a limit of memory.
FEWEST_TO_SHARE, MOST_HANDED_BYTES = 32, 2**23
# One series cannot fill the lanes, so with a longer step XLA's own vector code is faster.
MOST_WORK_ALONE = 10_000
# A step on vectors, such as one over a chain's regimes, suits XLA sooner: with this much work on
# vectors of the first length, or with any on those of the second.
MOST_WORK_ON_VECTORS, LONG_VECTOR, VERY_LONG_VECTOR = 4500, 32, 64


def _density(loop: Loop) -> float:
    """The share of the entries that are not known, in the loop's largest constants."""
    kinds, patterns = loop.split(loop.operand_types()).forward, loop.split(loop.patterns).forward
    largest = max((kind.size for kind, _ in kinds), default=0)
    shares = [
        1.0 if pattern is None else 1 - pattern.known.mean()
        for (kind, _), pattern in zip(kinds, patterns, strict=True)
        if kind.size == largest > 0
    ]
    return max(shares, default=1.0)


def _works_on_vectors(loop: Loop, length: int) -> bool:
    """Whether a step carries vectors of this length, but no such matrix, and holds no loop."""
    jaxpr, count = loop.forward.jaxpr, loop.forward.num_constants
    carried = [v.aval.shape for v in jaxpr.invars[count : count + loop.num_carries]]
    if max((sum(size >= length for size in shape) for shape in carried), default=0) != 1:
        return False
    return not any(eqn.primitive.name in ("scan", "while") for eqn, _ in equations(jaxpr.eqns))


def require_light(loop: Loop) -> None:
    """Raise `TooLarge` unless a kernel suits the loop even when there is only one series."""
    most = MOST_WORK_ON_VECTORS if _works_on_vectors(loop, LONG_VECTOR) else MOST_WORK_ALONE
    if least_work(loop.forward.jaxpr) * _density(loop) > most:
        raise TooLarge("XLA is faster on one series whose step is this large and dense")
    if _works_on_vectors(loop, VERY_LONG_VECTOR):
        raise TooLarge("XLA is faster on one series whose step works on such long vectors")


def halves_of(program: Program, batch: Batch) -> Halves | None:
    """The work that the series of a batch share, and the rest; or None if it saves little."""
    return split(program, [*map(any, batch.operands)], [not any(has) for has in batch.results])


def hands_over_little(halves: Halves, steps: int) -> bool:
    """Whether what passes between two kernels is within the limit of memory."""
    return steps * sum(len(p.nodes) * p.dtype.itemsize for p in halves.handed) <= MOST_HANDED_BYTES


def parts_of(
    program: Program, results: list[Buffer], batch: Batch, halves: Halves | None
) -> list[tuple[Program, dict[int, Buffer], Batch]]:
    """The program, results and batch axes of each kernel, in the order in which they run."""
    parts = [(program, batch)]
    if halves is not None:
        handed = ((False,) * len(batch.sizes),) * len(halves.handed)
        alone = Batch((), ((),) * len(batch.operands), ((),) * (len(results) + len(handed)))
        own = batch._replace(operands=batch.operands + handed)
        parts = [(halves.common, alone), (halves.own, own)]
        results = results + [Buffer(p.dtype, len(p.nodes), p.by_step) for p in halves.handed]
    found = []
    for part, axes in parts:
        made = {i: results[i] for phase in part.phases.values() for i in phase.results}
        found.append((part, made, axes._replace(results=tuple(axes.results[i] for i in made))))
    return found


class Plan:
    """One kernel for a loop; or two, of which the first does once what all the series share.

    Args:
        loop: what to compile.
        batch: its batch axes.
        target: the CPU to compile for; this machine's by default.
        compact: whether to run all from tables, which is slower but compiles at once.
    """

    def __init__(
        self, loop: Loop, batch: Batch, target: native.Target | None = None, compact: bool = False
    ) -> None:
        batch.require_countable(loop.length)
        if batch.size == 1 and not compact:
            require_light(loop)
        self.loop, program = loop, build(loop)
        # LLVM takes time and memory to load, so it waits until the loop has been accepted.
        target = target or working_target()
        results = [
            Buffer(k.dtype, k.size, by_step) for k, by_step in loop.kept(loop.result_types())
        ]
        self._shapes = [shape for shape, _ in batch.result_shapes(loop)]
        self._count = len(results)
        halves = None if compact or batch.size < FEWEST_TO_SHARE else halves_of(program, batch)
        halves = halves if halves and hands_over_little(halves, loop.length) else None
        for port in halves.handed if halves else ():
            self._shapes.append((*[loop.length] * port.by_step, len(port.nodes)))
        self._calls = [
            (Kernel(part, made, axes, target, compact), axes)
            for part, made, axes in parts_of(program, results, batch, halves)
        ]

    @property
    def description(self) -> str:
        """What it computes and in what form, for a user."""
        kernel = self._calls[-1][0]
        size = f"{kernel.operations:,} operations a step outside branches"
        shared = ", after one pass for what all series share" * (len(self._calls) > 1)
        return f"{self.loop.work}, {size}, {kernel.lanes} series a tile{shared}"

    def run(self, operands: Sequence[Any]) -> list[Any]:
        """The loop's results."""
        found: dict[int, Any] = {}
        for kernel, batch in self._calls:
            handed = [found[i] for i in sorted(found) if i >= self._count]
            shapes = [self._shapes[i] for i in kernel.results]
            values = kernel.call(batch, self.loop.length, [*operands, *handed], shapes)
            found.update(zip(kernel.results, values, strict=True))
        return [found[i] for i in range(self._count)]


def _trial_fault() -> str | None:
    """What goes wrong with a trial kernel, which counts three steps."""

    def count(rows: Any) -> Any:
        step = jax.make_jaxpr(lambda total, row: [total + row])(np.int32(0), np.int32(0))
        loop, batch = Loop(Body(step.jaxpr, 0), 1, 3, (None, None)), Batch((), ((), ()), ((),))
        return Plan(loop, batch, native.host()).run([np.int32(0), rows])[0]

    def trial() -> int:
        rows = jax.device_put(np.array([7, 50, 300], np.int32), jax.local_devices(backend="cpu")[0])
        return int(jax.jit(count)(rows))

    try:
        # In a thread of its own, the trial is no part of whatever JAX is tracing in this one.
        with ThreadPoolExecutor(1) as pool:
            total = pool.submit(trial).result()
    except (Unsupported, RuntimeError, OSError) as error:
        return str(error)
    return None if total == 357 else "a trial kernel gave a wrong answer under this version of XLA"


@functools.cache
def fault() -> str | None:
    """Why XLA cannot call kernels here, or None. The first call warns if there is a reason."""
    if reason := _trial_fault():
        warn(
            f"Under jit, filters will run as plain scans, which are right but slower: {reason}. A "
            "newer jaxtmm may suit this JAX. Set JAXTMM_CPU_TUNING=0 to ask for plain scans.",
            RuntimeWarning,
        )
    return reason


def working_target() -> native.Target:
    """This machine's CPU, once a trial has shown that kernels compile and run here."""
    target = native.host()
    if reason := fault():
        raise Unsupported(reason)
    return target
