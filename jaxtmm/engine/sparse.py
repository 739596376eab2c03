"""Products with a large sparse matrix, in a plain scan.

A kernel leaves out known zeros one by one, so its size grows with the square of the states. A step
that is too large for that stays on whole arrays, and each of its products with a sparse constant is
rewritten here. The entries of a season or an autoregression lie on a few lines: diagonals, rows and
columns. Each line costs one pass over the other factor, and compiles alike at any size.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Bool, Float

from jaxtmm.compiler.loop import Body, Loop
from jaxtmm.runtime.jaxprs import as_call
from jaxtmm.runtime.pytrees import Pattern

# For each matrix that is known to have zeros, the entries that may be something else.
Support = Bool[np.ndarray, "m n"]

# A dense product is faster unless the matrix has this many rows for each of its lines.
_ROWS_FOR_A_LINE = 12
_MOST_LINES = 16
# These operations keep a zero in its place.
_KEEP_ZEROS = "abs", "convert_element_type", "neg", "square", "stop_gradient"
# The parameter that holds the code of each kind of call. A call with its own derivative is left.
_CALLS = {"checkpoint": "jaxpr", "cond": "branches", "jit": "jaxpr", "remat2": "jaxpr"}


class Line(NamedTuple):
    """A "row", "column" or "diagonal" of a matrix, and the entries along it that it accounts for.

    The `place` of a diagonal is the column of its entries less their row.
    """

    kind: str
    place: int
    taken: Bool[np.ndarray, " length"]


def lines_of(support: Support) -> list[Line] | None:
    """Cover the entries of a matrix with lines, the fullest first. Give None if that takes many."""
    rows, columns = np.nonzero(support)
    height = len(support)
    lines: list[Line] = []
    while len(rows):
        if len(lines) == min(min(support.shape) // _ROWS_FOR_A_LINE, _MOST_LINES):
            return None
        places = {"diagonal": columns - rows + height, "row": rows, "column": columns}
        kind = max(places, key=lambda name: np.bincount(places[name]).max())
        place = int(np.bincount(places[kind]).argmax())
        on = places[kind] == place
        taken = np.zeros(support.shape[kind == "row"], bool)
        taken[(columns if kind == "row" else rows)[on]] = True
        lines.append(Line(kind, place - height * (kind == "diagonal"), taken))
        rows, columns = rows[~on], columns[~on]
    return lines


def multiply(lines: list[Line], axis: int, matrix: Float[Array, "m n"], x: Array) -> Array:
    """Multiply a matrix into one axis of x, reading it along its lines alone."""
    m, n = matrix.shape
    shape = (*x.shape[:axis], m, *x.shape[axis + 1 :])

    def along(vector: Array | np.ndarray) -> Array:
        return lax.broadcast_in_dim(vector, shape, (axis,))

    def across(rest: Array) -> Array:
        return jnp.broadcast_to(jnp.expand_dims(rest, axis), shape)

    total = jnp.zeros(shape, x.dtype)
    for kind, place, taken in lines:
        if kind == "row":
            row = jnp.where(taken, matrix[place], 0)
            summed = jnp.tensordot(row, x, (0, axis), precision=lax.Precision.HIGHEST)
            total += jnp.where(along(np.arange(m) == place), across(summed), 0)
        elif kind == "column":
            column = jnp.where(taken, matrix[:, place], 0)
            total += along(column) * across(lax.index_in_dim(x, place, axis, False))
        else:
            entries = matrix[np.arange(m), np.clip(np.arange(m) + place, 0, n - 1)]
            padding = [(0, 0, 0)] * x.ndim
            padding[axis] = -place, m - n + place, 0
            shifted = lax.pad(x, np.zeros((), x.dtype), padding)
            total += along(jnp.where(taken, entries, 0)) * shifted
    return total


def _product(lines: list[Line], side: int, summed: tuple, *factors: Array) -> Array:
    """Compute a `dot_general` whose factor on one side, 0 or 1, lies on these lines."""
    (own,), (axis,) = summed[side], summed[1 - side]
    matrix, x = factors[side], factors[1 - side]
    return jnp.moveaxis(multiply(lines, axis, matrix if own else matrix.T, x), axis, -side)


def _sparse_product(eqn: JaxprEqn, supports: Sequence[Support | None]) -> JaxprEqn:
    """Rewrite a product of matrices, if one of its factors is sparse."""
    summed, batch = eqn.params["dimension_numbers"]
    types: list[Any] = [v.aval for v in eqn.invars]
    if any(batch) or len(summed[0]) != 1 or types[0].dtype != types[1].dtype:
        return eqn
    for side, support in enumerate(supports):
        lines = None if support is None else lines_of(support if summed[side][0] else support.T)
        if lines is not None:
            return as_call(eqn, functools.partial(_product, lines, side, summed))
    return eqn


def _rewritten(jaxpr: Any, supports: Sequence[Support | None]) -> Any:
    """Rewrite the products of a jaxpr, closed or not, given the support of each argument."""
    if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:
        return jaxpr.replace(jaxpr=_rewritten(jaxpr.jaxpr, supports))
    known = dict(zip(jaxpr.invars, supports, strict=True))
    eqns = []
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        given = [None if isinstance(v, Literal) else known.get(v) for v in eqn.invars]
        found = [support for support in given if support is not None]
        if not found:
            pass
        elif name == "dot_general":
            eqn = _sparse_product(eqn, given)
        elif name in _CALLS:
            inner = eqn.params[_CALLS[name]]
            if name == "cond":
                inner = tuple(_rewritten(side, given[1:]) for side in inner)
            else:
                inner = _rewritten(inner, given)
            eqn = eqn.replace(params=eqn.params | {_CALLS[name]: inner})
        elif name == "transpose":
            known[eqn.outvars[0]] = found[0].transpose(eqn.params["permutation"])
        elif name in _KEEP_ZEROS or name == "mul" or name == "integer_pow" and eqn.params["y"] > 0:
            known[eqn.outvars[0]] = functools.reduce(np.logical_and, found)
        eqns.append(eqn)
    return jaxpr.replace(eqns=eqns)


def with_sparse_products(loop: Loop) -> Loop:
    """Rewrite a loop's products with its large sparse constants. Its patterns must hold."""

    def support(pattern: Pattern | None) -> Support | None:
        if pattern is None or pattern.values.ndim != 2:
            return None
        return pattern.values != 0 if min(pattern.values.shape) >= _ROWS_FOR_A_LINE else None

    def rewritten(body: Body | None, patterns: list) -> Any:
        supports = list(map(support, patterns))
        if body is None or all(own is None for own in supports):
            return body
        supports += [None] * (len(body.jaxpr.invars) - len(supports))
        return Body(_rewritten(body.jaxpr, supports), body.num_constants)

    given = loop.split(loop.patterns)
    return dataclasses.replace(
        loop,
        forward=rewritten(loop.forward, given.forward),
        backward=rewritten(loop.backward, given.backward),
    )
