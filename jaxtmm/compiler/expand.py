"""Evaluating a jaxpr on arrays of nodes, which writes its scalar operations into a graph."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxtmm.compiler.arithmetic import ARITHMETIC, LOOKUPS, Products, matrix_terms, sum_products
from jaxtmm.compiler.graph import (
    MOST_NODES,
    Graph,
    Nodes,
    Scalar,
    TooLarge,
    Unsupported,
    checked_type,
)
from jaxtmm.compiler.loop import apply, equations, trace
from jaxtmm.compiler.population import all_packed, expand_equation, involves_population, shape_of
from jaxtmm.compiler.random import BLOCK_COST, CIPHERS, RANDOM
from jaxtmm.numerics.linalg import LAZY_CHOICE, MATRIX_PRODUCT, SUBNORMAL
from jaxtmm.runtime.jaxprs import REARRANGEMENTS, called_jaxpr, unrolled_scan
from jaxtmm.runtime.types import AnyJaxpr

LARGEST_ARRAY = 2**15
_LARGEST_PRODUCT = 2**19


def _size(variable: Any, population: int = 0) -> int:
    """Count a variable's entries, or those of one member if it has the population's axis."""
    shape = shape_of(variable)
    return math.prod(shape) // (population if population and population in shape else 1)


def operations(eqn: Any, side: Callable[..., int] = min, population: int = 0) -> int:
    """Count an equation's scalar operations, with those on a population for one member only.

    `side` chooses among the counts of its branches.
    """
    name = eqn.primitive.name
    size = sum(_size(v, population) for v in eqn.outvars)
    if name == "dot_general":
        summed = (eqn.invars[0].aval.shape[i] for i in eqn.params["dimension_numbers"][0][0])
        return size * math.prod(length for length in summed if length != population)
    if name in ARITHMETIC or name in CIPHERS:
        return size * (BLOCK_COST if name in CIPHERS else 1)
    inner = [
        sum(operations(e, side, population) for e in jaxpr.eqns)
        for jaxpr in jaxprs_in_params(eqn.params)
    ]
    return side(inner, default=0) * eqn.params.get("length", 1)


def least_work(jaxpr: AnyJaxpr, population: int = 0) -> int:
    """Count a jaxpr's scalar operations along its cheapest branches, if no entry were known."""
    return sum(operations(eqn, min, population) for eqn in jaxpr.eqns)


def most_work(jaxpr: AnyJaxpr) -> int:
    """Count them along its costliest branches."""
    return sum(operations(eqn, max) for eqn in jaxpr.eqns)


def check(eqns: Sequence[JaxprEqn], population: int = 0) -> None:
    """Raise `Unsupported` for all that can be seen without expanding the equations."""
    found = list(equations(eqns))
    variables = [v for eqn, _ in found for v in (*eqn.invars, *eqn.outvars)]
    for variable in variables:
        checked_type(getattr(variable.aval, "dtype", np.dtype(object)))
    work = 0
    for eqn, repeats in found:
        name = eqn.primitive.name
        size = sum(_size(v, population) for v in eqn.outvars)
        if name in ARITHMETIC or name in CIPHERS:
            work += repeats * size * (BLOCK_COST if name in CIPHERS else 1)
        elif not (name in _OTHERS or called_jaxpr(eqn)):
            raise Unsupported(f"the compiler has no rule for the operation `{name}`")
        if name == "dot_general" and operations(eqn, min, population) > _LARGEST_PRODUCT:
            raise TooLarge("the step multiplies matrices that are too large for a kernel")
    largest = max((_size(v, population) for v in variables), default=0)
    if work > 2 * MOST_NODES or largest > LARGEST_ARRAY:
        raise TooLarge("the step's arrays are too large for a kernel")


def expand(graph: Graph, jaxpr: Any, inputs: Sequence[Nodes], mark: str = "") -> list[Nodes]:
    """Write a jaxpr's operations into the graph, and return the nodes of its results.

    Args:
        graph: where to make them.
        jaxpr: closed, or without constants.
        inputs: the nodes of its arguments.
        mark: the mark from `numerics/linalg.py` of the function that it belongs to, if any.
    """
    constants = getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    values: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, constant in zip(jaxpr.constvars, constants, strict=True):
        values[variable] = graph.constants(constant, variable.aval.dtype)

    def read(v: Any, summing: bool = False) -> Any:
        if isinstance(v, Literal):
            return graph.constants(v.val, v.aval.dtype)  # type: ignore[attr-defined]
        if isinstance(values[v], Products) and not summing:
            values[v] = sum_products(graph, v.aval.dtype, values[v], ())
        return values[v]

    for eqn in jaxpr.eqns:
        operands = [read(v, eqn.primitive.name == "reduce_sum") for v in eqn.invars]
        results = _equation(graph, eqn, operands, mark)
        results = results if eqn.primitive.multiple_results else [results]
        for variable, result in zip(eqn.outvars, results, strict=True):
            values[variable] = result if isinstance(result, tuple) else np.asarray(result)
    return [read(v) for v in jaxpr.outvars]


def _equation(graph: Graph, eqn: Any, operands: list[Any], mark: str) -> Any:
    name = eqn.primitive.name
    params = eqn.params
    if graph.outer is not None and (results := graph.outer(eqn, operands)) is not None:
        return results
    if graph.rules_to_follow and name.startswith("custom_"):
        return _with_own_derivative(graph, eqn, operands)
    if (inner := called_jaxpr(eqn)) is not None:
        if params.get("name") == SUBNORMAL and not graph.has_subnormals:
            return [graph.constants(np.zeros(operands[0].shape, bool), np.dtype(bool))]
        # `numerics/linalg.py` marks a function by the name of a call around it. The mark holds
        # inside.
        named = params.get("name") in (LAZY_CHOICE, MATRIX_PRODUCT)
        return expand(graph, inner, operands, params["name"] if named else mark)
    if involves_population(graph, eqn):
        return expand_equation(graph, eqn, operands, partial(_by_rule, graph, eqn, mark))
    return _by_rule(graph, eqn, mark, operands)


def _by_rule(graph: Graph, eqn: Any, mark: str, operands: list[Any], /, **replaced: Any) -> Any:
    """Expand a primitive, with other values for some of its parameters."""
    name = eqn.primitive.name
    params = eqn.params | replaced
    if name in _CONTROL:
        return _CONTROL[name](graph, eqn, operands)
    if name in RANDOM:
        drawn = RANDOM[name](graph, *operands, **params)
        # From JAX 0.12 on, `random_bits` returns a list.
        return [drawn] if name == "random_bits" and eqn.primitive.multiple_results else drawn
    if name in REARRANGEMENTS:
        return REARRANGEMENTS[name](*operands, **params)
    if name in LOOKUPS:
        return LOOKUPS[name](graph, *operands, **params)
    if name not in ARITHMETIC:
        raise Unsupported(f"the compiler has no rule for the operation `{name}`")
    dtype = checked_type(eqn.outvars[0].aval.dtype)
    if mark == LAZY_CHOICE and name == "select_n":
        test, other, taken = operands
        # A gate passes a derivative to its side only where that side is taken.
        sides = (taken, test), (other, graph.map("not", np.dtype(bool), test))
        return graph.map("branch", dtype, test, *(graph.map("gate", dtype, *s) for s in sides))
    if (
        mark == MATRIX_PRODUCT
        and dtype.kind == "f"
        and all(v.aval.dtype == dtype for v in eqn.invars)
    ):
        # The terms are kept apart until they are summed, because only a sum may drop 0 * x.
        if name == "mul":
            return Products(*operands)
        if name == "reduce_sum" and isinstance(operands[0], Products):
            return sum_products(graph, dtype, operands[0], tuple(params["axes"]))
        if name == "dot_general":
            terms = matrix_terms(operands[0], operands[1], params["dimension_numbers"])
            return sum_products(graph, dtype, *terms)
    return ARITHMETIC[name](graph, dtype, *operands, **params)


def marked(graph: Graph, op: str, variable: Any, *operands: np.ndarray | int) -> Nodes:
    """Apply an operation entry by entry, in the type of a jaxpr's variable."""
    return graph.map(op, checked_type(variable.aval.dtype), *operands)


def _is_float(variable: Any) -> bool:
    return checked_type(variable.aval.dtype).kind == "f"


def _with_own_derivative(graph: Graph, eqn: Any, operands: list[Nodes]) -> list[Nodes]:
    """Expand a `custom_jvp` call, so that its results have the derivative that its rule defines.

    The rule is linear in the tangents. So it is given the `increment` of each operand in their
    place, and the derivative of what it returns is then the one that is wanted.
    """
    if eqn.primitive.name != "custom_jvp_call":
        raise Unsupported("the step has a `custom_vjp` rule")
    held = eqn.params["num_consts"]
    moving = [i for i, v in enumerate(eqn.invars) if i >= held and _is_float(v)]
    floats = [i for i, v in enumerate(eqn.outvars) if _is_float(v)]

    def rule(values: list, tangents: list) -> tuple[list, list]:
        def call(*chosen: np.ndarray | int) -> tuple[list, list]:
            given = dict(zip(moving, chosen, strict=True))
            results = apply(eqn, *(given.get(i, value) for i, value in enumerate(values)))
            return [results[i] for i in floats], results

        return jax.jvp(call, [values[i] for i in moving], tangents, has_aux=True)[:0:-1]

    # An unrolled loop meets the same equation on every pass.
    if id(eqn) not in graph.traced_rules:
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]
        staged = trace(rule, shapes, [shapes[i] for i in moving])
        check(staged.body.jaxpr.eqns, graph.population)
        graph.traced_rules[id(eqn)] = eqn, staged
    body, constants, _ = graph.traced_rules[id(eqn)][1]
    literals = [graph.constants(constant, constant.dtype) for constant in constants]
    increments = [marked(graph, "increment", eqn.invars[i], operands[i]) for i in moving]
    # A rule may call its own function, whose rule then gives the derivative of the next order.
    graph.rules_to_follow -= 1
    results = expand(graph, body.jaxpr, literals + operands + increments)
    results = all_packed(graph, body.jaxpr.outvars, results)
    graph.rules_to_follow += 1
    for i, slope in zip(floats, results[len(eqn.outvars) :], strict=True):
        results[i] = marked(graph, "linked", eqn.outvars[i], results[i], slope)
    return results[: len(eqn.outvars)]


def _cond(graph: Graph, eqn: Any, operands: list[Nodes]) -> list[Nodes]:
    index = Scalar(graph, int(operands[0]))
    branches = eqn.params["branches"]
    if eqn.params.get("branches_platforms"):
        raise Unsupported("the step has code for each platform")
    if (decided := graph.values.get(index.node, graph.decided.get(index.node))) is not None:
        return expand(graph, branches[decided], operands[1:])
    two = len(branches) == 2
    results: list[Nodes] = []
    for i, branch in enumerate(branches):
        taken = index.equals(i)
        if two:
            taken = index.apply("convert", dtype=bool)
            taken = taken if i else ~taken
        pairs = zip(eqn.invars[1:], operands[1:], strict=True)
        graph.decided[index.node] = i
        side = expand(graph, branch, [marked(graph, "gate", v, x, taken.node) for v, x in pairs])
        del graph.decided[index.node]
        side = all_packed(graph, eqn.outvars, side)
        if results:
            triples = zip(eqn.outvars, side, results, strict=True)
            side = [marked(graph, "branch", v, taken.node, a, b) for v, a, b in triples]
        results = side
    return results


def _scan(graph: Graph, eqn: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
    """Unroll a loop that is inside the step."""

    def body(*nodes: Nodes) -> list[Nodes]:
        inner = getattr(eqn.params["jaxpr"], "jaxpr", eqn.params["jaxpr"])
        return all_packed(graph, inner.outvars, expand(graph, eqn.params["jaxpr"], list(nodes)))

    return unrolled_scan(
        eqn, body, operands, lambda kind: np.empty(graph.stored_shape(kind.shape), int)
    )


_CONTROL: dict[str, Callable[..., list[Nodes]]] = {"cond": _cond, "scan": _scan}
_OTHERS = {*_CONTROL, *LOOKUPS, *RANDOM, *REARRANGEMENTS}


# --------------------------------------------------------------------------------------------------
# A linear solve by a bounded iteration, such as that for a stationary covariance.
#
# These rules hold only inside a function that is marked as a `FIXED_POINT`. There the solver is
# linear in its right-hand side, and its number of rounds does not depend on that side.

_MOST_ROUNDS = 64
_MOST_WORK_IN_A_ROUND = 2500


def unrolled_while(graph: Graph, eqn: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
    """Unroll a `while` into nested branches, down to the round whose test is known to fail."""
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


def linear_solve(graph: Graph, eqn: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
    """Solve A x = b. The derivative is that of A^-1 (b - A x), with A^-1 and x held fixed."""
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
