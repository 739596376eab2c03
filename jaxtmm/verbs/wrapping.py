"""The last stage of a verb: warning of failures, and wrapping what a pass gave as a result."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxtmm.engine.batch import is_shared
from jaxtmm.engine.series import State
from jaxtmm.methods.records import Fields
from jaxtmm.models.names import NO_NAMES
from jaxtmm.numerics.placement import is_readable, is_traced, to_device
from jaxtmm.verbs.components import Ingredients
from jaxtmm.verbs.digits import first_blurred
from jaxtmm.verbs.doubts import warn_of_long_doubts
from jaxtmm.verbs.failures import warn_of_failures
from jaxtmm.verbs.matching import Request
from jaxtmm.verbs.results import Result
from jaxtmm.verbs.user_code import as_given

Wrapped = TypeVar("Wrapped", bound=Result)


class Deferred(Mapping):
    """Fields that become JAX arrays when they are first read.

    Making one takes longer than a small filter does, and most are never read.
    """

    def __init__(self, names: Collection[str], load: Callable[[str], Any]) -> None:
        self._names, self._load, self._loaded = names, load, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def next_state(state: State, request: Request) -> State:
    """A state as the user gets it: with its method, and the labels of the request."""
    names, labels = request.names, request.labels
    if labels.dated and names.ends is None and not is_traced(request.series.length):
        names = names._replace(ends=labels.times.ends())  # type: ignore[union-attr]
    state = state._made_by(as_given(request.method))
    return (
        state if names is NO_NAMES else state._named(names._replace(form=names.form or labels.form))
    )


def as_result(
    kind: type[Wrapped],
    values: Fields,
    request: Request,
    *,
    ahead: bool = False,
    whole: Callable[[State], State] | None = None,
    forward_failure: ArrayLike = 0,
) -> Wrapped:
    """Wrap a pass's fields, warning of any failure.

    Args:
        kind: the class of the result.
        values: the fields.
        request: what they answer.
        ahead: whether they concern the steps after y.
        whole: gives the state of every series, if the request has only some.
        forward_failure: the first failure of the forward pass, if no state is there to show it.
    """
    method, _, series, layout, labels = request[:5]
    forward = values["state"].first_failure if "state" in values else forward_failure
    if "ok" in values and is_readable(values["ok"]):
        warn_of_failures(request, ~np.asarray(values["ok"]), values["first_failure"], forward)
    warn_of_long_doubts(request, values.get("weight"))
    # Traced data that is too coarse in float32 cannot be warned of, so its series fails.
    if (
        "ok" in values
        and (row := first_blurred(request.model, series, layout.per_series)) is not None
    ):
        first = jnp.where(values["ok"], row, values["first_failure"])
        values |= {"ok": values["ok"] & (row < 0), "first_failure": first}
    taken = values["state"].num_steps if "state" in values else None
    if "state" in values:
        values["state"] = next_state(
            values["state"] if whole is None else whole(values["state"]), request
        )
    # A covariance that the whole batch shares has come back once, without a series axis.
    shared = {}
    if layout.size is not None and not is_traced(values):
        shared = {
            n: layout.size
            for n, v in values.items()
            if is_shared(n, method, layout, series) and v.ndim == 3
        }
    lengths = series.length if isinstance(series.length, np.ndarray) else None
    steps = series.y.shape[-2] if "y" in series.rows else 0
    ingredients = Ingredients.of(request.model, series, layout, taken) if kind.splits else None
    fields: Mapping[str, Any] = values
    if any(isinstance(value, np.ndarray) for value in values.values()):
        fields = Deferred(values, lambda name: to_device(values[name]))
    return kind(
        fields, shared, labels._replace(lengths=lengths, steps=steps, ahead=ahead), ingredients
    )
