"""What the compiler takes: the steps of a loop as jaxprs, and what is known of its operands."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import ArrayLike, PyTree

from jaxtmm.compiler.graph import Unsupported
from jaxtmm.runtime.pytrees import Pattern
from jaxtmm.runtime.resources import size_of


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


class Derivative(NamedTuple):
    """The derivative of some of a loop's results in some of its operands, both by position.

    Forward mode takes a tangent for each of the operands, and gives one for each of the results.
    Reverse mode takes a cotangent for each of the results, and gives one for each of the operands.
    What it takes are its seeds.
    """

    reverse: bool
    operands: tuple[int, ...]
    results: tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """A scan over rows, which may be followed by a second scan from the last row to the first.

    Its results are the last carry and the stacked outputs of the first scan, then those of the
    second. Each of its `derivatives` in turn adds its seeds to the operands, and what it gives to
    the results.

    Attributes:
        forward: (constants, carry, row) -> (carry, outputs).
        num_carries: the number of arrays in its carry.
        length: the number of rows.
        patterns: for each operand, the entries that are known when compiling, or None.
        turn: (constants, the last carry) -> the first backward carry.
        backward: (constants, backward carry, the carry that entered the row, row) ->
            (backward carry, outputs).
        derivatives: those that are taken, the innermost first.
        dropped: the positions of the results that nothing reads, which are left out.
        population: the length of an axis whose members the steps treat alike, as they do the
            particles of a filter, or 0. A kernel then has a member in each vector lane.
    """

    forward: Body
    num_carries: int
    length: int
    patterns: tuple[Pattern | None, ...]
    turn: Body | None = None
    backward: Body | None = None
    derivatives: tuple[Derivative, ...] = ()
    dropped: frozenset[int] = frozenset()
    population: int = 0

    @property
    def bodies(self) -> list[Body]:
        """Those of the three bodies that it has."""
        return [body for body in (self.forward, self.turn, self.backward) if body is not None]

    @property
    def equations(self) -> list[JaxprEqn]:
        """The equations of all its bodies."""
        return [eqn for body in self.bodies for eqn in body.jaxpr.eqns]

    @property
    def draws(self) -> bool:
        """Whether it draws random numbers."""
        return any(eqn.primitive.name.startswith("random_") for eqn, _ in equations(self.equations))

    @property
    def work(self) -> str:
        """What it computes, in words for a user."""
        passes = "forward" if self.backward is None else "forward and back"
        modes = " over ".join("reverse" if d.reverse else "forward" for d in self.derivatives[::-1])
        return f"{passes}, with a derivative in {modes} mode" if modes else passes

    @property
    def is_reversed(self) -> bool:
        """Whether any of its derivatives is in reverse mode, which stores a history."""
        return any(derivative.reverse for derivative in self.derivatives)

    @property
    def gives_one_number(self) -> bool:
        """Whether its only result is one real number, as a log-likelihood is."""
        (kind, by_step), *others = self.kept(self.result_types())
        return not (others or by_step or kind.shape) and jnp.issubdtype(kind.dtype, jnp.floating)

    @property
    def carry_bytes(self) -> int:
        """The size of the forward carry of one series."""
        return size_of([kind for kind, _ in self.split(self.operand_types()).carry])

    @property
    def num_back_carries(self) -> int:
        """The number of arrays in the backward carry."""
        return 0 if self.turn is None else len(self.turn.jaxpr.outvars)

    def with_certain_patterns(self) -> "Loop":
        """Return the loop without the entries that are only expected, and not certain."""
        certain = (p if p is not None and p.certain else None for p in self.patterns)
        return dataclasses.replace(self, patterns=tuple(certain))

    def split(self, operands: Sequence[Any]) -> Operands:
        """Sort a list with an entry for each operand by role. The seeds are left out."""
        counts = [b.num_constants if b else 0 for b in (self.forward, self.turn, self.backward)]
        rows = len(self.forward.jaxpr.invars) - counts[0] - self.num_carries
        rest = iter(operands)
        return Operands._make(list(islice(rest, n)) for n in (*counts, self.num_carries, rows))

    @functools.cached_property
    def _types(self) -> tuple[list, list, list[range]]:
        """The types of the operands and of the results, and where each derivative's seeds are."""
        constants = [v for body in self.bodies for v in body.jaxpr.invars[: body.num_constants]]
        rest = self.forward.jaxpr.invars[self.forward.num_constants :]
        first_row = len(constants) + self.num_carries
        operands = [(v.aval, i >= first_row) for i, v in enumerate([*constants, *rest])]
        scans = (self.forward, self.num_carries), (self.backward, self.num_back_carries)
        results = [
            (v.aval, i >= count)
            for body, count in scans
            if body is not None
            for i, v in enumerate(body.jaxpr.outvars)
        ]
        places = []
        for reverse, moving, moved in self.derivatives:
            sides = [operands[i] for i in moving], [results[i] for i in moved]
            seeds, given = sides[::-1] if reverse else sides
            places.append(range(len(operands), len(operands) + len(seeds)))
            operands, results = operands + seeds, results + given
        return operands, results, places

    def operand_types(self) -> list[tuple[Any, bool]]:
        """List each operand's type at one step, and whether it has an entry for every step."""
        return self._types[0]

    def result_types(self) -> list[tuple[Any, bool]]:
        """List each result's type at one step, and whether it has a time axis, dropped or not."""
        return self._types[1]

    def seed_places(self) -> list[range]:
        """List, for each derivative, the positions of its seeds among the operands."""
        return self._types[2]

    def kept(self, results: Iterable[Any]) -> list[Any]:
        """Take a list with an entry for each result, and remove those of the dropped results."""
        return [result for i, result in enumerate(results) if i not in self.dropped]

    def kept_places(self) -> list[int]:
        """List the positions of the results that are not dropped."""
        return self.kept(range(len(self.result_types())))

    def with_derivative(
        self, derivative: Derivative, seed: Pattern | None = None, values: bool = False
    ) -> "Loop":
        """Return the loop that gives a derivative of this one, and its `values` too if asked.

        `seed` is what is known of every seed.
        """
        # The derivative with respect to an entry that was folded into the code would be zero.
        patterns = (
            None if i in derivative.operands and p is not None and not p.certain else p
            for i, p in enumerate(self.patterns)
        )
        seeds = derivative.results if derivative.reverse else derivative.operands
        return dataclasses.replace(
            self,
            patterns=(*patterns, *[seed] * len(seeds)),
            derivatives=(*self.derivatives, derivative),
            dropped=self.dropped if values else frozenset(range(len(self.result_types()))),
        )

    def without_last_derivative(self) -> "Loop":
        """Return the loop of which this is a derivative, with the results that this needs of it."""
        *earlier, last = self.derivatives
        count = len(self.result_types()) - len(last.operands if last.reverse else last.results)
        return dataclasses.replace(
            self,
            patterns=self.patterns[: self.seed_places()[-1].start],
            derivatives=tuple(earlier),
            dropped=frozenset(i for i in self.dropped if i < count and i not in last.results),
        )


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
