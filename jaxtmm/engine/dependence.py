"""Which results of a loop depend on some of its operands.

Under `vmap`, a result that depends on no batched operand has no batch axis. That is how a shared
model comes to store its covariances once.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

from jaxtmm.compiler.loop import Loop
from jaxtmm.numerics.jaxprs import called, scan_counts


def _settled(step: Callable[[list[bool]], list[bool]], carry: list[bool]) -> list[bool]:
    """The flags of a scan's carry and outputs, once they have spread through the carry."""
    while True:
        results = step(carry)
        spread = [a or b for a, b in zip(carry, results, strict=False)]
        if spread == carry:
            return carry + results[len(carry) :]
        carry = spread


def _of_equation(eqn: Any, flags: list[bool]) -> list[bool]:
    name = eqn.primitive.name
    if any(flags) and called(eqn) is not None and name != "custom_vjp_call":
        return of_jaxpr(called(eqn), flags)
    if any(flags) and name == "cond" and not flags[0]:
        sides = [of_jaxpr(branch, flags[1:]) for branch in eqn.params["branches"]]
        return [any(result) for result in zip(*sides, strict=True)]
    if any(flags) and name == "scan":
        first, count = scan_counts(eqn)
        fixed, rows = flags[:first], flags[first + count :]
        return _settled(
            lambda carry: of_jaxpr(eqn.params["jaxpr"], fixed + carry + rows),
            flags[first : first + count],
        )
    return [any(flags)] * len(eqn.outvars)


def of_jaxpr(jaxpr: Any, flags: Sequence[bool]) -> list[bool]:
    """For each result, whether it depends on a flagged argument."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    flagged = {v for v, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(v, Literal) and v in flagged for v in atoms]

    for eqn in jaxpr.eqns:
        results = _of_equation(eqn, read(eqn.invars))
        flagged.update(v for v, flag in zip(eqn.outvars, results, strict=True) if flag)
    return read(jaxpr.outvars)


def of_loop(loop: Loop, flags: Sequence[bool]) -> list[bool]:
    """For each result that is not dropped, whether it depends on a flagged operand."""
    if loop.moving is not None:
        return loop.kept([True] * (1 + len(loop.moving)))
    given = loop.split(flags)
    results = _settled(
        lambda carry: of_jaxpr(loop.forward.jaxpr, given.forward + carry + given.rows), given.carry
    )
    if loop.turn is not None and (backward := loop.backward) is not None:
        carry = results[: loop.num_carries]
        results += _settled(
            lambda back: of_jaxpr(backward.jaxpr, given.backward + back + carry + given.rows),
            of_jaxpr(loop.turn.jaxpr, given.turn + carry),
        )
    return loop.kept(results)
