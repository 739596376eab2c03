"""What the compiler takes: the steps of a loop as jaxprs, and what is known of its operands."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import ArrayLike, PyTree

from jaxtmm.compiler.graph import Unsupported
from jaxtmm.runtime.pytrees import Pattern


def equations(eqns: Sequence[JaxprEqn], repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Yield the equations and those nested in them, each with the number of times that it runs."""
    for eqn in eqns:
        yield eqn, repeats
        if not eqn.primitive.name.startswith("scatter"):
            for inner in jaxprs_in_params(eqn.params):
                yield from equations(inner.eqns, repeats * eqn.params.get("length", 1))


def apply(eqn: JaxprEqn, *values: ArrayLike) -> list[Any]:
    """Evaluate one equation with JAX."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


# JAX refers weakly to a callable that is a parameter of a primitive, so this cannot be a tuple.
@dataclasses.dataclass(frozen=True)
class Body:
    """A function of flat arrays, whose first `num_constants` arguments stay the same throughout."""

    jaxpr: Any
    num_constants: int

    def __call__(self, *arguments: ArrayLike) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *arguments)


class Staged(NamedTuple):
    """A traced function: its body, the arrays that it closed over, and its results' shapes."""

    body: Body
    constants: list
    results: Any


def part_of(jaxpr: Jaxpr, invars: Sequence, eqns: Sequence[JaxprEqn], outvars: Sequence) -> Any:
    """Make a jaxpr of some equations of another, without those that no result needs."""
    part = jaxpr.replace(constvars=[], invars=list(invars), eqns=list(eqns), outvars=list(outvars))
    return dce_jaxpr(part, [True] * len(outvars), instantiate=True)[0]


def trace(function: Callable[..., Any], *arguments: PyTree) -> Staged:
    """Trace a function of pytrees. All that it closes over becomes a constant of its body."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = closed.jaxpr
    constants = list(closed.consts)
    whole = part_of(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
    wanted = [False] * len(constants) + [True] * len(jaxpr.invars)
    whole, used = dce_jaxpr(whole, [True] * len(whole.outvars), wanted)
    constants = list(compress(constants, used))
    return Staged(Body(whole, len(constants)), constants, results)


class Operands(NamedTuple):
    """A loop's operands by role: the constants of each body, the first carry and the rows."""

    forward: list
    turn: list
    backward: list
    carry: list
    rows: list


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """A scan over rows, which may be followed by a second scan from the last row to the first.

    Its results are the last carry and the stacked outputs of the first scan, then those of the
    second. If `moving` is given, they are instead the last entry of the last carry, which is a
    scalar, and its gradient with respect to each of those operands.

    Attributes:
        forward: (constants, carry, row) -> (carry, outputs).
        num_carries: the number of arrays in its carry.
        length: the number of rows.
        patterns: for each operand, the entries that are known when compiling, or None.
        turn: (constants, the last carry) -> the first backward carry.
        backward: (constants, backward carry, the carry that entered the row, row) ->
            (backward carry, outputs).
        moving: the positions of the operands to differentiate with respect to.
        dropped: the positions of the results that nothing reads, which are left out.
    """

    forward: Body
    num_carries: int
    length: int
    patterns: tuple[Pattern | None, ...]
    turn: Body | None = None
    backward: Body | None = None
    moving: tuple[int, ...] | None = None
    dropped: frozenset[int] = frozenset()

    @property
    def bodies(self) -> list[Body]:
        """Those of the three bodies that it has."""
        return [body for body in (self.forward, self.turn, self.backward) if body is not None]

    @property
    def work(self) -> str:
        """What it computes, in words for a user."""
        if self.moving is not None:
            return "value and gradient"
        return "forward" if self.backward is None else "forward and back"

    @property
    def num_back_carries(self) -> int:
        """The number of arrays in the backward carry."""
        return 0 if self.turn is None else len(self.turn.jaxpr.outvars)

    def with_certain_patterns(self) -> "Loop":
        """Return the loop without the entries that are only expected, and not certain."""
        certain = (p if p is not None and p.certain else None for p in self.patterns)
        return dataclasses.replace(self, patterns=tuple(certain))

    def split(self, operands: Sequence[Any]) -> Operands:
        """Sort a list with an entry for each operand by role."""
        counts = [b.num_constants if b else 0 for b in (self.forward, self.turn, self.backward)]
        rest = iter(operands)
        groups = [[next(rest) for _ in range(count)] for count in (*counts, self.num_carries)]
        return Operands._make([*groups, list(rest)])

    def operand_types(self) -> list[tuple[Any, bool]]:
        """List each operand's type at one step, and whether it has an entry for every step."""
        constants = [v for body in self.bodies for v in body.jaxpr.invars[: body.num_constants]]
        rest = self.forward.jaxpr.invars[self.forward.num_constants :]
        first_row = len(constants) + self.num_carries
        return [(v.aval, i >= first_row) for i, v in enumerate([*constants, *rest])]

    def kept(self, results: Iterable[Any]) -> list[Any]:
        """Take a list with an entry for each result, and remove those of the dropped results."""
        return [result for i, result in enumerate(results) if i not in self.dropped]

    def result_types(self) -> list[tuple[Any, bool]]:
        """List each result's type at one step, and whether it has a time axis, dropped or not."""
        if self.moving is not None:
            total = self.forward.jaxpr.outvars[self.num_carries - 1]
            operands = self.operand_types()
            return [(total.aval, False), *(operands[i] for i in self.moving)]
        scans = (self.forward, self.num_carries), (self.backward, self.num_back_carries)
        return [
            (v.aval, i >= count)
            for body, count in scans
            if body is not None
            for i, v in enumerate(body.jaxpr.outvars)
        ]


# --------------------------------------------------------------------------------------------------
# The batch axes of a call to a loop.


class Batch(NamedTuple):
    """The batch axes of a call, outermost first.

    Attributes:
        sizes: the size of each axis.
        operands: for each operand, whether it has each axis. Those that it has come first.
        results: the same for each result.
    """

    sizes: tuple[int, ...]
    operands: tuple[tuple[bool, ...], ...]
    results: tuple[tuple[bool, ...], ...]

    @property
    def size(self) -> int:
        """The number of series."""
        return math.prod(self.sizes)

    def require_countable(self, steps: int) -> None:
        """Raise `Unsupported` unless a kernel can count the series and the steps in 32 bits."""
        if not 0 < min(self.size, steps) <= max(self.size, steps) < 2**31:
            raise Unsupported("the batch or the series is empty, or has 2^31 entries or more")

    def shape(self, has: tuple[bool, ...]) -> tuple[int, ...]:
        """Return the batch axes of one array."""
        return tuple(size for size, there in zip(self.sizes, has, strict=True) if there)

    def result_shapes(self, loop: Loop) -> list[tuple[tuple[int, ...], Any]]:
        """List the shape and the type of each of a loop's results."""
        return [
            ((*self.shape(has), *([loop.length] if by_step else []), *kind.shape), kind.dtype)
            for (kind, by_step), has in zip(
                loop.kept(loop.result_types()), self.results, strict=True
            )
        ]

    def strides(self, has: tuple[bool, ...]) -> list[int]:
        """Count the series between an array's neighbours along each axis, innermost first."""
        shape = [size if there else 1 for size, there in zip(self.sizes, has, strict=True)]
        return [math.prod(shape[i + 1 :]) * there for i, there in enumerate(has)][::-1]
