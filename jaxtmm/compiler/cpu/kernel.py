"""A program's kernel on a CPU: its IR, its sizes, and whether it suits one series.

A kernel is the same whoever calls it. `xla.py` calls it from an XLA program, and `host.py` calls it
from Python. Each of those has a subclass of `Kernel`, which adds its entry point.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from jaxtmm.compiler.allocate import ALIGNMENT, STRIP, MemoryMap
from jaxtmm.compiler.cpu import jit
from jaxtmm.compiler.cpu.codegen import SIZES, UNIT, TilePrinter
from jaxtmm.compiler.cpu.team import MOST_THREADS
from jaxtmm.compiler.expand import least_work
from jaxtmm.compiler.graph import TooLarge
from jaxtmm.compiler.instructions import cost, member_cost
from jaxtmm.compiler.llvm import Function
from jaxtmm.compiler.loop import Batch, Loop, equations
from jaxtmm.compiler.plan import Buffer
from jaxtmm.compiler.program import Program
from jaxtmm.compiler.schedule import MOST_UNROLLED, MOST_UNROLLED_IF_COLD, schedule
from jaxtmm.runtime.resources import cores

# A tile with a longer history than this takes its series in spans, at the cost of further passes.
HISTORY_BYTES = 2**24


# LLVM's own vectoriser repays its time only on a short step with many like operations.
_MOST_TO_VECTORISE = 2500
_FEWEST_EXPONENTIALS = 24
# One series seldom repays the seconds that LLVM takes to write out a larger program.
_MOST_NODES_ALONE = 40_000
# One series cannot fill the lanes, so with a longer step XLA's own vector code is faster.
MOST_WORK_ALONE = 10_000
# A step on vectors, such as one over a chain's regimes, suits XLA sooner: with this much work on
# long vectors, or with any on very long ones.
MOST_WORK_ON_VECTORS = 4500
LONG_VECTOR = 32
VERY_LONG_VECTOR = 64
# The operations of one member of a population are all written out, and there may be this many.
MOST_FOR_A_MEMBER = 20_000
# XLA is not as slow on the entries of a long vector, so less compiling is repaid there.
MOST_FOR_AN_ENTRY = 10_000
# An operation takes about this many members at once.
_MEMBERS_AT_ONCE = 4
# A thread joins in the work on one population for every this many operations in a step.
_WORTH_HELPING = 200_000


def _most_unrolled(program: Program, alone: bool) -> int:
    """Choose how much of a step to write out, which is less for one series of a large model."""
    rows = [port.nodes for port in program.operands if port.by_step and len(port.shape) == 1]
    if program.graph.may_unpack or alone and max(map(len, rows), default=0) >= VERY_LONG_VECTOR:
        return MOST_UNROLLED_IF_COLD
    large = alone and len(program.graph.ops) > _MOST_NODES_ALONE
    return MOST_UNROLLED // 4 if large else MOST_UNROLLED


def _require_small_members(memory_map: MemoryMap) -> None:
    """Raise `TooLarge` if a population's code would take too long to compile, or if its slots
    lie past where a table of 32-bit offsets can reach.
    """
    most = MOST_FOR_AN_ENTRY if memory_map.graph.may_unpack else MOST_FOR_A_MEMBER
    if member_cost(memory_map.graph, memory_map.code) > most:
        raise TooLarge("the step of one member of the population is too large for a kernel")
    if memory_map.size >= 2**31:
        raise TooLarge("the population is too large for a kernel")


class Kernel(ABC):
    """The LLVM IR of a program. It serves any number of series and steps.

    Args:
        program: what to compile.
        results: the buffer of each result that the program has, by position.
        batch: only its number of axes matters, and whether it has one series or more.
        target: the CPU to compile for.
        compact: whether to run all from tables, which is slower but compiles at once.

    Attributes:
        text: the IR.
        batch: the batch that it was made for.
        lanes: the number of series in a tile.
        operations: those of one step, in all the sweeps, not counting what a branch may skip.
        work: a guess at the time of a step in operations, given that some branches are taken.
    """

    # Waking a thread takes about as long as this many operations.
    _worth_a_thread: ClassVar[int]

    def __init__(
        self,
        program: Program,
        results: dict[int, Buffer],
        batch: Batch,
        target: jit.Target,
        compact: bool,
    ) -> None:
        self.results = results
        self.batch = batch
        self.population = program.graph.population
        alone = batch.size == 1 or self.population > 0
        order = schedule(
            program, MOST_UNROLLED_IF_COLD if compact else _most_unrolled(program, alone)
        )
        self._num_operands = len(program.operands)
        self.operations = order.operations
        self.work = 20 + self.operations + cost(order.step) // 8
        if self.population:
            share = member_cost(program.graph, order.step) / max(cost(order.step), 1)
            self.work += int(self.work * share * self.population / _MEMBERS_AT_ONCE)
        types = [port.dtype for port in program.operands] + [b.dtype for b in results.values()]
        width = max((dtype.itemsize for dtype in types if dtype.kind == "f"), default=4)
        self.lanes = 1 if alone else target.vector_bytes // width
        memory_map = MemoryMap(program, order, self.lanes, np.dtype(f"i{width}"))
        if self.population:
            _require_small_members(memory_map)
        printer = TilePrinter(
            memory_map, results, len(batch.sizes), target.vector_bytes, self._address
        )
        self._define_handler(printer, target)
        # One series leaves the lanes idle. Many exponentials show a step that can fill them itself.
        packed = (
            self.lanes == 1
            and not (compact or self.population)
            and self.operations <= _MOST_TO_VECTORISE
        )
        packed = packed and program.graph.ops.count("exp") >= _FEWEST_EXPONENTIALS
        self.text = (jit.VECTORISE if packed else "") + printer.module.text()
        self._bytes = printer.fixed_bytes, printer.history_bytes, printer.checkpoint_bytes

    @abstractmethod
    def _address(self, f: Function, place: int) -> str:
        """Write the IR that finds one buffer. The operands come first, and then the results."""

    @abstractmethod
    def _define_handler(self, printer: TilePrinter, target: jit.Target) -> None:
        """Write the entry point, `@handler`, which shares the tiles among threads."""

    def _memory(self, steps: int) -> tuple[int, int]:
        """Return the number of steps in a span, and the bytes that one thread needs."""
        fixed, history, carried = self._bytes
        span = math.isqrt(steps) if steps * history > HISTORY_BYTES else steps
        return span, ALIGNMENT + fixed + span * history + -(-steps // span) * carried

    def sizes(self, batch: Batch, steps: int) -> dict[str, int]:
        """Compute the values of `SIZES` for a call."""
        tiles = -(-batch.size // self.lanes)
        span, memory = self._memory(steps)
        useful = max(1, min(cores(), tiles * steps * self.work // self._worth_a_thread))
        team = 1
        if tiles == 1 and self.population > STRIP:
            most = min(MOST_THREADS, self.population // STRIP, self.work // _WORTH_HELPING)
            team = tiles = max(1, min(useful, most))
        values = batch.size, steps, span, tiles, min(useful, tiles), -(-memory // UNIT), team
        return dict(zip(SIZES, values, strict=True))


# --------------------------------------------------------------------------------------------------
# Whether a kernel suits one series, which cannot fill the lanes.


def density(loop: Loop) -> float:
    """Compute the share of the entries that are not known, in the loop's largest constants."""
    kinds = loop.split(loop.operand_types()).forward
    patterns = loop.split(loop.patterns).forward
    largest = max((kind.size for kind, _ in kinds), default=0)
    shares = [
        1.0 if pattern is None else 1 - pattern.known.mean()
        for (kind, _), pattern in zip(kinds, patterns, strict=True)
        if kind.size == largest > 0
    ]
    return max(shares, default=1.0)


def _carried_vector(loop: Loop) -> int:
    """Give the length of a step's longest carried vector, or 0 unless that is all that it works on.

    A step that carries a matrix of two long sides does not count, nor does one that holds a loop.
    """
    shapes = [kind.shape for kind, _ in loop.split(loop.operand_types()).carry]
    if max((sum(size >= LONG_VECTOR for size in shape) for shape in shapes), default=0) != 1:
        return 0
    if any(
        eqn.primitive.name in ("scan", "while") for eqn, _ in equations(loop.forward.jaxpr.eqns)
    ):
        return 0
    return max(size for shape in shapes for size in shape)


def require_light(loop: Loop) -> None:
    """Raise `TooLarge` unless a kernel suits the loop even when there is only one series."""
    if loop.population:  # its members fill the lanes
        return
    length = _carried_vector(loop)
    most = MOST_WORK_ON_VECTORS if length else MOST_WORK_ALONE
    if least_work(loop.forward.jaxpr) * density(loop) > most:
        raise TooLarge("XLA is faster on one series whose step is this large and dense")
    if length >= VERY_LONG_VECTOR:
        raise TooLarge("XLA is faster on one series whose step works on such long vectors")


def for_one_series(loop: Loop) -> Loop:
    """Return a loop as a kernel for one series is to take it. It may raise `TooLarge`.

    If the step works on long vectors, their entries fill the lanes as a population's members do.
    """
    try:
        require_light(loop)
    except TooLarge:
        if loop.draws or not (length := _carried_vector(loop)):
            raise
        return dataclasses.replace(loop, population=length)
    return loop
