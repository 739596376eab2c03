"""Forward and reverse mode on a scalar graph.

The tangent of a node is the sum, over its operands, of their tangent times a partial derivative.
Its adjoint is the like sum over the nodes that read it. Ties and selections follow JAX, so that
both give the same number at a kink. The nodes made here can be differentiated again.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from functools import partial
from typing import Any

from jaxtmm.compiler.elementary import digamma
from jaxtmm.compiler.graph import BOOL, INDEX, Graph, Scalar, Unsupported


def _share(x: Scalar, other: Scalar, result: Scalar) -> Scalar:
    """Compute the derivative of `max` or `min`: 1 for the winner, and a half each in a tie."""
    return x.like(0).unless(x.equals(result), x.like(1).unless(other.equals(result), 0.5))


def _of_power(z: Scalar, x: Scalar, y: Scalar) -> tuple[Scalar, Scalar]:
    by_base = (y * x.apply("pow", y - 1)).unless(y.equals(0), 0)
    return by_base, z * x.unless(x.equals(0), 1).apply("log")


def _of_fmod(z: Scalar, x: Scalar, y: Scalar) -> tuple[Any, Scalar]:
    return 1, -(x / y).apply("floor").unless(x / y < 0, (x / y).apply("ceil"))


def _bell(x: Scalar) -> Scalar:
    return (-x * x).apply("exp") * (2 / math.sqrt(math.pi))


# The partial derivatives of z = op(x, ...), as a function of z and the operands.
PARTIALS: dict[str, Callable[..., tuple]] = {
    "abs": lambda z, x: (x.like(-1).unless(x >= 0, 1),),
    "acos": lambda z, x: (-1 / (1 - x * x).apply("sqrt"),),
    "acosh": lambda z, x: (1 / (x * x - 1).apply("sqrt"),),
    "add": lambda z, x, y: (1, 1),
    "asin": lambda z, x: (1 / (1 - x * x).apply("sqrt"),),
    "asinh": lambda z, x: (1 / (x * x + 1).apply("sqrt"),),
    "atan": lambda z, x: (1 / (1 + x * x),),
    "atan2": lambda z, x, y: (y / (x * x + y * y), -x / (x * x + y * y)),
    "atanh": lambda z, x: (1 / ((1 + x) * (1 - x)),),
    "cbrt": lambda z, x: (1 / (3 * z * z),),
    "cos": lambda z, x: (-x.apply("sin"),),
    "cosh": lambda z, x: (x.apply("sinh"),),
    "div": lambda z, x, y: (1 / y, -z * (1 / y)),
    "erf": lambda z, x: (_bell(x),),
    "erfc": lambda z, x: (-_bell(x),),
    "exp": lambda z, x: (z,),
    "exp2": lambda z, x: (z * math.log(2),),
    "expm1": lambda z, x: (z + 1,),
    "fmod": _of_fmod,
    "lgamma": lambda z, x: (digamma(x),),
    "log": lambda z, x: (1 / x,),
    "log1p": lambda z, x: (1 / (x + 1),),
    "logistic": lambda z, x: (z * (1 - z),),
    "max": lambda z, x, y: (_share(x, y, z), _share(y, x, z)),
    "min": lambda z, x, y: (_share(x, y, z), _share(y, x, z)),
    "mul": lambda z, x, y: (y, x),
    "neg": lambda z, x: (-1,),
    "pow": _of_power,
    "sin": lambda z, x: (x.apply("cos"),),
    "sinh": lambda z, x: (x.apply("cosh"),),
    "sqrt": lambda z, x: (0.5 / z,),
    "sub": lambda z, x, y: (1, -1),
    "tan": lambda z, x: (1 + z * z,),
    "tanh": lambda z, x: ((1 + z) * (1 - z),),
}
_FLAT = frozenset("bitcast ceil floor roundeven stop".split())
_TRANSPOSED = {"gather": "scatter_add", "scatter_add": "gather"}


def sources(graph: Graph, node: int) -> tuple[int, ...]:
    """List the operands through which a node has a derivative."""
    op = graph.ops[node]
    args = graph.args[node]
    if op in _FLAT or graph.types[node].kind != "f":
        return ()
    args = args[1:] if op in ("branch", "linked", "select") else args[:1] if op == "gate" else args
    if node in graph.linear and op not in ("increment", "linked"):
        return tuple(arg for arg in args if arg in graph.linear)
    return args


def _terms(graph: Graph, node: int, active: Container[int]) -> Iterator[tuple[int, int]]:
    """Yield each active source of an arithmetic node, with the partial derivative in it."""
    op, args = graph.ops[node], graph.args[node]
    among = graph.linear if node in graph.linear else active
    if op == "dot":
        yield from ((a, args[i ^ 1]) for i, a in enumerate(args) if a in active and a in among)
    elif op in PARTIALS:
        result, *operands = (Scalar(graph, n) for n in (node, *args))
        for operand, slope in zip(args, PARTIALS[op](result, *operands), strict=True):
            if operand in active and operand in among:
                yield operand, result.like(slope).node
    else:
        raise Unsupported(f"the compiler has no derivative for `{op}`")


class Tangents:
    """The tangents of some nodes. Calling it gives that of any node, which is zero for the rest.

    Args:
        graph: a differentiable graph.
        active: the nodes that need a tangent.
        given: the tangents of the inputs among them.
    """

    def __init__(self, graph: Graph, active: set[int], given: dict[int, int]) -> None:
        self.graph = graph
        self._found = dict(given)
        for node in sorted(active - given.keys()):
            self._found[node] = self._of(node)

    def __call__(self, node: int) -> int:
        found = self._found.get(node)
        return self.graph.constant(0, self.graph.types[node]) if found is None else found

    def _of(self, node: int) -> int:
        graph = self.graph
        op, dtype, args = graph.ops[node], graph.types[node], graph.args[node]
        if op in ("increment", "linked"):
            return self(args[-1])
        if op in ("gate", "gather", "scatter_add"):
            return graph.node(op, dtype, self(args[0]), args[1])
        if op in ("branch", "select"):
            return graph.node(op, dtype, args[0], self(args[1]), self(args[2]))
        if op in ("add", "convert", "neg", "pack", "sub", "total_add"):
            return graph.node(op, dtype, *map(self, args))
        terms = _terms(graph, node, self._found)
        return graph.node("dot", dtype, *(n for a, slope in terms for n in (self(a), slope)))


class Adjoints:
    """The adjoints of some nodes, gathered term by term.

    Args:
        graph: a differentiable graph.
        active: the nodes that need an adjoint.
    """

    def __init__(self, graph: Graph, active: set[int]) -> None:
        self.graph, self.active = graph, active
        self._terms: defaultdict[int, list[int]] = defaultdict(list)
        # The terms that every member of a population gives to a uniform node.
        self._from_members: defaultdict[int, list[int]] = defaultdict(list)

    def add(self, node: int, adjoint: int, reader: int, factor: int | None = None) -> None:
        """Add a term to a node's adjoint. It is a term for each member if the `reader` has one."""
        if node in self.active:
            one = self.graph.constant(1, self.graph.types[node])
            terms = self._from_members if self._is_spread(node, reader) else self._terms
            terms[node] += adjoint, one if factor is None else factor

    def _is_spread(self, node: int, reader: int) -> bool:
        return reader in self.graph.per_member and node not in self.graph.per_member

    def pending(self) -> list[int]:
        """List the nodes whose adjoint has not been taken."""
        return sorted(self._terms.keys() | self._from_members.keys())

    def take(self, node: int) -> int:
        """Add up a node's terms, and then forget them."""
        graph, dtype = self.graph, self.graph.types[node]
        if terms := self._from_members.pop(node, None):
            self.add(node, graph.node("total_add", dtype, graph.node("dot", dtype, *terms)), node)
        return graph.node("dot", dtype, *self._terms.pop(node, ()))

    def sweep(self, nodes: Iterable[int]) -> None:
        """Pass the adjoints of these nodes on to their operands, from the last node down."""
        for node in sorted(nodes, reverse=True):
            if (node in self._terms or node in self._from_members) and self.graph.args[node]:
                self._pass_on(node, self.take(node))

    def _add_side(self, node: int, side: int, gate: int) -> None:
        """Add what one side of a branch gives, in one term with what the other side gave."""
        graph = self.graph
        dtype = self.graph.types[node]
        terms = self._terms.get(node)
        if terms and graph.values.get(terms[-1]) == 1 and not self._is_spread(node, gate):
            these, those = graph.args[side], graph.args[terms[-2]]
            if graph.ops[side] == graph.ops[terms[-2]] == "branch" and these[0] == those[0]:
                sums = (graph.node("add", dtype, these[i], those[i]) for i in (1, 2))
                terms[-2] = graph.node("branch", dtype, these[0], *sums)
                return
        self.add(node, side, gate)

    def _pass_on(self, node: int, adjoint: int) -> None:
        graph = self.graph
        op = graph.ops[node]
        dtype = graph.types[node]
        args = graph.args[node]
        zero = graph.constant(0, dtype)
        add = partial(self.add, reader=node)
        if op == "select":
            add(args[1], graph.node("select", dtype, args[0], adjoint, zero))
            add(args[2], graph.node("select", dtype, args[0], zero, adjoint))
        elif op == "gate":
            # The side of a branch that is not taken may hold NaN, which must not leak out.
            self._add_side(args[0], graph.node("branch", dtype, args[1], adjoint, zero), node)
        elif op == "branch":
            # Both sides get the whole adjoint, since each ends at its own gates. Going back, the
            # adjoint is itself what enters a side, so a further derivative needs a gate there.
            for side, test in (args[1], args[0]), (args[2], graph.node("not", BOOL, args[0])):
                if side in self.active:
                    again = graph.order > 1
                    add(side, graph.node("gate", dtype, adjoint, test) if again else adjoint)
        elif op in ("increment", "linked"):
            add(args[-1], adjoint)
        elif op == "convert":
            add(args[0], graph.node("convert", graph.types[args[0]], adjoint))
        elif op == "pack":
            for i, source in enumerate(args):
                own = graph.node("gather", dtype, adjoint, graph.constant(i, INDEX))
                self.add(source, own, source)
        elif op == "total_add":
            add(args[0], adjoint)
        elif op == "gather" and node not in graph.per_member:
            chosen = graph.node("eq", BOOL, graph.member(), args[1])
            add(args[0], graph.node("select", dtype, chosen, adjoint, zero))
        elif op in _TRANSPOSED:
            add(args[0], graph.node(_TRANSPOSED[op], dtype, adjoint, args[1]))
        else:
            for source, slope in _terms(graph, node, self.active):
                add(source, adjoint, factor=slope)
