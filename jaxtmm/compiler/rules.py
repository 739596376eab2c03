"""How a scalar operation simplifies.

A rule takes the graph, the result's type and the operands. It returns a simpler node, or None.
Rules keep NaN and infinity as they are, so 0 * x stays a product. Like XLA, they take x + 0 as x.
The one exception is `dot`, a sum of products from which a factor known to be zero removes its term.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtmm.numerics.interpreter import ENTRYWISE

BOOL = np.dtype(bool)

# Operations whose operands may be swapped. Putting them in one order lets equal nodes merge.
COMMUTATIVE = frozenset("add and eq max min mul ne or xor".split())
# How to evaluate an operation whose operands are all constants.
_FOLDED = "abs add and ceil div eq exp floor le log lt max min mul ne neg not or rem sqrt sub xor"
FOLDS = {op: ENTRYWISE[op] for op in _FOLDED.split()} | {"shift_left": np.left_shift}


def _add(graph: Any, dtype: np.dtype, a: int, b: int) -> int | None:
    return b if graph.values.get(a) == 0 else a if graph.values.get(b) == 0 else None


def _sub(graph: Any, dtype: np.dtype, a: int, b: int) -> int | None:
    """A correction that is mostly zero joins its test, so that a skipped one costs nothing."""
    if graph.ops[b] in ("branch", "select") and not graph.differentiable:
        test, correction, otherwise = graph.args[b]
        if graph.values.get(otherwise) == 0:
            return graph.node(graph.ops[b], dtype, test, graph.node("sub", dtype, a, correction), a)
    return a if graph.values.get(b) == 0 else None


def _mul(graph: Any, dtype: np.dtype, a: int, b: int) -> int | None:
    for factor, other in ((a, b), (b, a)):
        if (value := graph.values.get(factor)) is not None:
            if value == 1:
                return other
            if value == -1:
                return graph.node("neg", dtype, other)
    if a == b and graph.ops[a] == "neg":
        return graph.node("mul", dtype, *graph.args[a] * 2)
    return None


def _div(graph: Any, dtype: np.dtype, a: int, b: int) -> int | None:
    """Only a power of two has an exact reciprocal."""
    value = graph.values.get(b)
    if dtype.kind == "f" and value is not None and abs(math.frexp(value)[0]) == 0.5:
        if 1e-30 < abs(value) < 1e30:
            return graph.node("mul", dtype, a, graph.constant(1 / value, dtype))
    return None


def _undoes(op: str) -> Callable[..., int | None]:
    return lambda graph, dtype, a: graph.args[a][0] if graph.ops[a] == op else None


def _logical(neutral: bool) -> Callable[..., int | None]:
    """`and`, whose neutral operand is True, or `or`."""

    def rule(graph: Any, dtype: np.dtype, a: int, b: int) -> int | None:
        for known, other in ((a, b), (b, a)):
            if dtype == BOOL and known in graph.values:
                return other if graph.values[known] == neutral else known
        return _same(graph, dtype, a, b)

    return rule


def _same(graph: Any, dtype: np.dtype, a: int, b: int) -> int | None:
    return a if a == b else None


def _less(graph: Any, dtype: np.dtype, a: int, b: int) -> int | None:
    never = a == b or graph.values.get(a) == np.inf or graph.values.get(b) == -np.inf
    return graph.constant(False, BOOL) if never else None


def _selection(op: str) -> Callable[..., int | None]:
    def rule(graph: Any, dtype: np.dtype, test: int, a: int, b: int) -> int | None:
        if test in graph.values:
            return a if graph.values[test] else b
        if a == b:
            return a
        if graph.ops[test] == "not":
            return graph.node(op, dtype, graph.args[test][0], b, a)
        if dtype == BOOL and a in graph.values and b in graph.values:
            return test if graph.values[a] else graph.node("not", BOOL, test)
        if op == "branch" and not graph.differentiable:
            return None  # a chain of branches can update one value in place
        # Inside one side of a test, the same test is already decided.
        if graph.ops[a] == op and graph.args[a][0] == test:
            return graph.node(op, dtype, test, graph.args[a][1], b)
        if graph.ops[b] == op and graph.args[b][0] == test:
            return graph.node(op, dtype, test, a, graph.args[b][2])
        return None

    return rule


def _convert(graph: Any, dtype: np.dtype, a: int) -> int | None:
    source = graph.types[a]
    if source == dtype:
        return a
    if a in graph.values:
        # NumPy and XLA differ on floats that no integer can hold.
        plain = source.kind != "f" or dtype.kind in "fb" or 0 <= graph.values[a] < 128
        return graph.constant(graph.values[a].astype(dtype), dtype) if plain else None
    if graph.ops[a] == "convert" and graph.types[graph.args[a][0]] == BOOL:
        return graph.node("convert", dtype, graph.args[a][0])
    return None


def _bitcast(graph: Any, dtype: np.dtype, a: int) -> int | None:
    if a in graph.values:
        return graph.constant(graph.values[a].view(dtype), dtype)
    return a if graph.types[a] == dtype else None


def _dot(graph: Any, dtype: np.dtype, *factors: int) -> int | None:
    """The sum of factors[0] * factors[1], factors[2] * factors[3], and so on."""
    values = graph.values
    # Most products of a dense model have no constant, so they leave before the slow loop below.
    if len(factors) > 2 and values.keys().isdisjoint(factors):
        return None
    kept: list[int] = []
    total = dtype.type(0)
    for a, b in zip(factors[::2], factors[1::2], strict=True):
        if a in values and b in values:
            total += values[a] * values[b] if values[a] and values[b] else 0
        elif values.get(a) != 0 and values.get(b) != 0:
            kept += (b, a) if b in values else (a, b)  # so that A x and x' A' are one node
    if total != 0:
        kept += graph.constant(total, dtype), graph.constant(1, dtype)
    if len(kept) <= 2:
        return graph.node("mul", dtype, *kept) if kept else graph.constant(0, dtype)
    # Making the same node again would call this rule without end.
    return None if tuple(kept) == factors else graph.node("dot", dtype, *kept)


def _stop(graph: Any, dtype: np.dtype, a: int, *_: int) -> int | None:
    """`stop` and `gate` are the identity but for their derivative, which a constant lacks."""
    idle = not graph.differentiable or dtype.kind != "f"
    return a if idle or a in graph.values or graph.ops[a] == "stop" else None


def _linked(graph: Any, dtype: np.dtype, value: int, slope: int) -> int | None:
    """`linked` has the value of its first operand and the derivative of its second."""
    if graph.differentiable and slope not in graph.values:
        return None
    return graph.node("stop", dtype, value)


RULES: dict[str, Callable[..., int | None]] = {
    "add": _add,
    "and": _logical(True),
    "bitcast": _bitcast,
    "branch": _selection("branch"),
    "convert": _convert,
    "div": _div,
    "dot": _dot,
    "gate": _stop,
    "linked": _linked,
    "lt": _less,
    "max": _same,
    "min": _same,
    "mul": _mul,
    "neg": _undoes("neg"),
    "not": _undoes("not"),
    "or": _logical(False),
    "select": _selection("select"),
    "stop": _stop,
    "sub": _sub,
}
