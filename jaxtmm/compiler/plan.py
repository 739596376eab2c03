"""The plan of a program, on a CPU or a GPU: which kernels run it, and on which arrays."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxtmm.compiler.graph import Graph, Unsupported
from jaxtmm.compiler.loop import Batch, Loop
from jaxtmm.compiler.program import Halves, Program, program_of, split
from jaxtmm.compiler.recurrence import Output, Port, Recurrence, Sweep, recurrence_of
from jaxtmm.compiler.whole_function import ResultForm
from jaxtmm.runtime.keys import is_key, key_type

# Shared work gets a kernel of its own in a batch of at least this size. What it hands over grows
# with the number of steps, so that is done only within a limit of memory.
FEWEST_TO_SHARE = 32
MOST_HANDED_BYTES = 2**23

# For each of some arrays, whether it has each batch axis.
Axes = tuple[tuple[bool, ...], ...]
K = TypeVar("K")


class Buffer(NamedTuple):
    """An operand or a result: its type, its shape at one step, and whether it has a time axis.

    If it is `shared`, it is sure to be the same for all series.
    """

    dtype: np.dtype
    shape: tuple[int, ...]
    by_step: bool
    shared: bool = False

    @property
    def size(self) -> int:
        """The number of its entries at one step."""
        return math.prod(self.shape)


class Plan:
    """How a program runs: as one kernel, or as two, of which the first does what all series share.

    The arrays of a launch are numbered: first come the results, and then whatever the first kernel
    hands to the second.

    Args:
        program: what to compile.
        results: the form of each of its results.
        operand_axes: for each operand, whether it has each batch axis.
        result_axes: the same for each result.
    """

    def __init__(
        self, program: Program, results: Sequence[ResultForm], operand_axes: Axes, result_axes: Axes
    ) -> None:
        self.program = program
        self.results = results
        self.operand_axes = operand_axes
        self.result_axes = result_axes

    @classmethod
    def of_loop(cls, loop: Loop, batch: Batch, on_gpu: bool = False) -> "Plan":
        """Plan a loop. It raises `Unsupported` if the compiler cannot take it."""
        batch.require_countable(loop.length)
        kinds = loop.kept(loop.result_types())
        if any(kind.dtype == key_type() for kind, _ in kinds):
            raise Unsupported("the loop returns random keys")
        results = [ResultForm(kind.shape, kind.dtype, by_step) for kind, by_step in kinds]
        return cls(program_of(recurrence_of(loop, on_gpu)), results, batch.operands, batch.results)

    def batch(self, sizes: tuple[int, ...]) -> Batch:
        """Describe a batch with axes of these sizes."""
        return Batch(sizes, self.operand_axes, self.result_axes)

    @functools.cached_property
    def _halves(self) -> Halves | None:
        shared_results = [not any(has) for has in self.result_axes]
        return split(self.program, [any(has) for has in self.operand_axes], shared_results)

    def halves(self, num_series: int, steps: int) -> Halves | None:
        """Return the work that series share and the rest, or None if one kernel is better."""
        alone = num_series < FEWEST_TO_SHARE or self.program.graph.population
        if alone or (halves := self._halves) is None:
            return None
        handed = steps * sum(len(port.nodes) * port.dtype.itemsize for port in halves.handed)
        return halves if handed <= MOST_HANDED_BYTES else None

    def shapes(
        self, sizes: tuple[int, ...], steps: int, halves: Halves | None
    ) -> list[tuple[tuple[int, ...], np.dtype]]:
        """List the shape and the type of each array of a launch."""
        batch = self.batch(sizes)
        forms = [
            (batch.shape(has), form)
            for has, form in zip(self.result_axes, self.results, strict=True)
        ]
        forms += [((), form) for form in _handed(halves)]
        return [
            ((*lead, *((steps,) if by_step else ()), *shape), dtype)
            for lead, (shape, dtype, by_step) in forms
        ]

    def kernels(
        self, make: Callable[..., K], sizes: tuple[int, ...], halves: Halves | None
    ) -> list[K]:
        """Make the kernels in the order in which they run.

        `make` takes a program, the buffer of each of its results by position, and its batch.
        """
        batch = self.batch(sizes)
        forms = [*self.results, *_handed(halves)]
        parts = [(self.program, batch)]
        if halves is not None:
            alone = Batch((), ((),) * len(batch.operands), ((),) * len(forms))
            handed = ((False,) * len(sizes),) * len(halves.handed)
            parts = [
                (halves.common, alone),
                (halves.own, batch._replace(operands=batch.operands + handed)),
            ]
        buffers = [Buffer(dtype, shape, by_step) for shape, dtype, by_step in forms]
        kernels = []
        for part, axes in parts:
            made = {i: buffers[i] for phase in part.phases.values() for i in phase.results}
            kernels.append(
                make(part, made, axes._replace(results=tuple(axes.results[i] for i in made)))
            )
        return kernels


def _handed(halves: Halves | None) -> list[ResultForm]:
    ports = () if halves is None else halves.handed
    return [ResultForm((len(port.nodes),), port.dtype, port.by_step) for port in ports]


def passes_self_test(launch: Callable[[Plan, np.ndarray], ArrayLike]) -> bool:
    """Whether a launcher gets the right answer from a kernel that adds up three numbers."""
    graph = Graph()
    dtype = np.dtype(np.int32)
    row, total, last = (graph.input(dtype) for _ in range(3))
    values = graph.constant(0, dtype), graph.node("add", dtype, total, row), last
    sweep = Sweep(1, *({total: value} for value in values))
    ports, outputs = [Port([row], dtype, True, ())], [Output(None, np.array(last))]
    program = program_of(Recurrence(graph, ports, [sweep], outputs))
    plan = Plan(program, [ResultForm((), dtype, False)], ((),), ((),))
    return bool(launch(plan, np.array([7, 50, 300], dtype)) == 357)


# --------------------------------------------------------------------------------------------------
# Calling a plan's kernels from an XLA program.


class XlaCallable(Protocol):
    """A kernel that XLA calls.

    Attributes:
        results: the buffer of each of its results, by position in the plan.
        description: its form, in words for a user.
    """

    results: dict[int, Buffer]

    @property
    def description(self) -> str: ...

    def call(
        self, steps: int, operands: Sequence[Any], shapes: Sequence[tuple[int, ...]]
    ) -> list[Any]:
        """Compile the kernel unless that has been done, and return results of these shapes."""


class XlaLaunch:
    """A plan at some sizes, to be called in a program that JAX is tracing.

    Args:
        plan: what to run.
        sizes: the size of each batch axis.
        steps: the length of the arrays over time.
        make: makes a kernel, as for `Plan.kernels`.
        shares: whether the work that all series share may get a kernel of its own.
    """

    def __init__(
        self,
        plan: Plan,
        sizes: tuple[int, ...],
        steps: int,
        make: Callable[..., XlaCallable],
        shares: bool = True,
    ) -> None:
        halves = plan.halves(math.prod(sizes), steps) if shares else None
        self._steps = steps
        self._num_results = len(plan.results)
        self._shapes = [shape for shape, _ in plan.shapes(sizes, steps, halves)]
        self._kernels = plan.kernels(make, sizes, halves)

    @property
    def description(self) -> str:
        """The form of its kernels, in words for a user."""
        text = self._kernels[-1].description
        return f"{text}, after one pass for what all series share" if self._kernels[1:] else text

    def __call__(self, operands: Sequence[Array]) -> list[Array]:
        operands = [jax.random.key_data(a) if is_key(a) else a for a in operands]
        found: dict[int, Array] = {}
        for kernel in self._kernels:
            handed = [found[i] for i in sorted(found) if i >= self._num_results]
            shapes = [self._shapes[i] for i in kernel.results]
            values = kernel.call(self._steps, [*operands, *handed], shapes)
            found.update(zip(kernel.results, values, strict=True))
        return [found[i] for i in range(self._num_results)]


def self_test_fault(make: Callable[..., XlaCallable], device: Any) -> str | None:
    """Say why XLA cannot call such kernels on a device, or return None if it can."""

    def launch(plan: Plan, rows: np.ndarray) -> np.ndarray:
        call = XlaLaunch(plan, (), len(rows), make)
        return jax.device_get(jax.jit(lambda rows: call([rows])[0])(jax.device_put(rows, device)))

    try:
        # In a thread of its own, the test is no part of whatever JAX is tracing in this one.
        with ThreadPoolExecutor(1) as pool:
            passed = pool.submit(passes_self_test, launch).result()
    except (Unsupported, RuntimeError, OSError) as error:
        return str(error)
    return None if passed else "a trial kernel gave a wrong answer under this version of XLA"
