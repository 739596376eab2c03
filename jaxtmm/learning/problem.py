"""What a fit minimises: a model, its free blocks and its data."""

import dataclasses
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtmm.engine import passes
from jaxtmm.engine.batch import Layout, over_batch
from jaxtmm.engine.series import Series
from jaxtmm.learning.parameters import Block
from jaxtmm.methods.base import AbstractMethod, Facts
from jaxtmm.models.arguments import check_returned_shape
from jaxtmm.models.base import Model, time_varying
from jaxtmm.models.component import Component, Field, cast, fields, replace_leaves
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.parametric import Parametric
from jaxtmm.models.recipe import Named, moving_entries
from jaxtmm.models.sparsity import common_entries, matrices, structure_in
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.gaussian import cholesky, is_semidefinite, whiten
from jaxtmm.numerics.linalg import matmul
from jaxtmm.runtime.pytrees import Pattern, Patterns, method_of, record, static
from jaxtmm.runtime.sharding import replicate
from jaxtmm.runtime.tracing import is_readable, namespace
from jaxtmm.verbs.read import build_model, join_states, without_padding
from jaxtmm.verbs.user_code import with_code_key

Values = tuple[Array, ...]
# NumPy summarises this many values sooner than XLA can compile the same work.
_MOST_ON_HOST = 2**22


@record
class Data:
    """The series that one set of parameters is fitted to."""

    series: Series
    layout: Layout = static()

    def seen(self) -> Bool[Array, "... T dy"]:
        """Mark the values that are observed."""
        y, length = self.series.y, self.series.length
        xp = namespace(y, length)
        if length is None:
            return ~xp.isnan(y)
        return ~xp.isnan(y) & (xp.indices(y.shape, sparse=True)[-2] < length[..., None, None])

    def values(self) -> Float[Array, "B T dy"]:
        """Return y as a batch, with NaN in the padding."""
        seen = self.seen()
        y = namespace(seen).where(seen, self.series.y, np.nan)
        return y.reshape(-1, *y.shape[-2:])

    def on_host(self) -> np.ndarray:
        """Return concrete y as a NumPy batch in float64, with NaN in the padding."""
        return without_padding(self.series.y, self.series.length)

    def checksum(self) -> int:
        """Compute a number that changes with the values.

        Its sum over batches ignores their order.
        """
        rows = [np.asarray(a) for a in self.series.rows.values() if is_readable(a)]
        return sum(zlib.crc32(series.tobytes()) for a in rows for series in a)

    def summary(self, burn_in: int = 0) -> "DataSummary":
        """Summarise all the data, or each series if each has its own fit.

        The start of each series uses up `burn_in` values.
        """
        if is_readable(self) and self.series.y.size <= _MOST_ON_HOST:
            unkeyed = Data(dataclasses.replace(self.series, key=None), self.layout)
            return _extent(jax.tree.map(np.asarray, unkeyed), burn_in)
        return jax.jit(_extent, static_argnums=1)(self, burn_in)

    def redrawn(self, key: PRNGKeyArray, batch_size: int | None) -> tuple["Data", float]:
        """Draw a minibatch with fresh keys, and give the factor that makes its total unbiased."""
        series = self.series
        size = self.layout.size
        first, second = jax.random.split(key)
        if series.key is not None:
            series = dataclasses.replace(series, key=jax.random.split(first, series.key.shape))
        if batch_size is None or size is None or batch_size >= size:
            return Data(series, self.layout), 1.0
        chosen = jax.random.choice(second, size, (batch_size,), replace=False)
        axes = self.layout.axes(None, series)[1]
        series = jax.tree.map(
            lambda a, axis: a if axis is None else a[chosen], replicate(series), axes
        )
        return Data(series, dataclasses.replace(self.layout, size=batch_size)), size / batch_size


def _extent(data: Data, burn_in: int) -> "DataSummary":
    seen = data.seen()
    y = data.series.y
    xp = namespace(seen)
    pooled = () if data.layout.per_series else tuple(range(y.ndim - 2))
    axes = *pooled, y.ndim - 2
    counts = xp.maximum(seen.sum(axes, keepdims=True), 1).astype(y.dtype)
    with np.errstate(all="ignore"):
        mean = xp.where(seen, y, 0).sum(axes, keepdims=True) / counts
        variances = (xp.where(seen, y - mean, 0) ** 2).sum(axes, keepdims=True) / counts
    least = xp.where(variances > 0, variances, xp.inf).min((*axes, y.ndim - 1))
    known = (~xp.isnan(data.series.rows.get("state", y[..., :0]))).sum((-2, -1))
    scored = xp.maximum(seen.sum((-2, -1)) + known - burn_in, 0).sum(pooled)
    return DataSummary(
        *(xp.asarray(a).astype(y.dtype) for a in (seen.any(-1).sum(axes), least, scored))
    )


class DataSummary(NamedTuple):
    """The size of the data.

    Attributes:
        steps: the number of steps with an observation.
        variance: the least variance of a channel that varies.
        scored: the number of values that the starts leave to the likelihood.
        frozen: the coordinates that the data cannot identify, and a fit holds; or None.
    """

    steps: Float[Array, ""]
    variance: Float[Array, ""]
    scored: Float[Array, ""]
    frozen: Bool[Array, " P"] | None = None


@record
class Problem:
    """One fit: the log-likelihood as a function of a model's free blocks. The data is not in it.

    Attributes:
        template: the starting model.
        method: the filter.
        penalty: a function of the template, or None.
        summary: that of all the data.
        blocks: what is fitted.
        build: makes the model from a template that has had the user's code taken out; or None.
        code_key: stands for the user's code, if that could not be taken out.
        joined: whether known states were made channels of y.
        score: a function to maximise in place of a series' log-likelihood, or None.
        held: the zeros and ones of the model that no coordinate moves, if they are known.
        burn_in: the number of observed values that the start of each series uses up.
        pseudocount: the weight of a further penalty, on the log of each free probability.
        timed: whether the model that the filter sees has `PerStep` parameters.
        repeats: whether the likelihood takes several passes over a series.
    """

    template: Component
    method: AbstractMethod
    penalty: Any
    summary: DataSummary
    blocks: tuple[Block, ...] = static()
    build: Any = None
    code_key: Any = static(default=None)
    joined: bool = static(default=False)
    score: Callable[..., Array] | None = static(default=None)
    held: Patterns | None = static(default=None)
    burn_in: int = static(default=0)
    pseudocount: float = static(default=0.0)
    timed: bool = static(default=False)
    repeats: bool = static(default=False)

    @property
    def dtype(self) -> Any:
        return self.summary.steps.dtype

    @property
    def count(self) -> Array:
        """What the loss is divided by, so that tolerances do not depend on the amount of data."""
        return jnp.maximum(self.summary.steps, 1)

    @property
    def size(self) -> int:
        """P, the number of coordinates."""
        return sum(len(block.entries) for block in self.blocks)

    @property
    def moves_in_time(self) -> bool:
        """Whether the coordinates may reach a `PerStep` parameter."""
        free = {i for block in self.blocks for i in block.positions}
        made = isinstance(self.template, Named | Parametric)
        return self.timed and (made or not free.isdisjoint(time_varying(self.template)))

    @property
    def bases(self) -> Values:
        """The starting values."""
        return tuple(block.read(jax.tree.leaves(self.template)) for block in self.blocks)

    @property
    def zero(self) -> Float[Array, " P"]:
        """The coordinates of the start."""
        return jnp.zeros(self.size, self.dtype)

    def flags(self, test: Callable[[Block], bool]) -> np.ndarray:
        """Test each coordinate's block."""
        return np.concatenate([np.full(len(b.entries), test(b)) for b in self.blocks])

    def gathered(self, function: Callable[[Block, Array], Array], values: Values) -> Array:
        """Join `function(block, value)` over the blocks, giving an entry for each coordinate."""
        return jnp.concatenate([function(b, v) for b, v in zip(self.blocks, values, strict=True)])

    def active(self) -> Bool[Array, " P"]:
        """Mark the coordinates that have an effect on the model."""
        active = self.gathered(Block.active, self.bases)
        return active if self.summary.frozen is None else active & ~self.summary.frozen

    def entries(self) -> Float[Array, " P"]:
        """Return the starting value of the entry that each coordinate moves."""
        return self.gathered(lambda block, value: value.ravel()[block.entries], self.bases)

    def headroom(self) -> Float[Array, " P"]:
        """Say how far each log-variance can fall before it is negligible beside start and data."""
        start = self.gathered(Block.variances, self.bases)
        ratio = jnp.maximum(start / self.summary.variance, 1)
        return jnp.where(
            start < jnp.inf, jnp.log(ratio) + (37 if start.itemsize > 4 else 23), jnp.inf
        )

    def values(self, theta: Float[Array, " P"], bases: Values | None = None) -> Values:
        """Compute each block's value at the given coordinates."""
        if self.summary.frozen is not None:
            theta = jnp.where(self.summary.frozen, 0, theta)
        parts = jnp.split(theta, np.cumsum([len(b.entries) for b in self.blocks])[:-1])
        return tuple(map(Block.at, self.blocks, bases or self.bases, parts))

    def model(self, values: Values) -> Component:
        """Put these values into the template."""
        leaves = jax.tree.leaves(self.template)
        changed: dict[int, Any] = {}
        for block, value in zip(self.blocks, values, strict=True):
            changed |= block.write(leaves, value)
        return replace_leaves(self.template, changed)

    def filtered(self, values: Values) -> Model:
        """Build the model with these values, as the filter sees it."""
        model = cast((self.build or build_model)(self.model(values)), self.dtype)
        exact = isinstance(self.template, ExactSwitching)
        if isinstance(model, Switching) and self.joined:
            model = join_states(model)
        elif isinstance(model, Switching) and exact and self.score is None:
            # x has no effect on y, so the likelihood needs only the filter of (v, y).
            model = model.restricted(model.state_dim, 0)
        return with_code_key(self.method._prepared(model), self.code_key)

    def _fixed_entries(self) -> tuple[Any, dict[str, tuple[Field, np.ndarray]]]:
        """Return a linear template's model, and its matrices with NaN where a fit may move them.

        The template may be a batch. There are no matrices if they cannot be read.
        """
        model = self.template
        written = {}
        if isinstance(model, Named):
            written = moving_entries(model.base._linear, model.parts, set(model.intact))
            model = model.base
        linear = getattr(model, "_linear", None)
        if linear is None or not is_readable([f.value for f in matrices(linear)]):
            return model, {}
        blocks = {name: block for block in self.blocks for name in block.names}
        found = {}
        for field in matrices(linear):  # its leaves come first in a model that is built on it
            values = common_entries(field.value)
            block = blocks.get(field.name)
            if field.name in written:
                values[written[field.name]] = np.nan
            elif block is not None and (block.split or block.tied):
                values[:] = np.nan
            elif block is not None:
                starts = np.asarray(field.value).reshape(-1, *values.shape)
                values[np.broadcast_to(block.movable(starts), starts.shape).any(0)] = np.nan
            found[field.name] = field, values
        return model, found

    def with_held_entries(self) -> "Problem":
        """Find the zeros and ones that no coordinate moves, in a concrete linear template."""
        model, fixed = self._fixed_entries()
        if not fixed:
            return self
        held = {n: (f.position, Pattern(structure_in(f, a), True)) for n, (f, a) in fixed.items()}
        method = method_of(self.method, "_specialised")(
            model, lambda n: held[n][1].values if n in held else None
        )
        return dataclasses.replace(self, held=tuple(held.values()), method=method)

    def for_likelihood(
        self, series: Series, always: Callable[[Callable[[Model], Array]], bool]
    ) -> "Problem":
        """Let the method give way to one that finds the likelihood alone, but sooner.

        The template and the data are concrete. `always` is as in `Facts`.
        """
        model, fixed = self._fixed_entries()
        if not fixed or self.score is not None or series.has_states:
            return self
        facts = Facts(lambda name: fixed[name][1], always, series.unbroken_length, repeated=True)
        method = method_of(self.method, "_shortcut")(model, facts, ())
        return dataclasses.replace(self, method=method)

    def _is_valid(self, values: Values, model: Model) -> Any:
        """Whether covariances in which only some entries move are still positive semidefinite."""
        covs = []
        for block, value in zip(self.blocks, values, strict=True):
            if block.kind == "covariance" and not block.mask.all() and value.shape[-1] > 1:
                if isinstance(self.template, StateSpace | Parametric | Named):
                    covs.append(value)
                else:
                    covs += [f.value for f in fields(model) if f.name in block.names]
        valid = jnp.vectorize(is_semidefinite, signature="(d,d)->()")
        return jnp.array([valid(jax.lax.stop_gradient(cov)).all() for cov in covs], bool).all()

    def log_likelihood(self, values: Values, data: Data) -> Float[Array, ""]:
        """Add up the log-likelihoods of the series.

        The total is NaN if the values are not valid.
        """
        model = self.filtered(values)
        series = dataclasses.replace(data.series, patterns=self.held)
        total = over_batch(
            self.score or passes.series_log_likelihood, data.layout, self.method, model, series
        ).sum()
        return total + jnp.where(self._is_valid(values, model), 0, jnp.nan).astype(total.dtype)

    def cost(self, values: Values) -> Float[Array, ""]:
        """Compute the penalty."""
        total = jnp.zeros((), self.dtype)
        for block, value, base in zip(self.blocks, values, self.bases, strict=True):
            if self.pseudocount and block.kind == "probabilities":
                total -= self.pseudocount * jnp.log(jnp.where(block.movable(base), value, 1)).sum()
        if self.penalty is None:
            return total
        return total + check_returned_shape(
            "penalty", self.penalty(self.model(values)), (), self.dtype
        )

    def objective(
        self, theta: Array, data: Data, weight: ArrayLike = 1.0, share: ArrayLike = 1.0
    ) -> Array:
        """Compute `share` of the penalty, less `weight` times the log-likelihood."""
        values = self.values(theta)
        return share * self.cost(values) - weight * self.log_likelihood(values, data)

    def loss(
        self, data: Data, weight: ArrayLike = 1.0, share: ArrayLike = 1.0
    ) -> Callable[[Array], Array]:
        """Return the objective for each observed step, as a function of the coordinates."""
        objective = partial(self.objective, data=data, weight=weight, share=share)
        return lambda theta: objective(theta) / self.count

    def loss_and_gradient(
        self, theta: Float[Array, " P"], data: Data, share: ArrayLike = 1.0
    ) -> tuple[Float[Array, ""], Float[Array, " P"]]:
        """Compute the `loss` at some coordinates, and its gradient."""
        return jax.value_and_grad(self.loss(data, share=share))(theta)

    def finished(self, values: Values) -> tuple[Component, Bool[Array, ""]]:
        """Return the fitted model, and whether Cov(x, y) had to shrink to suit y's variances."""
        model = self.model(values)
        repaired = jnp.asarray(False)
        if isinstance(model, Named):
            return dataclasses.replace(model, base=model.model), repaired
        if not isinstance(model, ExactSwitching) or self.joined or not model.state_dim:
            return model, repaired
        changed = {}
        repair = jnp.vectorize(
            partial(_repair_covariance, model.state_dim), signature="(d,d),(d,d)->(d,d),()"
        )
        for block in self.blocks:
            if block.kind == "covariance":
                (i,) = block.positions
                changed[i], broken = repair(
                    jax.tree.leaves(self.template)[i], jax.tree.leaves(model)[i]
                )
                repaired |= broken.any()
        return replace_leaves(model, changed), repaired


def penalised(penalty: Callable[[Any], Any], template: Component) -> Any:
    """Call the user's penalty, on the values of a `Parametric` and otherwise on the model."""
    return penalty(template.values if isinstance(template, Parametric) else build_model(template))


def _repair_covariance(x: int, old: Array, new: Array) -> tuple[Array, Array]:
    """Give `new` the correlations of x and whitened y that `old` has, if `new` is indefinite."""
    before, after = cholesky(old[x:, x:]), cholesky(new[x:, x:])
    cross = matmul(whiten(old[x:, x:]).gain(old[:x, x:]), matmul(before, after.T))
    broken = ~is_semidefinite(new)
    return jnp.where(broken, new.at[:x, x:].set(cross).at[x:, :x].set(cross.T), new), broken
