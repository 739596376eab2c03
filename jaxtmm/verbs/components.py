"""Each part's share of y, from the law of a ready-made model's state."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series, Timeline
from jaxtmm.labels.frames import in_library
from jaxtmm.labels.tables import require_pandas
from jaxtmm.methods.base import Datum
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import LinearModel
from jaxtmm.models.recipe import Parts, parts_of, spans
from jaxtmm.numerics.linalg import matvec, sandwich
from jaxtmm.runtime.devices import to_host
from jaxtmm.runtime.numpy_eval import numpy_or_jit
from jaxtmm.runtime.tracing import copy_numpy_arrays, is_traced, namespace
from jaxtmm.runtime.types import Numeric

# What y gains from outside the state, and its name unless some part claims it.
_OUTSIDE = {"observation_offset": "constant", "observation_input": "regression"}


class ComponentInputs(NamedTuple):
    """What a result must remember to split itself: the model, and the data without y.

    `taken` is the number of steps up to each series' last row; a forecast has none.
    """

    model: LinearModel
    series: Series
    layout: Layout
    taken: Any

    @classmethod
    def of(
        cls, model: Model, series: Series, layout: Layout, taken: Numeric | None
    ) -> "ComponentInputs | None":
        """Keep what is needed, or return None if the model has no parts."""
        if not parts_of(model):
            return None
        inputs = {name: rows for name, rows in series.rows.items() if name == "input"}
        plain = dataclasses.replace(layout, maybe_complete=False, sharding=None)
        return cls(*copy_numpy_arrays((model._linear, Series(inputs, series.length))), plain, taken)


@jax.tree_util.register_pytree_node_class
class Components(dict):
    """A result for each part, by name. Its `mean` and `cov` are those of the part's share of y."""

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, results: tuple) -> "Components":
        return cls(zip(names, results, strict=True))

    def to_frame(
        self, level: float | Sequence[float] | None = None, *, library: str | None = None
    ) -> Any:
        """Make one table of all the parts side by side, with columns such as "trend_mean"."""
        tables = [
            part.to_frame(level, library="pandas").add_prefix(f"{name}_")
            for name, part in self.items()
        ]
        form = next(iter(self.values()))._labels.form
        return in_library(require_pandas("to_frame").concat(tables, axis=1), form, library)


def _observed_moments(H: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Compute the moments of H x. An infinite variance counts only where H reads it."""
    infinite = jnp.isinf(cov)
    reads = (H != 0).astype(H.dtype)
    spread = sandwich(H, jnp.where(infinite, 0, cov))
    return matvec(H, mean), jnp.where(
        sandwich(reads, infinite.astype(H.dtype)) > 0, jnp.inf, spread
    )


@numpy_or_jit
def _shares(
    component_inputs: ComponentInputs, parts: Parts, moments: dict, start: Numeric | None
) -> tuple[dict, dict]:
    """Compute each part's share of y: that of its states, its offset and its inputs."""

    def at_step(model: LinearModel, datum: Datum, moments: dict) -> tuple[dict, dict]:
        H = model.system(datum.input).H
        states = {}
        if model.regressors and datum.input is not None:
            # An input that is missing leaves only its own coefficient's share unknown.
            fixed, loaded = (model.system(u).H for u in (None, jnp.ones_like(datum.input)))
            H = jnp.where(fixed == loaded, fixed, H)
        for part, span in spans(parts):
            prefix, first = ("auxiliary_", span.start) if span.start >= model.state_dim else ("", 0)
            own = slice(span.start - first, span.stop - first)
            if part.size:
                law = moments[prefix + "mean"][own], moments[prefix + "cov"][own, own]
                states[part.name] = _observed_moments(H[:, span], *law)
        outside = {"observation_offset": model.system(None).h}
        if datum.input is not None:
            outside["observation_input"] = matvec(
                model._input_matrices(model.input_dim)[1], datum.input
            )
        # The padding of a ragged batch stays NaN.
        return states, {name: value + 0 * moments["pad"] for name, value in outside.items()}

    def one(
        _: None, model: LinearModel, series: Series, moments: dict, start: Array
    ) -> tuple[dict, dict]:
        series = series.with_rows(y=moments["pad"][:, None])
        return Timeline(model, series, start).over_time(at_step, moments)

    return over_batch(
        one,
        component_inputs.layout,
        None,
        component_inputs.model,
        component_inputs.series,
        moments,
        start,
    )


def split(result: Any, component_inputs: ComponentInputs | None, ahead: bool) -> dict[str, dict]:
    """Compute the fields of each of `Result.components`. `ahead` says that it is a forecast."""
    if component_inputs is None:
        raise ValueError(
            "components: expected the result of filter, smooth or forecast on a linear model from "
            "the catalog. A result that has left jit or vmap has lost it: call components inside."
        )
    parts = parts_of(component_inputs.model)
    labels = result._labels
    names = [
        p + n
        for p in ("", "auxiliary_")[: 1 + bool(component_inputs.model.auxiliary_dim)]
        for n in ("mean", "cov")
    ]
    if missing := [name for name in names if name not in result.fields]:
        raise ValueError(f"components: expected a result that kept {missing}")
    moments = {name: getattr(result, name) for name in names}
    moments, lengths, taken = to_host(
        (moments, component_inputs.series.length, 0 if ahead else component_inputs.taken)
    )
    xp = namespace(*moments.values(), lengths)
    mean = moments["mean"]
    lengths = xp.full(mean.shape[:-2], labels.steps) if lengths is None else lengths
    live = xp.indices(mean.shape[:-1])[-1] < lengths[..., None]
    # Adding this to a share that comes from outside the state gives it NaN in the padding too.
    moments["pad"] = xp.where(live | ahead, 0, xp.nan).astype(mean.dtype)
    component_inputs = component_inputs._replace(
        series=Series(component_inputs.series.rows), taken=None
    )
    # `PerStep` entries are read from the step of the result's first row, which for a forecast or a
    # resumed filter is not step 0.
    found, outside = _shares(
        component_inputs, parts, moments, lengths if ahead else taken - lengths
    )
    for field, value in outside.items():
        owners = [part.name for part in parts if field in part.stencil()]
        # An offset that no part claims is shown only if it is not zero, so that the shares add up.
        if owners or not is_traced(value) and np.nan_to_num(value).any():
            name = (*owners, _OUTSIDE[field])[0]
            mean, cov = found.get(
                name, (0, 0 * namespace(value).stack([value] * value.shape[-1], -1))
            )
            found[name] = mean + value, cov
    order = dict.fromkeys([*(part.name for part in parts if part.name in found), *found])
    fields = (dict(zip(("mean", "cov"), found[name], strict=True), ok=result.ok) for name in order)
    return dict(zip(order, fields, strict=True))
