"""Student-t observation noise, as Gaussian noise whose covariance is divided by a weight.

With ν degrees of freedom the noise is v ~ N(0, R / λ), where λ has a gamma law of mean 1 and shape
ν / 2. Given λ the step is the Kalman filter's. Given the state, λ is small if the residual is
large. So the two are found in turn. If the d observed channels have the residual r, and their
noise-free value has the covariance C, both after the update:

    k = d - tr((R / λ)⁻¹ C)        the number of channels that the state has not absorbed
    λ = (ν + k) / (ν + rᵀ R⁻¹ r)

Its fixed point is that of variational Bayes, but it gets there in fewer rounds. The filter takes r
and C given y_{0:n}, and the smoother takes them given all of y.

Weights alone would lose the state for good once it had jumped, or once a wild value had been
believed, since every later observation would then look wild. So the filter restarts in two cases:

- It has doubted four observations in a row, which it takes for a jump.
- It doubts one while its state rests on values that no other has yet confirmed. Nothing then says
  which is wrong, so it believes the newer, and the next observation settles the matter.

To restart, it scales the predicted covariance up until the innovation is an ordinary one. Doubt
sets in gradually, so the likelihood stays a smooth function of the parameters. In a nonlinear
model it scales up only the states that y reads, and at most doubles the variance of the others.
Otherwise the error of a distant linearisation would be taken for a velocity, and grow without end.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtmm.methods.base import (
    LINEARISATION,
    AbstractMethod,
    Datum,
    Fields,
    GapMasks,
    Keep,
    Passes,
    PassName,
    Step,
)
from jaxtmm.methods.kalman import diffuse
from jaxtmm.methods.kalman.base import GaussianMethod, Linearisation, SmoothedStep, iterate_smoother
from jaxtmm.methods.kalman.diffuse import GaussianState, Update
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.methods.kalman.nonlinear import Extended, Unscented
from jaxtmm.methods.kalman.recursion import Covariance
from jaxtmm.models.arguments import positive_number, whole_number
from jaxtmm.models.base import Model
from jaxtmm.models.gaussian import GaussianModel, LinearModel, System
from jaxtmm.numerics.gaussian import cholesky, whiten
from jaxtmm.numerics.linalg import (
    choose,
    diagonal,
    fold,
    matmul,
    matvec,
    mirrored,
    one_over,
    outer,
    reciprocal,
)
from jaxtmm.numerics.special import stirling_error
from jaxtmm.runtime import sharding
from jaxtmm.runtime.tracing import is_readable
from jaxtmm.runtime.types import Numeric

# An observation is doubted not at all at the first weight, and wholly from the second down.
_DOUBTED = 0.3, 0.2
# The same, for one that is to restart a state which is not yet confirmed.
_REFUTING = 0.15, 0.08
_LONGEST_RUN = 4


class Doubts(NamedTuple):
    """The carry of `Robust`.

    Attributes:
        state: the law of s_n given y_{0:n-1}.
        run: the number of observations in a row that have been doubted.
        age: the number of observations since the start, or since the last restart. A precise prior
            counts as many.
    """

    state: GaussianState
    run: Float[Array, ""]
    age: Float[Array, ""]


class Restart(NamedTuple):
    """The covariance that a step adds for a jump, the run that it ends, and whether it saw y."""

    jump: Float[Array, "s s"]
    run: Float[Array, ""]
    seen: Bool[Array, ""]


def _ramp(value: Array, start: float, end: float) -> Array:
    """Rise smoothly from 0 to 1, as a value goes from `start` to `end`."""
    share = jnp.clip((value - start) / (end - start), 0, 1)
    return share * share * (3 - 2 * share)


def _moved_to_starts(restarts: Restart) -> Float[Array, "T s s"]:
    """Move each jump from the end of its run of doubts to the move that leads into that run."""
    begins = restarts.seen & (restarts.run < 1.5)
    jumps = jnp.nan_to_num(restarts.jump)

    def back(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        jump, begins = row
        return jnp.where(begins, 0, pending + jump), jnp.where(begins, pending + jump, 0)

    entering = sharding.scan(back, jnp.zeros_like(jumps[0]), (jumps, begins), reverse=True)[1]
    return jnp.concatenate([entering[1:], jnp.zeros_like(entering[:1])])


class Robust(GaussianMethod[GaussianModel]):
    """A Gaussian filter and smoother that give little weight to outliers.

    The noise of y_n is taken to be Student-t, with the model's covariance as its scale. Results
    have a `weight` for each step: about 1 for an ordinary observation, and near 0 for an outlier.
    Four wild observations in a row are taken for a jump of the state, which it then follows.

    Args:
        dof: the degrees of freedom. The fewer, the sooner an observation is doubted.
        method: the filter to make robust: `Kalman`, `Extended` or `Unscented`. By default it is
            `Kalman()` for a linear model, and `Extended()` for any other.
        iterations: the rounds of reweighting at each step of the filter, and the further passes
            that the smoother makes over the whole series.
    """

    dof: Float[Array, ""]
    method: Any
    iterations: int = eqx.field(static=True)

    def __init__(
        self,
        dof: Numeric = 4,
        method: Kalman | Extended | Unscented | None = None,
        *,
        iterations: int = 10,
    ) -> None:
        self.dof = positive_number("dof", dof)
        if not isinstance(method, Kalman | Extended | Unscented | None) or (
            method is not None and method.associative
        ):
            raise TypeError(
                "method: Robust expected Extended(), Unscented() or a Kalman() that is not "
                f"parallel, got {method!r}"
            )
        self.method = method
        self.iterations = whole_number("iterations", iterations, 1)

    def _base(self, model: Model) -> GaussianMethod:
        if self.method is not None:
            return self.method
        return Kalman() if isinstance(model, LinearModel) else Extended()

    @property
    def prefers_rts(self) -> bool:
        return self.method is not None and self.method.prefers_rts

    def accepts(self, model: Model) -> bool:
        separate = isinstance(model, GaussianModel) and model.timing != "synchronous"
        return separate and self._base(model).accepts(model)

    def configure(
        self, model: GaussianModel, patterns: GapMasks, given: frozenset[str]
    ) -> AbstractMethod:
        if isinstance(model, LinearModel) and is_readable(model):
            if not model._observation_noise().any():
                raise ValueError(
                    "method: Robust reweights the noise on y, but this model has none, so no "
                    "observation can be an outlier. Give it an observation variance."
                )
        if self.method is None:
            return self
        inner: Any = self.method.configure(model, patterns, given)
        return Robust(self.dof, inner, iterations=self.iterations)

    def init(self, model: GaussianModel, datum: Datum) -> PyTree:
        zero = jnp.zeros((), datum.y.dtype)
        return Doubts(self._base(model).init(model, datum), zero, zero)

    def predicted(self, model: GaussianModel, carry: Doubts) -> GaussianState:
        return carry.state

    def _restarted(
        self, model: GaussianModel, carry: Doubts, datum: Datum
    ) -> tuple[Doubts, Restart]:
        """Judge an observation, and widen the state's law if that has been lost."""
        state = carry.state
        cov = mirrored(state.spread.cov)
        if Linearisation.of(datum).weight is not None:  # a further pass has been given its jumps
            return carry, Restart(jnp.zeros_like(cov), carry.run, datum.observed.any())
        mean, P, R = self._expected(model, state, datum)
        seen, P = diffuse.settled(P, datum.observed)
        e = jnp.where(seen, datum.y - mean, 0)
        inverse = whiten(P + R, seen).inverse()
        distance, share = (e * matvec(inverse, e)).sum(), (inverse * P).sum()
        nu, size = self.dof.astype(e.dtype), seen.sum().astype(e.dtype)
        weight = (nu + size) / (nu + distance)
        run = jnp.where(seen.any(), _ramp(weight, *_DOUBTED) * (carry.run + 1), carry.run)
        jumped = jnp.where(seen.any(), _ramp(run, _LONGEST_RUN - 1, _LONGEST_RUN), 0)
        # Without a prior, each state needs one value to settle it and one to confirm that.
        early = _ramp(carry.age, 2 * model.hidden_dim, 2 * model.hidden_dim - 1) * _ramp(
            carry.age, 0, 1
        )
        vague = _ramp(share / jnp.maximum(size, 1), 0.2, 0.4)
        lost = 1 - (1 - jumped) * (1 - early * vague * _ramp(weight, *_REFUTING))
        factor = jnp.expm1(lost * jnp.log(jnp.maximum(distance * reciprocal(share, share > 0), 1)))

        def widened() -> tuple[Covariance, Array]:
            whole = cov
            if state.diffuse is not None:
                start = state.diffuse.factor.solved()
                loadings = matmul(start.basis, state.diffuse.loadings)
                whole = mirrored(cov + start.between(loadings, loadings))
            added = factor * whole
            if not isinstance(model, LinearModel):
                H = self._base(model).observation(model, state._replace(diffuse=None), datum)[0]
                effects = (H * matmul(inverse, H)).sum(0) * diagonal(whole)
                read = jnp.clip(10 * effects * reciprocal(effects.max(), effects.max() > 0), 0, 1)
                added = added * outer(read, read) + jnp.minimum(factor, 1) * whole
            wider = cov + added
            spread = (
                Covariance(wider) if state.spread[1] is None else Covariance(wider, cholesky(wider))
            )
            return spread, added

        spread, added = sharding.cond(
            factor > 0, widened, lambda: (state.spread, jnp.zeros_like(cov))
        )
        age = (1 - lost) * carry.age + datum.observed.any().astype(e.dtype)
        if state.diffuse is None:  # a prior about as precise as the data confirms them at once
            precise = _ramp(share / jnp.maximum(size, 1), 0.95, 0.85) * seen.any().astype(e.dtype)
            age += 2 * model.hidden_dim * precise * _ramp(carry.age, 1, 0)
        after = Doubts(state._replace(spread=spread), (1 - lost) * run, age)
        return after, Restart(jumped * added, run, seen.any())

    def halves(self, model: GaussianModel, carry: Doubts, datum: Datum) -> Update:
        carry, restart = self._restarted(model, carry, datum)
        return super().halves(model, carry, datum)._replace(notes=(carry, restart))

    def system(self, model: GaussianModel, state: GaussianState, datum: Datum) -> System:
        return self._base(model).system(model, state, datum)

    def _expected(
        self, model: GaussianModel, state: GaussianState, datum: Datum
    ) -> tuple[Array, ...]:
        """The mean and covariance of the noise-free y_n given y_{0:n-1}, and R."""
        H, h, R = self._base(model).observation(model, state._replace(diffuse=None), datum)
        return *diffuse.signal(state, H, h), R

    def _weighed(
        self, e: Array, P: Array, R: Array, seen: Bool[Array, " y"]
    ) -> tuple[Array, Array]:
        """λ, and the log of the Student-t density over the Gaussian one with that weight.

        e is the innovation, and P + R / λ its covariance V. Then r = (R / λ) V⁻¹ e, so R itself is
        never inverted.
        """
        nu = self.dof.astype(e.dtype)

        def again(_: object, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            scale = one_over(carry[0])
            inverse = whiten(P + scale * R, seen).inverse()
            k = scale * (inverse * R).sum()
            pull = scale * matvec(inverse, e)
            return (nu + k) / (nu + (pull * matvec(R, pull)).sum()), k

        def maximised(cov: Array) -> tuple[Array, Array, Array]:
            first = whiten(cov, seen)
            k = (first.precision > 0).sum().astype(e.dtype)
            start = (nu + k) / (nu + (first.successive(e) ** 2 * first.precision).sum())
            weight, k = fold(self.iterations, again, (start, k))
            # Near that weight the Gaussian density goes as λ to the power k / 2 times an
            # exponential, which can be integrated against the gamma law. That is exact if P is 0.
            gammas = stirling_error((nu + k) / 2) - stirling_error(nu / 2) - jnp.log(1 + k / nu) / 2
            excess = gammas + nu / 2 * (jnp.log(weight) - (weight - 1))
            return weight, excess, excess + whiten(P + R / weight, seen).log_density(e, jnp.abs(e))

        # A large innovation is a move of the state or an outlier, and each reading can be a fixed
        # point. So λ starts from both, and the more probable is kept.
        weights, excesses, log_densities = jax.vmap(maximised)(jnp.stack([P + R, R]))
        return choose(
            log_densities[1] > log_densities[0],
            (weights[1], excesses[1]),
            (weights[0], excesses[0]),
        )

    def corrected(self, model: GaussianModel, state: GaussianState, datum: Datum) -> Update:
        linearisation = Linearisation.of(datum)
        excess = jnp.zeros((), datum.y.dtype)
        if linearisation.weight is None:
            mean, P, R = self._expected(model, state, datum)
            seen, P = diffuse.settled(P, datum.observed)
            weight, excess = self._weighed(jnp.where(seen, datum.y - mean, 0), P, R, seen)
            linearisation = linearisation._replace(weight=weight)
        done = self._base(model).corrected(model, state, linearisation.given_to(datum))
        return done._replace(
            log_likelihood=done.log_likelihood + excess, weight=linearisation.weight
        )

    def report(self, model: GaussianModel, datum: Datum, done: Update) -> Step:
        """Innovations are judged by the model's own noise, so that an outlier shows in them."""
        step = super().report(model, datum, done)
        mean, P, R = self._expected(model, done.state, datum)
        seen, finite = diffuse.settled(P, datum.observed)
        white = whiten(finite + R, seen).standardised(jnp.where(seen, datum.y - mean, 0))
        own = {"innovation_cov": P + R, "standardised_innovation": white}
        return step._replace(
            carry=done.notes[0]._replace(state=step.carry),
            estimate=step.estimate | own | _weight_field(done, datum),
        )

    def _repeats(self, model: GaussianModel) -> tuple[PassName, ...]:
        return ("smooth",)

    def reconsidered(self, model: GaussianModel, datum: Datum, seen: SmoothedStep) -> Fields:
        mean, C = seen.signal()
        done = seen.done
        used = seen.done.weight
        noise = whiten(done.system.R, datum.observed)
        nu = self.dof.astype(mean.dtype)
        inverse = noise.inverse()
        r = jnp.where(datum.observed, datum.y - mean, 0)
        absorbed = (inverse * diffuse.settled(C, datum.observed)[1]).sum()
        k = jnp.maximum((noise.precision > 0).sum().astype(r.dtype) - absorbed, 0)
        weight = (nu + k) / (nu + (r * matvec(inverse, r)).sum() / used)
        linearisation = Linearisation(weight=weight, change=jnp.abs(weight - used))
        if not isinstance(model, LinearModel):
            point = seen.point(Linearisation.of(datum), model.hidden_dim)
            linearisation = point._replace(
                weight=weight, change=jnp.maximum(point.change, linearisation.change)
            )
        linearisation = linearisation._replace(jump=done.notes[1])
        return {LINEARISATION: linearisation, "change": linearisation.change} | _weight_field(
            done, datum
        )

    def settled(
        self, model: GaussianModel, passes: Passes, keep: Keep
    ) -> tuple[Fields, Linearisation]:
        """The further passes start again from equal weights, with each jump where it began.

        The filter sees a jump some steps late, and may have believed an early outlier, so its own
        weights would mislead the smoother. Until the new weights have formed, the filter's path is
        still the better place to linearise.
        """

        def begin(found: Linearisation) -> Linearisation:
            return found._replace(jump=_moved_to_starts(found.jump))

        def adjust(i: Array, used: Linearisation, found: Linearisation) -> Linearisation:
            found = found._replace(weight=jnp.where(i == 0, 1, found.weight), jump=used.jump)
            if found.mean is None:
                return found
            early = i < self.iterations // 2
            mean, cov = (jnp.where(early, a, b) for a, b in zip(used[:2], found[:2], strict=True))
            return found._replace(mean=mean, cov=cov)

        return iterate_smoother(self, model, passes, keep, self.iterations, adjust, begin)


def _weight_field(done: Update, datum: Datum) -> Fields:
    return {"weight": jnp.where(datum.observed.any(), done.weight, jnp.nan)}
