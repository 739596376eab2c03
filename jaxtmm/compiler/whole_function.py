"""A function that holds one loop, as one program that serves any number of steps.

The work before the loop joins its start, and the work after it joins its finish. An array over
time is never expanded: it may only be a row or an output of the loop, or give its first row. The
program therefore does not depend on the length that the function was traced with.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxtmm.compiler.expand import ITERATION, LARGEST_ARRAY, expand, least_work
from jaxtmm.compiler.graph import Graph, TooLarge, Unsupported, checked_type
from jaxtmm.compiler.loop import Derivative, Loop, equations
from jaxtmm.compiler.population import all_packed
from jaxtmm.compiler.program import Program, program_of
from jaxtmm.compiler.recurrence import (
    Output,
    Port,
    Recurrence,
    Sweep,
    reverse_mode,
    sweeps_of,
    with_known_entries,
)
from jaxtmm.numerics.linalg import FIRST_ROW, FIXED_POINT
from jaxtmm.runtime.jaxprs import called_jaxpr

# XLA compiles more work than this, on whole arrays, sooner than it can be expanded.
_MOST_OUTSIDE = 700_000


# Is shown a loop before it is expanded, with the arguments that each of its operands comes from. It
# may raise `Unsupported`.
Admit = Callable[[Loop, list[set[int]]], None]


class Feed(NamedTuple):
    """Where an operand comes from: the position of an argument, or of its first row."""

    argument: int
    first_row: bool = False


class ResultForm(NamedTuple):
    """A result's shape at one step, its type, and whether it has an entry for every step."""

    shape: tuple[int, ...]
    dtype: np.dtype
    by_step: bool


class Whole(NamedTuple):
    """A program, with the source of each operand and the form of each result."""

    program: Program
    sources: list[Feed]
    results: list[ResultForm]


class _Rows(NamedTuple):
    """An argument over time: its position, and the nodes of one row."""

    argument: int
    nodes: np.ndarray


class _Outside:
    """The rules for the equations around the loop; see `Graph.outer`."""

    def __init__(self, graph: Graph, admit: Admit) -> None:
        self.graph = graph
        self.admit = admit
        self.iterating = False
        self.ports: dict[Feed, tuple[np.ndarray, Port]] = {}
        self.sweeps: list[Sweep] = []

    def operand(self, source: Feed, kind: Any, by_step: bool = False) -> Any:
        """Return the nodes of an operand, which is added at its first use."""
        if source not in self.ports:
            if np.prod(self.graph.stored_shape(kind.shape)) > LARGEST_ARRAY:
                raise TooLarge("an argument is too large for a kernel")
            nodes = self.graph.inputs(kind.shape, kind.dtype)
            self.ports[source] = nodes, Port.of(nodes, kind, by_step)
        return self.ports[source][0]

    def __call__(self, eqn: Any, operands: list) -> Any:
        name = eqn.primitive.name
        mark = eqn.params.get("name")
        if isinstance(eqn.params.get("loop"), Loop):
            return self._loop(eqn, operands)
        if mark == FIXED_POINT:
            self.iterating = True
            results = expand(self.graph, called_jaxpr(eqn), operands)
            self.iterating = False
            return results
        if self.iterating and name in ITERATION:
            return ITERATION[name](self.graph, eqn, operands)
        if not any(isinstance(x, _Rows | Output) for x in operands):
            return None
        if mark == FIRST_ROW and isinstance(rows := operands[0], _Rows):
            return [self.operand(Feed(rows.argument, True), eqn.outvars[0].aval)]
        # A call that is given a whole series may hold the loop.
        if called_jaxpr(eqn) is not None:
            return expand(self.graph, called_jaxpr(eqn), operands)
        raise Unsupported(f"the operation `{name}` takes a whole series outside the loop")

    def _loop(self, eqn: JaxprEqn, operands: list) -> list:
        loop: Loop = eqn.params["loop"]
        timed = [by_step for _, by_step in loop.operand_types()]
        if self.sweeps or eqn.params["batch"].sizes or loop.derivatives:
            raise Unsupported("the function holds more than one plain loop")
        if timed != [isinstance(x, _Rows) for x in operands] or any(
            isinstance(x, Output) for x in operands
        ):
            raise Unsupported("the rows of the loop are not arguments of the function")
        arrays = [x.nodes if isinstance(x, _Rows) else x for x in operands]
        origins = {n: feed.argument for feed, (_, port) in self.ports.items() for n in port.nodes}
        reached = (self.graph.reachable(x.ravel().tolist()) for x in arrays)
        self.admit(loop, [{origins[n] for n in nodes if n in origins} for nodes in reached])
        # The steps of the loop follow the ordinary rules, and not those of the work around it.
        self.graph.outer = None
        arrays = with_known_entries(self.graph, loop.with_certain_patterns(), arrays)
        self.sweeps, outputs = sweeps_of(self.graph, loop, arrays)
        self.graph.outer = self
        return [x.nodes if x.sweep is None else x for x in loop.kept(outputs)]


def compile_whole(
    closed: ClosedJaxpr, timed: Sequence[bool], moving: int | None, admit: Admit
) -> Whole:
    """Make one program of a traced function. It raises `Unsupported` if there can be none.

    Args:
        closed: the function, as a closed jaxpr.
        timed: for each argument, whether its first axis is time.
        moving: if given, the function returns one number, and the program also gives its gradient
            with respect to this argument.
        admit: may refuse the loop.
    """
    jaxpr = closed.jaxpr
    if jaxpr.effects:
        raise Unsupported("the function has a side effect")
    loops = (eqn.params.get("loop") for eqn, _ in equations(jaxpr.eqns))
    population = max((loop.population for loop in loops if isinstance(loop, Loop)), default=0)
    if least_work(jaxpr, population) + sum(np.size(c) for c in closed.consts) > _MOST_OUTSIDE:
        raise TooLarge("the work outside the loop is too large for a kernel")
    graph = Graph(order=int(moving is not None), population=population)
    graph.outer = outside = _Outside(graph, admit)
    arguments: list[Any] = []
    for i, (variable, by_step) in enumerate(zip(jaxpr.invars, timed, strict=True)):
        kind = variable.aval.update(shape=variable.aval.shape[by_step:])
        nodes = outside.operand(Feed(i), kind, by_step)
        arguments.append(_Rows(i, nodes) if by_step else nodes)
    found: list[Any] = expand(graph, closed, arguments)
    graph.outer = None
    if not outside.sweeps or any(isinstance(x, _Rows) for x in found):
        raise Unsupported("the function has no loop, or returns a series that it was given")
    found = all_packed(graph, jaxpr.outvars, found)
    # What the loop has not written step by step is written once, when it has finished.
    outputs = [x if isinstance(x, Output) else Output(None, x) for x in found]
    results = [
        ResultForm(
            v.aval.shape[x.sweep is not None :], checked_type(v.aval.dtype), x.sweep is not None
        )
        for x, v in zip(outputs, jaxpr.outvars, strict=True)
    ]
    ports = [port for _, port in outside.ports.values()]
    recurrence = Recurrence(graph, ports, outside.sweeps, outputs)
    if moving is not None:
        seed = graph.constants(1, results[0].dtype)
        recurrence = reverse_mode(recurrence, Derivative(True, (moving,), (0,)), [seed])
        results.append(ResultForm(jaxpr.invars[moving].aval.shape, results[0].dtype, False))
    return Whole(program_of(recurrence), list(outside.ports), results)
