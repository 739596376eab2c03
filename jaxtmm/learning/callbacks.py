"""The `build`, the functions and the `penalty` of a fit, traced once when the fit begins.

As a rule each becomes a `TracedFunction` of the template's arrays, and the template is left with no
code of the user's. A subclass, or a mesh, makes that impossible; the problem then has a `CodeKey`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from operator import call
from typing import Any

import equinox as eqx
import jax
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxtmm.learning.problem import Problem
from jaxtmm.models.base import Model
from jaxtmm.models.component import Component, cast, first_member, replace_unchecked
from jaxtmm.models.names import NO_NAMES, with_names
from jaxtmm.models.parametric import Parametric
from jaxtmm.runtime.closures import Lifting, TracedFunction
from jaxtmm.runtime.pytrees import split_arrays
from jaxtmm.verbs.match import Request
from jaxtmm.verbs.read import build_model
from jaxtmm.verbs.user_code import CodeKey, Tracing


def _plain(leaves: PyTree) -> Any:
    """Replace each leaf that is no array by 0."""
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else 0, leaves)


def _absent(*_: object) -> None:
    raise AssertionError("the model is to be made by `Problem.build`")


def without_code(template: Component) -> Component:
    """Take the user's code out of a template, or a batch of them. Its leaves do not move."""
    if isinstance(template, Parametric):
        return replace_unchecked(
            template, build=None, params=_plain(jax.tree.leaves(template.params))
        )
    if not isinstance(template, Model):
        return template
    return template._with_functions(
        lambda function, *_: Partial(_absent, *_plain(jax.tree.leaves(function))), None, 0
    )


def with_code(arrays: PyTree, template: Component) -> Any:
    """Put the arrays of a template `without_code` back into the template's own tree structure."""
    structure = jax.tree.structure(eqx.filter(template, eqx.is_array))
    return jax.tree.unflatten(structure, jax.tree.leaves(arrays))


def _fill_blanks(blank: Component, given: PyTree) -> Component:
    """Put the arrays of `given`, in order, into a template that has `...` for each of its own."""
    arrays = iter(split_arrays(given)[0])
    return jax.tree.map(lambda leaf: next(arrays) if leaf is ... else leaf, blank)


def _model(tracing: Tracing, blank: Component, given: PyTree) -> Model:
    model = with_names(cast(build_model(_fill_blanks(blank, given)), tracing.dtype), NO_NAMES)
    return tracing.with_functions_traced(model)


def _penalty(penalty: Callable[[Any], Any], blank: Component, given: PyTree) -> Any:
    return penalty(_fill_blanks(blank, given))


def _arrays_built(template: Component) -> list:
    return split_arrays(build_model(template))[0]


def code_key_of(problem: Problem, request: Request) -> CodeKey | None:
    """Make the key of all the user's code in a problem whose template still has that code."""
    layout = request.layout
    tracing = Tracing.of(request.series)
    one = first_member(problem.template) if layout.per_series else problem.template
    own = tracing.code_key(
        problem.method, request.model, layout.size if layout.per_series else None
    )
    traces = [] if own is None else [*own.traces]
    if isinstance(one, Parametric):
        traces.append(tracing.trace(_arrays_built, one))
    if problem.penalty is not None:
        traces.append(tracing.trace(call, problem.penalty, one))
    return CodeKey(tuple(traces)) if traces else None


def with_traces(problem: Problem, one: Component, request: Request) -> Problem:
    """Trace the user's code in a problem, for a fit to run. `one` is the template of one series."""
    has_code = isinstance(one, Parametric) or _has_functions(one)
    tracing = Tracing.of(request.series)
    model = first_member(request.model) if request.layout.per_series else request.model
    untraced = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if untraced or not tracing.replays or tracing.has_subclass(problem.method, model):
        if (angles := tracing.with_angles(model)._angles) != model._angles:
            raise ValueError(
                "model: y has an angle from arctan2. For this fit, list it as "
                f"angles={list(angles)}."
            )
        key = None if untraced else code_key_of(problem, request)
        return dataclasses.replace(problem, code_key=key)
    if not has_code and problem.penalty is None:
        return problem
    blank = jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, one)
    lifting = Lifting(tracing.dtype, request.series.y.shape[-2])
    arrays = (split_arrays(one)[0],)
    traced: dict[str, Any] = {}
    if has_code:
        traced["template"] = without_code(problem.template)
        traced["build"] = TracedFunction.of(partial(_model, tracing, blank), arrays, lifting)
    if problem.penalty is not None:
        function = partial(_penalty, problem.penalty, blank)
        traced["penalty"] = TracedFunction.of(function, arrays, lifting)
    return dataclasses.replace(problem, **traced)


def _has_functions(model: Component) -> bool:
    found: list = []
    if isinstance(model, Model):
        model._with_functions(lambda function, *_: found.append(function), None, 0)
    return bool(found)
