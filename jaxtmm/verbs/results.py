"""What the verbs return: pytrees that hold only the fields that their method can fill."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from jaxtmm.engine.batch import Shared
from jaxtmm.engine.series import Series, State
from jaxtmm.labels import frames
from jaxtmm.labels.panel import Labels
from jaxtmm.methods.base import BY_REGIME, RESIDUALS, SERIES_FIELDS, Fields
from jaxtmm.models.arguments import one_of
from jaxtmm.models.base import PREDICTIVE
from jaxtmm.models.names import NO_NAMES
from jaxtmm.numerics.transitions import PairLaw, linear_in_leaves
from jaxtmm.runtime import resources
from jaxtmm.runtime.devices import to_device, to_host
from jaxtmm.runtime.precision import RoundsItself, float64, narrow, restore
from jaxtmm.runtime.tracing import is_readable, is_traced, is_untransformed, namespace
from jaxtmm.verbs.components import ComponentInputs, Components, split
from jaxtmm.verbs.intervals import gaussian_interval, predictive_interval
from jaxtmm.verbs.match import Request
from jaxtmm.verbs.precision import first_imprecise_row
from jaxtmm.verbs.user_code import as_given
from jaxtmm.verbs.warnings import warn_of_failures


class Result(RoundsItself):
    """Named arrays, with time on the first axis, or on the second in a batch.

    A result is an immutable pytree. In the padding of a ragged batch, estimates are NaN and
    integers are -1.
    """

    _values: Mapping[str, Any]
    _shared: dict[str, int]
    _labels: Labels
    _component_inputs: ComponentInputs | None
    # Whether its rows are laws of the state, which a ready-made model can split into parts.
    splits: ClassVar[bool] = False

    def __init__(
        self,
        values: Mapping[str, Any],
        shared: dict[str, int] | None = None,
        labels: Labels | None = None,
        component_inputs: ComponentInputs | None = None,
    ) -> None:
        self.__dict__.update(
            _values=values,
            _shared=shared or {},
            _labels=labels or Labels(),
            _component_inputs=component_inputs,
        )

    def __init_subclass__(cls) -> None:
        def flatten(result: Result) -> tuple[list, tuple]:
            names = tuple(sorted(result._values))
            return [(jax.tree_util.GetAttrKey(n), result._leaf(n)) for n in names], names

        jax.tree_util.register_pytree_with_keys(
            cls, flatten, lambda n, v: cls(dict(zip(n, v, strict=True)))
        )

    def _leaf(self, name: str) -> Any:
        """Return a field as the pytree holds it.

        For `transition_probs`, that need not be a table.
        """
        value = self._values[name]
        return linear_in_leaves(value) if isinstance(value, PairLaw) else getattr(self, name)

    def _table(self, name: str, law: PairLaw) -> Array:
        """Make the table of a law of pairs.

        It can be very large, so this waits until it is first read.
        """
        if is_traced(law):
            return law.table()
        remedy = "Smooth fewer series or steps, or read joint_probs."
        resources.require_memory({name: math.prod(law.shape) * law.dtype.itemsize}, remedy)
        return vars(self).setdefault(name, narrow(to_host(law).table(), remember=False))

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields that this result holds."""
        return tuple(sorted(name for name in self._values if name != PREDICTIVE))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name not in self.__dict__.get("_values", ()):
            raise AttributeError(name)
        if name not in self._values:
            optional = name in BY_REGIME + RESIDUALS and "regime_probs" in self._values
            raise AttributeError(
                f"this {type(self).__name__} has no {name!r}; it has {', '.join(self.fields)}"
                + (". A model with regimes reports it only if keep= names it" if optional else "")
            )
        value = self._values[name]
        if isinstance(value, PairLaw):
            return self._table(name, value)
        if name not in self._shared:
            return value
        size = self._shared[name]
        resources.require_memory(
            {name: size * resources.size_of(value)},
            f"Every series shares it: read .compact({name!r}).",
        )
        value = to_host(value)
        return to_device(namespace(value).broadcast_to(value, (size, *value.shape)))

    def _unrounded(self) -> Self:
        """Return a copy whose fields have all their digits, to be read inside `float64`."""
        if not isinstance(self._values, RoundedFields):
            return self
        return type(self)(self._values.whole, self._shared, self._labels, self._component_inputs)

    def __setstate__(self, fields: Fields) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.fields]

    def compact(self, name: str) -> Any:
        """Return a field as it is stored, with a series axis of length 1 if the batch shares it.

        Covariances are shared when one linear model filters a batch without gaps.
        """
        shared = name in self._shared
        return to_device(to_host(self._values[name])[None]) if shared else getattr(self, name)

    def block_until_ready(self) -> Self:
        """Wait for the computation."""
        jax.block_until_ready(self._values)
        return self

    def interval(self, level: float = 0.95, of: str | None = None) -> tuple[Array, Array]:
        """Compute the two ends of a central interval.

        For counts, and for y in a hidden Markov model, they are quantiles of its own law. Otherwise
        they are those of a Gaussian with the reported moments.

        Args:
            level: its probability, between 0 and 1.
            of: "state", "auxiliary", "observation", or the "link" of counts. It is the state by
                default, except that a forecast must be told which.
        """
        if not 0 < level < 1:
            raise ValueError(f"level: expected a probability between 0 and 1, got {level}")
        if of is None and isinstance(self, Forecast) and "observation_mean" in self._values:
            if "mean" in self._values:
                raise ValueError(
                    'of: a forecast has two bands. Pass of="observation" for that of y, or '
                    'of="state" for the narrower one of the hidden state.'
                )
            of = "observation"
        of = one_of(
            "of", "state" if of is None else of, "state", "auxiliary", "observation", "link"
        )
        prefix = f"{of}_".removeprefix("state_")
        with float64():
            whole = self._unrounded()
            mean = getattr(whole, prefix + "mean")
            if of == "observation" and PREDICTIVE in self._values:
                ends = predictive_interval(level, mean, whole._values[PREDICTIVE])
            else:
                full = prefix + "variance" not in self._values
                spread = whole.compact(prefix + ("cov" if full else "variance"))
                ends = gaussian_interval(level, *to_host((mean, spread)), full)
        return narrow(ends, remember=False)

    def components(self) -> Components:
        """Split y into each part's share, by name, for a linear model from the catalog.

        Each share is a result like this one, whose `mean` has shape (T, dy), with `cov` and
        `interval`. The means add up to that of y less its white noise.
        """
        inputs = self._component_inputs
        wide = getattr(self._unrounded()._values.get("mean"), "itemsize", 0) > 4
        with float64(wide):
            inputs = restore(inputs) if wide and is_untransformed() else inputs
            shares = split(self._unrounded(), inputs, isinstance(self, Forecast))
        return Components(
            (name, type(self)(RoundedFields(fields), None, self._labels))
            for name, fields in shares.items()
        )

    def to_frame(
        self,
        level: float | Sequence[float] | None = None,
        state_names: Sequence[str] | None = None,
        *,
        library: str | None = None,
    ) -> Any:
        """Make a table with a row for each step, keeping the ids, times and column names of y.

        A batch is indexed by its ids and then time, and leaves its padding out. Covariances appear
        as standard deviations.

        Args:
            level: if given, add the ends of the intervals of that probability. With a list such
                as [0.8, 0.95], each band has its percentage in its name, as in "lower_80".
            state_names: names for the entries of x.
            library: "pandas", "polars" or "pyarrow". By default, that of the table which the times
                came from, or else pandas. The last two have columns in place of an index.
        """
        with float64():
            table = frames.to_frame(self._unrounded(), level, state_names)
        return frames.in_library(table, self._labels.form, library)

    def __repr__(self) -> str:
        def describe(name: str, value: PyTree) -> str:
            if not hasattr(value, "shape"):
                return type(value).__name__
            shape = (self._shared[name], *value.shape) if name in self._shared else value.shape
            if shape == () and not is_traced(value) and isinstance(value, jax.Array | np.ndarray):
                return f"{value.item():.10g}" if value.dtype.kind == "f" else str(value.item())
            return f"{value.dtype}{list(shape)}"

        lines = [f"    {name}={describe(name, self._values[name])}," for name in self.fields]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])


class FilterResult(Result):
    """The laws of the hidden variables at n given y_{0:n}.

    Attributes:
        log_likelihood: log p(y), or that of this part of y given the rest, if resumed.
        step_log_likelihood: log p(y_n | y_{0:n-1}), shape (T,).
        state: the `State` to resume from. It keeps the series of an earlier state that y lacked.
        ok: whether every step was numerically sound and possible.
        first_failure: the first step that was not, or -1.
        mean: of x_n, shape (T, dx). All but hidden Markov models.
        cov: of x_n, shape (T, dx, dx).
        auxiliary_mean: of r_n in a triplet, with `auxiliary_cov`.
        predicted_mean: of x_n given y_{0:n-1}, with `predicted_cov`. Kalman-type methods.
        predicted_observation: the mean of y_n given y_{0:n-1}.
        innovation: y_n less that mean, with `innovation_cov` and `standardised_innovation`.
        regime_probs: shape (T, K). Models with regimes.
        auxiliary_probs: shape (T, L), with `joint_probs`, shape (T, L K). `AuxiliaryChain`.
        regime_mean: of x_n given r_n too, shape (T, K, dx), with `regime_cov`; NaN for a regime
            that is impossible. `joint_mean` and `joint_cov` are those given (g_n, r_n).
        ess: the effective sample size, shape (T,). Particle methods.
        num_invalid: the number of particles that were given zero weight at each step because a
            function of the model was NaN there, shape (T,). Methods that draw x or y.
        weight: of each observation, shape (T,); NaN at a gap. `Robust`.
        variance: of each entry of x_n, shape (T, dx). `Ensemble`, which gives one beside each
            covariance, and may leave the covariance out.
        link_mean: of η_n in a `Generalized` model, shape (T, dy), with `link_cov`. `Laplace`.

    A model with regimes reports its innovations, and the moments in each regime, only if `keep`
    names them.
    """

    splits = True
    # Filters the same data again, keeping the innovations that a model with regimes leaves out.
    _residuals: Callable[[], "FilterResult"] | None = None


class SmoothResult(Result):
    """The laws of the hidden variables at n given all of y.

    It has the moments, probabilities and likelihoods of a `FilterResult`, and these.

    Attributes:
        lag_one_cov: Cov(x_{n+1}, x_n), shape (T, dx, dx). Kalman-type methods.
        observation_mean: of y_n, which fills gaps in, with `observation_cov`.
        transition_probs: p(v_n = j, v_{n+1} = k), shape (T, V, V). In both this and
            `lag_one_cov`, the last row concerns the first step after the data; for the
            general exact family, see its `next_regime_probs`. A semi-Markov or factored chain
            stores a smaller form until this field is read.
        change: how far the last pass moved x_n, in standard deviations, or else its weight; shape
            (T,). It is near 0 if the passes were enough. `Robust`, and methods with `iterations`.
    """

    splits = True


class Forecast(Result):
    """The laws of the steps after y, given y.

    Attributes:
        mean: of x, shape (horizon, dx), with `cov`.
        observation_mean: of y, shape (horizon, dy), with `observation_cov`.
        regime_probs: shape (horizon, K), for models with regimes.
    """

    splits = True


class Estimate(Result):
    """One row of a `FilterResult`. Its `log_likelihood` is that of the one step."""


class Simulation(Result):
    """Drawn series.

    Attributes:
        states: x, shape (T, dx); the path of v for a hidden Markov model.
        observations: y, shape (T, dy).
        regimes: r, shape (T,), where there are regimes.
        auxiliary: the auxiliary process: a chain's g, shape (T,), or a triplet's r, shape (T, dr).
    """


class Samples(Result):
    """Paths given y. Fields are those of a `Simulation`, with a leading axis of samples.

    In a batch that axis follows the series axis. `numpy.asarray` gives `states`. Only the paths
    of `sample_forecast` have `observations`.
    """

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.states, dtype)


class BestPath(Result):
    """The most probable discrete path.

    Attributes:
        regimes: shape (T,), with `auxiliary` for an `AuxiliaryChain`.
        log_prob: log p(path, y).
    """


# --------------------------------------------------------------------------------------------------
# The last stage of a verb: warning of failures, and wrapping what a pass gave as a result.

Wrapped = TypeVar("Wrapped", bound=Result)


class LazyFields(Mapping):
    """Fields that become JAX arrays when they are first read.

    Making one takes longer than a small filter does, and most are never read.
    """

    def __init__(self, names: Collection[str], load: Callable[[str], Any]) -> None:
        self._names = names
        self._load = load
        self._loaded = dict[str, Any]()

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


class RoundedFields(LazyFields):
    """Fields that keep all their digits in `whole`, and are read in JAX's default width."""

    def __init__(self, whole: Fields) -> None:
        super().__init__(whole, lambda name: narrow(whole[name], remember=name == "state"))
        self.whole = whole

    def __reduce__(self) -> tuple:
        on_host = {k: a if k == "state" else jax.device_get(a) for k, a in self.whole.items()}
        return RoundedFields, (on_host,)


def next_state(state: State, request: Request) -> State:
    """Give a state its method and the labels of the request, ready for the user."""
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
    series, layout, labels = request.series, request.layout, request.labels
    forward = values["state"].first_failure if "state" in values else forward_failure
    if "ok" in values and is_readable(values["ok"]):
        warn_of_failures(request, ~np.asarray(values["ok"]), values["first_failure"], forward)
    # A traced call cannot turn to float64, so a series that is too coarse in float32 fails.
    if (
        "ok" in values
        and (row := first_imprecise_row(request.model, series, layout.per_series)) is not None
    ):
        first = jnp.where(values["ok"], row, values["first_failure"])
        values |= {"ok": values["ok"] & (row < 0), "first_failure": first}
    taken = values["state"].num_steps if "state" in values else None
    if "state" in values:
        values["state"] = next_state(
            values["state"] if whole is None else whole(values["state"]), request
        )
    shared = {name: layout.size or 1 for name, field in values.items() if isinstance(field, Shared)}
    values |= {name: values[name].value for name in shared}
    if (given := request.given_rows) is not None and not ahead:
        for name in values.keys() - SERIES_FIELDS:
            blank = 0 if name == "step_log_likelihood" else None
            values[name] = given.select(values[name], int(kind is Samples), blank)
        rows = {name: given.select(a) for name, a in series.rows.items() if name in ("y", "input")}
        series = Series(rows, given.lengths)  # type: ignore[arg-type]
        labels = labels._replace(times=given.times)
    lengths = series.length if isinstance(series.length, np.ndarray) else None
    steps = series.y.shape[-2] if "y" in series.rows else 0
    component_inputs = (
        ComponentInputs.of(request.model, series, layout, taken) if kind.splits else None
    )
    fields = values if is_traced(values) else RoundedFields(values)
    return kind(
        fields, shared, labels._replace(lengths=lengths, steps=steps, ahead=ahead), component_inputs
    )
