"""Base classes for models that a user defines by densities and samplers."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Int, PRNGKeyArray, PyTree

from jaxtmm.models.arguments import PerStep, check_returned_shape
from jaxtmm.models.base import Model, dtype_of, overridden_methods, without_innovations
from jaxtmm.models.chains import Regimes
from jaxtmm.models.component import cast
from jaxtmm.models.constraints import trusted, valid_or_nan
from jaxtmm.models.linear import StateSpace
from jaxtmm.models.regimes import Observation, RegimeModel, Terms
from jaxtmm.numerics.gaussian import draw, gaussian_integral
from jaxtmm.numerics.linalg import choose, choose_lazily, matmul, matvec
from jaxtmm.numerics.transitions import Edges, EveryPair
from jaxtmm.runtime.keys import fixed_key
from jaxtmm.runtime.pytrees import zeros_of


def _undefined(model: Model, name: str, purpose: str) -> TypeError:
    return TypeError(f"{type(model).__name__} must define {name} for {purpose}")


class AbstractMarkovModel(Model):
    """Any lagged pairwise or triplet chain. Subclass it, and filter it with `Particle`.

    The hidden state may be any pytree of arrays. With y_{-1} = 0, a step is

        p(y_n | hidden_n, y_{n-1}) p(hidden_{n+1} | hidden_n, y_{n-1}, y_n)

    and a classical model ignores `previous` and `y` in the second factor. u is None without
    `inputs`. Array fields are parameters. For gradients, samplers must be differentiable
    transforms of noise; integer parts of the hidden state need `transition_log_prob`.

    Attributes:
        observation_dim: dy, as a class attribute, a static field or a property.
    """

    @property
    def input_dim(self) -> None:
        return None

    @property
    def _needs_whole_steps(self) -> bool:
        return True

    @abstractmethod
    def sample_initial(self, key: PRNGKeyArray) -> PyTree:
        """Draw hidden_0."""

    @abstractmethod
    def sample_transition(
        self, key: PRNGKeyArray, hidden: PyTree, previous: Array, y: Array, u: Array | None
    ) -> PyTree:
        """Draw hidden_{n+1}, given hidden_n, `previous` = y_{n-1} and y_n."""

    @abstractmethod
    def observation_log_prob(
        self, y: Array, hidden: PyTree, previous: Array, u: Array | None
    ) -> Float[Array, ""]:
        """log p(y_n | hidden_n, y_{n-1})."""

    @abstractmethod
    def sample_observation(
        self, key: PRNGKeyArray, hidden: PyTree, previous: Array, u: Array | None
    ) -> Array:
        """Draw y_n, of shape (dy,). It serves simulation, gaps and forecasts."""

    def transition_log_prob(
        self, following: PyTree, hidden: PyTree, previous: Array, y: Array, u: Array | None
    ) -> Float[Array, ""]:
        """The log-density of `sample_transition`. Only smoothing and proposals need it."""
        raise _undefined(self, "transition_log_prob", "smoothing, or for a proposal of your own")

    def initial_log_prob(self, hidden: PyTree) -> Float[Array, ""]:
        """The log-density of `sample_initial`. Only gradients with integer states need it."""
        raise _undefined(self, "initial_log_prob", "gradients through an integer hidden state")

    def _user_methods(self, y: np.ndarray, u: np.ndarray | None) -> tuple[Any, dict[str, tuple]]:
        key = fixed_key()
        hidden = cast(zeros_of(jax.eval_shape(lambda k: self.sample_initial(k), key)), y.dtype)
        return overridden_methods(
            self,
            AbstractMarkovModel,
            sample_initial=(key,),
            sample_transition=(key, hidden, y, y, u),
            sample_observation=(key, hidden, y, u),
            initial_log_prob=(hidden,),
            transition_log_prob=(hidden, hidden, y, y, u),
            observation_log_prob=(y, hidden, y, u),
        )

    def drawn_observation(
        self, key: PRNGKeyArray, hidden: PyTree, previous: Array, u: Array | None
    ) -> Array:
        y = self.sample_observation(key, hidden, previous, u)
        return check_returned_shape("sample_observation", y, previous.shape, previous.dtype)

    def drawn_transition(
        self, key: PRNGKeyArray, hidden: PyTree, previous: Array, y: Array, u: Array | None
    ) -> PyTree:
        return like(
            "sample_transition", self.sample_transition(key, hidden, previous, y, u), hidden
        )

    def draw_start(self, key: PRNGKeyArray) -> PyTree:
        dtype = dtype_of(self)
        hidden = jax.tree.map(jnp.asarray, self.sample_initial(key))
        return hidden, jnp.zeros(self.observation_dim, dtype)

    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        first, second = jax.random.split(key)
        hidden, previous = carry
        y = self.drawn_observation(first, hidden, previous, u)
        following = self.drawn_transition(second, hidden, previous, y, u)
        return (following, y), {"states": hidden, "observations": y}


def like(name: str, value: PyTree, template: PyTree) -> PyTree:
    """A pytree that a user's function returned, checked against the hidden state."""
    expected: Any = jax.tree.structure(template)
    if expected != jax.tree.structure(value):
        raise ValueError(
            f"{name}: expected it to return a pytree like {expected}, "
            f"got {jax.tree.structure(value)}"
        )

    def convert(leaf: object, wanted: Array) -> Array:
        if eqx.is_inexact_array(jnp.asarray(leaf)) and not eqx.is_inexact_array(wanted):
            raise TypeError(f"{name}: expected integers, as sample_initial gives; got floats")
        return check_returned_shape(name, leaf, wanted.shape, wanted.dtype)

    return jax.tree.map(convert, value, template)


class AbstractExactSwitching(RegimeModel):
    """The general family with an exact switching filter. Subclass it.

    (v, y) is any Markov chain, and x_{n+1} = F x_n + H + G w_n with standard normal w_n, where
    F, H and G are any functions of (v_n, v_{n+1}, y_n, y_{n+1}). In each function, `j` is the
    leaving value of v and `k` the arriving one. u is None without `inputs`.

    Attributes:
        num_regimes: K. Like the others, a class attribute, a static field or a property.
        num_auxiliary: L, for v = g K + r; None by default.
        state_dim: dx.
        observation_dim: dy.
    """

    num_regimes: eqx.AbstractVar[int]

    @property
    def regimes(self) -> Regimes:
        return Regimes(self.num_regimes, getattr(self, "num_auxiliary", None))

    @property
    def input_dim(self) -> None:
        return None

    @property
    def _needs_whole_steps(self) -> bool:
        return True

    @abstractmethod
    def initial_log_prob(self, k: Array, y: Array) -> Float[Array, ""]:
        """log p(v_0 = k, y_0)."""

    @abstractmethod
    def initial_state(self, k: Array, y: Array) -> tuple[Array, Array]:
        """The mean (dx,) and covariance (dx, dx) of x_0 given v_0 = k and y_0."""

    @abstractmethod
    def transition_log_prob(
        self, j: Array, k: Array, y: Array, following: Array, u: Array | None
    ) -> Float[Array, ""]:
        """log p(v_{n+1} = k, y_{n+1} = following | v_n = j, y_n = y)."""

    @abstractmethod
    def state_transition(
        self, j: Array, k: Array, y: Array, following: Array, u: Array | None
    ) -> tuple[Array, Array, Array]:
        """F (dx, dx), H (dx,) and G (dx, dx)."""

    def sample_initial(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        """Draw (v_0, y_0). Only simulation, and gaps under `Particle`, need it."""
        raise _undefined(self, "sample_initial", "simulation or gaps")

    def sample_transition(
        self, key: PRNGKeyArray, j: Array, y: Array, u: Array | None
    ) -> tuple[Array, Array]:
        """Draw (v_{n+1}, y_{n+1}), for simulation, and for gaps and forecasts under `Particle`."""
        raise _undefined(self, "sample_transition", "simulation, gaps or forecasts")

    def next_regime_probs(self, j: Array, y: Array, u: Array | None) -> Float[Array, " V"]:
        """p(v_{n+1} | v_n = j, y_n = y). Only the last row of `transition_probs` needs it.

        By default y_{n+1} is integrated out of `transition_log_prob` as a Gaussian. If it has some
        other law the integrals do not add up to 1, and the result is NaN unless you define this.
        """

        def integral(given: tuple, k: Array) -> Array:
            model, y, u = given

            def density(following: Array) -> Array:
                value = model.transition_log_prob(j, k, y, following, u)
                return check_returned_shape("transition_log_prob", value, (), y.dtype)

            return gaussian_integral(density, y)

        def row(given: Any) -> Array:
            return jax.vmap(lambda k: integral(given, k))(jnp.arange(self.regimes.size))

        arrays, rest = eqx.partition((self, y, u), eqx.is_inexact_array)
        frozen = jax.lax.stop_gradient(arrays)
        try:
            total = row(eqx.combine(frozen, rest)).sum()
        except (NotImplementedError, TypeError, ValueError):  # it has no second derivative
            return jnp.full(self.regimes.size, jnp.nan, y.dtype)
        whole = jnp.abs(total - 1) < jnp.finfo(y.dtype).eps ** 0.5
        # A NaN in here must not reach the derivatives of other fields.
        return jnp.where(whole, row(eqx.combine(choose(whole, arrays, frozen), rest)), jnp.nan)

    def _user_methods(self, y: np.ndarray, u: np.ndarray | None) -> tuple[Any, dict[str, tuple]]:
        key = fixed_key()
        v = np.zeros((), np.int32)
        return overridden_methods(
            self,
            AbstractExactSwitching,
            initial_log_prob=(v, y),
            initial_state=(v, y),
            transition_log_prob=(v, v, y, y, u),
            state_transition=(v, v, y, y, u),
            sample_initial=(key,),
            sample_transition=(key, v, y, u),
            next_regime_probs=(v, y, u),
        )

    @property
    def _gap_obstacle(self) -> str:
        """What keeps the exact filter from crossing a gap."""
        return "the general exact family"

    def _require_residuals(self) -> None:
        raise without_innovations(self)

    # v is not a chain by itself here, so all of a pair's weight comes with y, in `_terms`.
    def _initial_logs(self, dtype: DTypeLike) -> Float[Array, " V"]:
        return jnp.zeros(self.regimes.size, dtype)

    def _edges(self, split: bool) -> tuple[Edges, ...]:
        return (EveryPair(self.regimes.size),)

    def _factors(self, edges: Edges) -> int:
        return 1

    def _last_factors(self, edges: Edges, seen: Observation) -> Float[Array, "V V"]:
        def row(j: Array) -> Array:
            probs = self.next_regime_probs(j, seen.y, seen.input)
            return check_returned_shape("next_regime_probs", probs, (edges.size,), seen.y.dtype)

        return jax.vmap(row)(jnp.arange(edges.size))

    def _terms(self, before: Observation, now: Observation, started: Array) -> Terms:
        """The step from `before` to `now`, or step 0 if not `started`. It is NaN at a gap."""
        regimes = jnp.arange(self.regimes.size)
        y = now.y
        # Both sides are computed at step 0, and the user's density may be NaN at the carry's zeros.
        previous = jnp.where(started, before.y, y)

        def pair(j: Array, k: Array) -> tuple[Array, ...]:
            return self.step_law(j, k, previous, y, before.input)

        later = jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(regimes, regimes)
        density, mean, cov = (a[None] for a in jax.vmap(lambda k: self.start_law(k, y))(regimes))
        density, *rest = choose_lazily(started, later, (density, 0 * cov, mean, cov))
        return Terms(jnp.where(now.observed.all(), density, jnp.nan), *rest)

    def _forecast(self, probs: Array, means: Array, covs: Array, u: Array | None) -> dict:
        raise TypeError(
            "method: the general exact family has no closed-form forecast; use Particle(n)"
        )

    def _draw_next(self, key: PRNGKeyArray, v: Array, z: Array, seen: Observation) -> PyTree:
        return self.draw_step(key, (v, seen.y, z), seen.input)[0]

    def start_law(self, k: Array, y: Array) -> tuple[Array, Array, Array]:
        """`initial_log_prob` and `initial_state`, checked."""
        mean, cov = self.initial_state(k, y)
        d = self.state_dim
        return (
            check_returned_shape("initial_log_prob", self.initial_log_prob(k, y), (), y.dtype),
            check_returned_shape("initial_state's mean", mean, (d,), y.dtype),
            valid_or_nan(
                check_returned_shape("initial_state's covariance", cov, (d, d), y.dtype),
                "covariance",
                in_step=True,
            ),
        )

    def step_law(
        self, j: Array, k: Array, y: Array, following: Array, u: Array | None
    ) -> tuple[Array, ...]:
        """`transition_log_prob`, F, H and G G', checked."""
        F, H, G = self.state_transition(j, k, y, following, u)
        d = self.state_dim
        G = check_returned_shape("state_transition's G", G, (d, d), y.dtype)
        return (
            check_returned_shape(
                "transition_log_prob", self.transition_log_prob(j, k, y, following, u), (), y.dtype
            ),
            check_returned_shape("state_transition's F", F, (d, d), y.dtype),
            check_returned_shape("state_transition's H", H, (d,), y.dtype),
            matmul(G, G.T),
        )

    def drawn(self, name: str, pair: tuple[Any, Any], dtype: DTypeLike) -> tuple[Array, Array]:
        """A draw of (v, y), checked."""
        return check_returned_shape(name, pair[0], (), jnp.int32), check_returned_shape(
            name, pair[1], (self.observation_dim,), dtype
        )

    @trusted()
    def given_path(
        self, path: Int[Array, " T"], y: Array, inputs: Array | None
    ) -> tuple[StateSpace, Array]:
        """The linear model of x when v and y are known, and what is left for it to observe."""
        later = [jnp.concatenate([a[1:], a[-1:]]) for a in (path, y)]
        _, F, H, Q = jax.vmap(self.step_law)(path, later[0], y, later[1], inputs)
        _, mean, cov = self.start_law(path[0], y[0])
        return StateSpace(
            transition=PerStep(F),
            transition_offset=PerStep(H),
            transition_cov=PerStep(Q),
            observation=jnp.zeros_like(mean[None]),
            observation_cov=1.0,
            initial_mean=mean,
            initial_cov=cov,
        ), jnp.full_like(y[:, :1], jnp.nan)

    def draw_start(self, key: PRNGKeyArray) -> PyTree:
        first, second = jax.random.split(key)
        v, y = self.drawn("sample_initial", self.sample_initial(first), dtype_of(self))
        return v, y, draw(second, *self.start_law(v, y)[1:])

    def draw_step(self, key: PRNGKeyArray, carry: PyTree, u: Array | None) -> tuple[PyTree, dict]:
        v, y, x = carry
        first, second = jax.random.split(key)
        k, following = self.drawn(
            "sample_transition", self.sample_transition(first, v, y, u), y.dtype
        )
        _, F, H, Q = self.step_law(v, k, y, following, u)
        fields = {"states": x, "observations": y, **self.regimes.split(v)}
        return (k, following, draw(second, matvec(F, x) + H, Q)), fields
