"""A graph of scalar operations, in which a node is a number and an array is an array of nodes.

Reshaping, slicing and transposing such an array therefore adds nothing to the graph. Equal nodes
are one node, and a node's operands always have smaller numbers than it has.

Most operations bear the name of their `lax` or C counterpart. These are the others:

    input                  a value that comes from outside the step
    select(test, a, b)     a if the test holds, else b
    branch(test, a, b)     the same, but what only one side needs should be skipped if possible
    dot(a, b, c, d, ...)   a b + c d + ...
    stop(x)                x, with no derivative
    gate(x, test)          x as one side of a branch sees it; its derivative flows if the test holds
    linked(x, y)           the value of x with the derivative of y
    increment(x)           zero with the derivative of x, which stands for the tangent of x

A graph may have a population, such as the particles of a filter. One node then stands for a value
of every member, and these operations join the members. See `population.py`.

    member(size)           each member's number, from 0
    table(k)               each member's entry in the k-th of the graph's `tables`
    total_add(x)           the sum over the members; likewise for max, min, and, or
    running_add(x)         the sum up to each member; likewise for max
    gather(x, i)           the x of member i
    pack(a, b, ...)        a for member 0, b for member 1, and so on
    scatter_add(x, i)      for each member, the sum of the x of all those whose i is its number
"""

import copy
import math
import platform
from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from jaxtmm.runtime.keys import is_key, key_type, pack_keys
from jaxtmm.runtime.numpy_eval import ENTRYWISE
from jaxtmm.runtime.types import Numbers, Numeric

# --------------------------------------------------------------------------------------------------
# How a scalar operation simplifies.
#
# A rule takes the graph, the result's type and the operands. It returns a simpler node, or None.
# Rules keep NaN and infinity as they are, so 0 * x stays a product. Like XLA, they take x + 0 as x.
# The one exception is `dot`, a sum of products from which a factor known to be zero removes its
# term.

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)
# A random key is its two words side by side, as they lie in memory.
KEY = np.dtype(np.uint64)
# The operations that give one value for a whole population.
TOTALS = frozenset(f"total_{op}" for op in ("add", "and", "max", "min", "or"))
# Those whose value for one member depends on other members.
EXCHANGES = frozenset(("gather", "pack", "running_add", "running_max", "scatter_add", "table"))

# Operations whose operands may be swapped. Putting them in one order lets equal nodes merge.
COMMUTATIVE = frozenset("add and eq max min mul ne or xor".split())
# How to evaluate an operation whose operands are all constants.
_FOLDED = "abs add and ceil div eq exp floor le log lt max min mul ne neg not or rem sqrt sub xor"
FOLDS = {op: ENTRYWISE[op] for op in _FOLDED.split()} | {"shift_left": np.left_shift}


def _add(graph: "Graph", dtype: np.dtype, a: int, b: int) -> int | None:
    return b if graph.values.get(a) == 0 else a if graph.values.get(b) == 0 else None


def _sub(graph: "Graph", dtype: np.dtype, a: int, b: int) -> int | None:
    """Simplify a difference.

    A correction that is mostly zero joins its test, so that a skipped one costs nothing.
    """
    if graph.ops[b] in ("branch", "select") and not graph.differentiable:
        test, correction, otherwise = graph.args[b]
        if graph.values.get(otherwise) == 0:
            return graph.node(graph.ops[b], dtype, test, graph.node("sub", dtype, a, correction), a)
    return a if graph.values.get(b) == 0 else None


def _mul(graph: "Graph", dtype: np.dtype, a: int, b: int) -> int | None:
    for factor, other in ((a, b), (b, a)):
        if (value := graph.values.get(factor)) is not None:
            if value == 1:
                return other
            if value == -1:
                return graph.node("neg", dtype, other)
    if a == b and graph.ops[a] == "neg":
        return graph.node("mul", dtype, *graph.args[a] * 2)
    return None


def _div(graph: "Graph", dtype: np.dtype, a: int, b: int) -> int | None:
    """Simplify a division. Only a power of two has an exact reciprocal."""
    value = graph.values.get(b)
    if dtype.kind == "f" and value is not None and abs(math.frexp(value)[0]) == 0.5:
        if 1e-30 < abs(value) < 1e30:
            return graph.node("mul", dtype, a, graph.constant(1 / value, dtype))
    return None


def _undoes(op: str) -> Callable[..., int | None]:
    return lambda graph, dtype, a: graph.args[a][0] if graph.ops[a] == op else None


def _logical(neutral: bool) -> Callable[..., int | None]:
    """Make the rule for `and`, whose neutral operand is True, or for `or`."""

    def rule(graph: "Graph", dtype: np.dtype, a: int, b: int) -> int | None:
        for known, other in ((a, b), (b, a)):
            if dtype == BOOL and known in graph.values:
                return other if graph.values[known] == neutral else known
        return _same(graph, dtype, a, b)

    return rule


def _same(graph: "Graph", dtype: np.dtype, a: int, b: int) -> int | None:
    return a if a == b else None


def _less(graph: "Graph", dtype: np.dtype, a: int, b: int) -> int | None:
    never = a == b or graph.values.get(a) == np.inf or graph.values.get(b) == -np.inf
    return graph.constant(False, BOOL) if never else None


def _inside_branch(graph: "Graph", dtype: np.dtype, test: int, a: int, b: int) -> int | None:
    """Move select(test, a, b) into a, if that is a branch which on one side leaves b as it is."""
    if graph.ops[a] != "branch":
        return None
    inner, true, false = graph.args[a]

    def is_b(side: int) -> bool:
        return b == (graph.args[side][0] if graph.ops[side] == "gate" else side)

    def selected(side: int, taken: int) -> int:
        return graph.node("select", dtype, test, side, graph.node("gate", dtype, b, taken))

    if is_b(true):
        false = selected(false, graph.node("not", BOOL, inner))
        return graph.node("branch", dtype, inner, true, false)
    return graph.node("branch", dtype, inner, selected(true, inner), false) if is_b(false) else None


def _selection(op: str) -> Callable[..., int | None]:
    def rule(graph: "Graph", dtype: np.dtype, test: int, a: int, b: int) -> int | None:
        if test in graph.values:
            return a if graph.values[test] else b
        if a == b:
            return a
        if graph.ops[test] == "not":
            return graph.node(op, dtype, graph.args[test][0], b, a)
        if dtype == BOOL and a in graph.values and b in graph.values:
            return test if graph.values[a] else graph.node("not", BOOL, test)
        if op == "select" and (inside := _inside_branch(graph, dtype, test, a, b)) is not None:
            return inside
        if op == "branch" and not graph.differentiable:
            return None  # a chain of branches can update one value in place
        # Inside one side of a test, the same test is already decided.
        if graph.ops[a] == op and graph.args[a][0] == test:
            return graph.node(op, dtype, test, graph.args[a][1], b)
        if graph.ops[b] == op and graph.args[b][0] == test:
            return graph.node(op, dtype, test, a, graph.args[b][2])
        return None

    return rule


def _convert(graph: "Graph", dtype: np.dtype, a: int) -> int | None:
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


def _bitcast(graph: "Graph", dtype: np.dtype, a: int) -> int | None:
    if a in graph.values:
        return graph.constant(graph.values[a].view(dtype), dtype)
    return a if graph.types[a] == dtype else None


def _dot(graph: "Graph", dtype: np.dtype, *factors: int) -> int | None:
    """Simplify the sum of factors[0] * factors[1], factors[2] * factors[3], and so on."""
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


def _stop(graph: "Graph", dtype: np.dtype, a: int, *_: int) -> int | None:
    """Simplify `stop` or `gate`.

    Each is the identity but for its derivative, which a constant lacks.
    """
    idle = not graph.differentiable or dtype.kind != "f"
    return a if idle or a in graph.values or graph.ops[a] == "stop" else None


def _increment(graph: "Graph", dtype: np.dtype, a: int) -> int | None:
    """Simplify `increment`, which is a plain zero unless its operand can have a derivative."""
    moves = graph.differentiable and a not in graph.values and graph.ops[a] != "stop"
    return None if moves else graph.constant(0, dtype)


def _linked(graph: "Graph", dtype: np.dtype, value: int, slope: int) -> int | None:
    """Simplify `linked`, which has its first operand's value and its second's derivative."""
    if graph.differentiable and slope not in graph.values:
        return None
    return graph.node("stop", dtype, value)


def _if_uniform(graph: "Graph", dtype: np.dtype, a: int, *_: int) -> int | None:
    """Simplify an operation that picks among the members' values, if those are all the same."""
    return None if a in graph.per_member else a


def _gather(graph: "Graph", dtype: np.dtype, a: int, index: int) -> int | None:
    """Simplify the reading of a known member, from a node that was packed."""
    if index in graph.values and (row := graph.unpacked.get(a)) is not None:
        return row[graph.values[index]]
    return _if_uniform(graph, dtype, a)


def _total_add(graph: "Graph", dtype: np.dtype, a: int) -> int | None:
    size = graph.constant(graph.population, dtype)
    return None if a in graph.per_member else graph.node("dot", dtype, a, size)


RULES: dict[str, Callable[..., int | None]] = {
    **dict.fromkeys([*TOTALS, "running_max"], _if_uniform),
    "add": _add,
    "and": _logical(True),
    "bitcast": _bitcast,
    "branch": _selection("branch"),
    "convert": _convert,
    "div": _div,
    "dot": _dot,
    "gate": _stop,
    "gather": _gather,
    "increment": _increment,
    "linked": _linked,
    "lt": _less,
    "max": _same,
    "min": _same,
    "mul": _mul,
    "neg": _undoes("neg"),
    "not": _undoes("not"),
    "or": _logical(False),
    "pack": lambda graph, dtype, *nodes: nodes[0] if len(set(nodes)) == 1 else None,
    "select": _selection("select"),
    "stop": _stop,
    "sub": _sub,
    "total_add": _total_add,
}


# --------------------------------------------------------------------------------------------------
# A graph of scalar operations, in which a node is a number and an array is an array of nodes.

# An integer array whose entries are nodes.
Nodes = np.ndarray

# Building the graph of a larger step takes longer than the kernel would save.
MOST_NODES = 500_000
# The operations that a rule of differentiation may apply to a tangent.
_LINEAR = set("add branch convert div dot gate increment linked mul neg select stop sub".split())
_LINEAR |= {"gather", "pack", "scatter_add", "total_add"}


class Unsupported(Exception):
    """The compiler cannot take a loop. The message says why, in words meant for a user."""


class TooLarge(Unsupported):
    """The step is one that XLA's operations on whole arrays suit better."""


def checked_type(dtype: DTypeLike) -> np.dtype:
    """Return the compiler's type for one of JAX's, or raise `Unsupported` if it has none."""
    if not isinstance(dtype, np.dtype) and dtype == key_type():
        return KEY
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biu" and dtype.char not in "fd":
        raise Unsupported(f"the step computes in {dtype}")
    return dtype


class Graph:
    """The nodes made so far.

    Attributes:
        ops: each node's operation, with `types` and `args`.
        values: the value of each constant.
        population: the number of members, or 0 if it has no population.
        per_member: the nodes that have a value for each member. The others are uniform.
        may_unpack: whether an operation may be expanded member by member; see `packing.py`.
        tables: lists of whole numbers, with one for each member.
        unpacked: for each node that was packed, those that it was packed from.
        has_subnormals: whether the code may meet subnormal numbers. On an x86 CPU it never does.
        order: the number of derivatives that will be taken.
        differentiable: whether that is any. If not, the nodes that only they need are left out.
        rules_to_follow: how many `custom_jvp` rules, one inside another, are still to be expanded.
        linear: the nodes of such rules that depend on an `increment`. Only that dependence has a
            derivative.
        traced_rules: each such call's equation and traced derivative, by the equation's id.
        words: the two words of each random key that was made from them.
        decided: the side that is being expanded, for the index of each `cond` around it.
        outer: outside a loop, a function that is offered each equation with its operands first.
            It returns the results, or None to leave the equation to the usual rules.
    """

    def __init__(self, order: int = 0, on_gpu: bool = False, population: int = 0) -> None:
        self.population = population
        self.per_member: set[int] = set()
        self.may_unpack = False
        self.tables: list[tuple[int, ...]] = []
        self.unpacked: dict[int, list[int]] = {}
        self.has_subnormals = on_gpu or platform.machine().lower() not in ("x86_64", "amd64")
        self.order = self.rules_to_follow = order
        self.differentiable = order > 0
        self.linear: set[int] = set()
        self.traced_rules: dict[int, tuple] = {}
        self.words: dict[int, tuple[int, int]] = {}
        self.decided: dict[int, int] = {}
        self.outer: Callable[[Any, list], list | None] | None = None
        self.ops: list[str] = []
        self.types: list[np.dtype] = []
        self.args: list[tuple[int, ...]] = []
        self.values: dict[int, Any] = {}
        self._made: dict[tuple, int] = {}

    def copy(self) -> "Graph":
        """Make a graph with the same nodes, which can grow apart from this one."""
        other = Graph()
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def _append(self, op: str, dtype: np.dtype, args: tuple[int, ...]) -> int:
        if len(self.ops) >= MOST_NODES:
            raise TooLarge(f"the step has more than {MOST_NODES:,} scalar operations")
        if op == "increment" or self.linear and not self.linear.isdisjoint(args):
            self._mark_linear(op, args)
        if self.population and self._is_per_member(op, args):
            self.per_member.add(len(self.ops))
        self.ops.append(op)
        self.types.append(dtype)
        self.args.append(args)
        return len(self.ops) - 1

    def _is_per_member(self, op: str, args: tuple[int, ...]) -> bool:
        if op == "gather":
            return args[1] in self.per_member
        if op in EXCHANGES or op == "member":
            return True
        return op not in TOTALS and not self.per_member.isdisjoint(args)

    def _mark_linear(self, op: str, args: tuple[int, ...]) -> None:
        if op not in _LINEAR:
            raise Unsupported("a `custom_jvp` rule of the step is not linear in its tangents")
        if op != "linked" or args[0] in self.linear:
            self.linear.add(len(self.ops))

    def input(self, dtype: np.dtype, per_member: bool = False) -> int:
        """Make a new node that equals no other."""
        node = self._append("input", dtype, ())
        if per_member:
            self.per_member.add(node)
        return node

    def input_like(self, node: int) -> int:
        """Make a new input that can hold the value of a node."""
        return self.input(self.types[node], node in self.per_member)

    def member(self) -> int:
        """Make the node of each member's number."""
        return self.node("member", INDEX, self.constant(self.population, INDEX))

    def table(self, entries: Iterable[int]) -> int:
        """Make the node that has one of these whole numbers for each member."""
        if (row := tuple(map(int, entries))) not in self.tables:
            self.tables.append(row)
        return self.node("table", INDEX, self.constant(self.tables.index(row), INDEX))

    def stored_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Give the shape of an array's nodes, in which the population's axis has size 1."""
        axis = population_axis(shape, self.population)
        return shape if axis is None else (*shape[:axis], 1, *shape[axis + 1 :])

    def constant(self, value: Numeric, dtype: np.dtype) -> int:
        """Make the node of a number."""
        value = dtype.type(value)
        key = dtype, value.tobytes()
        if key not in self._made:
            self._made[key] = self._append("constant", dtype, ())
            self.values[self._made[key]] = value
        return self._made[key]

    def node(self, op: str, dtype: np.dtype, *args: int) -> int:
        """Make the node of an operation, after simplifying it."""
        if op in COMMUTATIVE and args[0] > args[1]:
            args = args[::-1]
        key = op, dtype, args
        found = self._made.get(key)
        if found is None:
            if op in FOLDS and args[0] in self.values and args[-1] in self.values:
                with np.errstate(all="ignore"):
                    found = self.constant(FOLDS[op](*(self.values[a] for a in args)), dtype)
            elif op in RULES:
                found = RULES[op](self, dtype, *args)
            found = self._made[key] = self._append(op, dtype, args) if found is None else found
        return found

    def inputs(self, shape: tuple[int, ...], dtype: DTypeLike) -> Nodes:
        """Make an array of new inputs."""
        dtype = checked_type(dtype)
        stored = self.stored_shape(shape)
        nodes = [self.input(dtype, stored != shape) for _ in range(math.prod(stored))]
        return nodes_of(nodes, stored)

    def constants(self, values: Numbers, dtype: np.dtype) -> Nodes:
        """Make the nodes of an array of numbers."""
        dtype = checked_type(dtype)
        array = np.asarray(pack_keys(values) if is_key(values) else values, dtype)
        return nodes_of([self.constant(value, dtype) for value in array.flat], array.shape)

    def map(self, op: str, dtype: np.dtype, *operands: np.ndarray | int) -> Nodes:
        """Apply an operation entry by entry, with broadcasting."""
        arrays = np.broadcast_arrays(*operands)
        entries = zip(*(array.ravel().tolist() for array in arrays), strict=True)
        return nodes_of([self.node(op, dtype, *args) for args in entries], arrays[0].shape)

    def each(self, function: Callable[..., "Scalar"], *operands: Nodes) -> Nodes:
        """Apply a function of scalars entry by entry, with broadcasting."""
        arrays = np.broadcast_arrays(*operands)
        entries = zip(*(array.ravel().tolist() for array in arrays), strict=True)
        results = [function(*(Scalar(self, n) for n in args)).node for args in entries]
        return nodes_of(results, arrays[0].shape)

    def fused(self, node: int, may_absorb: Callable[[int], bool]) -> tuple[str, tuple] | None:
        """Express a sum or difference with a product as one operation on (a, b, c), or give None.

        `fma` is a b + c, `fms` is a b - c and `fnma` is c - a b.
        """
        op = self.ops[node]
        args = self.args[node]
        if op in ("add", "sub") and self.types[node].kind == "f":
            for place in (1, 0):
                if self.ops[args[place]] == "mul" and may_absorb(args[place]):
                    name = "fma" if op == "add" else "fnma" if place else "fms"
                    return name, (*self.args[args[place]], args[1 - place])
        return None

    def reachable(
        self,
        roots: Iterable[int],
        edges: Callable[[int], Iterable[int]] | None = None,
        stop: Container[int] = (),
    ) -> set[int]:
        """Find the roots and all that they depend on, not looking past the nodes in `stop`."""
        edges = edges or self.args.__getitem__
        seen = set(roots)
        frontier = seen.copy()
        while frontier:
            frontier = set().union(*(edges(n) for n in frontier if n not in stop)) - seen
            seen |= frontier
        return seen


def population_axis(shape: tuple[int, ...], population: int) -> int | None:
    """Find the first axis that is as long as the population, if there is one."""
    return shape.index(population) if population and population in shape else None


def nodes_of(entries: Any, shape: tuple[int, ...]) -> Nodes:
    """Turn a flat sequence of nodes into an array."""
    return np.array(entries, np.int64).reshape(shape)


def _binary(op: str, swap: bool = False, test: bool = False) -> Callable[..., "Scalar"]:
    def method(self: "Scalar", other: "Scalar | float") -> "Scalar":
        a, b = (self.like(other), self) if swap else (self, self.like(other))
        return a.apply(op, b, dtype=bool if test else None)

    return method


class Scalar:
    """A node with Python's operators, so that a formula can be written as one."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph = graph
        self.node = node
        self.dtype = graph.types[node]

    def like(self, value: "Scalar | Numeric") -> "Scalar":
        """Make a number a constant of this node's type. A `Scalar` is returned as it is."""
        if isinstance(value, Scalar):
            return value
        return Scalar(self.graph, self.graph.constant(value, self.dtype))

    def apply(self, op: str, *others: "Scalar | float", dtype: DTypeLike | None = None) -> "Scalar":
        """Apply an operation whose first operand is this node."""
        dtype = self.dtype if dtype is None else np.dtype(dtype)
        rest = (self.like(other).node for other in others)
        return Scalar(self.graph, self.graph.node(op, dtype, self.node, *rest))

    def unless(self, test: "Scalar", other: "Scalar | float") -> "Scalar":
        """Choose `other` where the test holds, and this node elsewhere."""
        return test.apply("select", self.like(other), self, dtype=self.dtype)

    def equals(self, other: "Scalar | float") -> "Scalar":
        """Test whether two values are equal."""
        return self.apply("eq", other, dtype=bool)

    def __neg__(self) -> "Scalar":
        return self.apply("neg")

    def __invert__(self) -> "Scalar":
        return self.apply("not")

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swap=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swap=True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shift_left"), _binary("shift_right_logical")
    __lt__, __gt__ = _binary("lt", test=True), _binary("lt", swap=True, test=True)
    __le__, __ge__ = _binary("le", test=True), _binary("le", swap=True, test=True)
