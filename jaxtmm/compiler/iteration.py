"""A linear solve by a bounded iteration, such as that for a stationary covariance.

These rules hold only inside a function that is marked as a `FIXED_POINT`. There the solver is
linear in its right-hand side, and its number of rounds does not depend on that side.
"""

from typing import Any

from jaxtmm.compiler.expand import expand, least_work, marked
from jaxtmm.compiler.graph import Graph, Nodes, Scalar, TooLarge

_MOST_ROUNDS, _MOST_WORK_IN_A_ROUND = 64, 2500


def unrolled_while(graph: Graph, eqn: Any, operands: list[Nodes]) -> list[Nodes]:
    """Nested branches, one for each round, down to the round whose test is known to fail."""
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    if least_work(body.jaxpr) > _MOST_WORK_IN_A_ROUND:
        raise TooLarge("an iteration outside the loop is too large for a kernel")

    def gated(arrays: list[Nodes], side: Scalar) -> list[Nodes]:
        pairs = zip(eqn.invars[first:], arrays, strict=True)
        return [marked(graph, "gate", v, x, side.node) for v, x in pairs]

    def rest(arrays: list[Nodes], rounds: int) -> list[Nodes]:
        going = Scalar(graph, int(expand(graph, test, operands[:first] + arrays[second:])[0]))
        if not graph.values.get(going.node, True):
            return arrays[second:]
        if rounds == _MOST_ROUNDS:
            raise TooLarge("an iteration outside the loop has no small bound")
        inside = gated(arrays, going)
        later = rest(inside[:second] + expand(graph, body, inside), rounds + 1)
        triples = zip(eqn.outvars, later, gated(arrays, ~going)[second:], strict=True)
        return [marked(graph, "branch", v, going.node, a, b) for v, a, b in triples]

    return rest(operands[first:], 0)


def linear_solve(graph: Graph, eqn: Any, operands: list[Nodes]) -> list[Nodes]:
    """x such that A x = b. Its derivative is that of A^-1 (b - A x), with A^-1 and x held fixed."""
    jaxprs, counts = eqn.params["jaxprs"], eqn.params["const_lengths"]
    held = [marked(graph, "stop", v, x) for v, x in zip(eqn.invars, operands, strict=True)]
    of_solve = held[counts.matvec + counts.vecmat :][: counts.solve]
    solution = expand(graph, jaxprs.solve, of_solve + held[sum(counts) :])
    if not graph.differentiable:
        return solution
    solution = [marked(graph, "stop", v, x) for v, x in zip(eqn.outvars, solution, strict=True)]
    products = expand(graph, jaxprs.matvec, operands[: counts.matvec] + solution)
    triples = zip(eqn.outvars, operands[sum(counts) :], products, strict=True)
    slopes = expand(graph, jaxprs.solve, of_solve + [marked(graph, "sub", *t) for t in triples])
    return [marked(graph, "linked", *t) for t in zip(eqn.outvars, solution, slopes, strict=True)]


ITERATION = {"while": unrolled_while, "custom_linear_solve": linear_solve}
