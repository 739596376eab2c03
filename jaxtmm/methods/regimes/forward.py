"""The exact filter of hidden Markov models and of the exact switching family."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtmm.methods.base import AbstractMethod, Datum, Past
from jaxtmm.methods.regimes import branches as pairs
from jaxtmm.methods.regimes.branches import Branches, Mixture
from jaxtmm.methods.regimes.collapsing import GPB2
from jaxtmm.methods.regimes.hamilton import Hamilton
from jaxtmm.methods.regimes.mixture import MixtureMethod
from jaxtmm.methods.regimes.recursion import with_known_jumps
from jaxtmm.models.arguments import flag
from jaxtmm.models.general import AbstractExactSwitching
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.switching import ExactSwitching
from jaxtmm.numerics.affine import Affine, entering
from jaxtmm.numerics.discrete import Law, below_peak, log, normalise
from jaxtmm.numerics.links import EveryPair, Links, PairLaw, Stage


class Forward(MixtureMethod):
    """Exact inference in `HiddenMarkov` and the exact switching family, and their default.

    Across a gap in an `ExactSwitching` model, the missing y is carried as a Gaussian for each
    regime, as `GPB2` does. Unless y_n has no effect on y_{n+1}, that is an approximation.

    Args:
        parallel: use associative scans, of depth log T and work T log T. For one long series on
            a GPU. A switching model then cannot have gaps.
    """

    parallel: bool = eqx.field(static=True)

    def __init__(self, parallel: bool = False) -> None:
        self.parallel = flag("parallel", parallel)

    @property
    def associative(self) -> bool:
        return self.parallel

    def accepts(self, model: Any) -> bool:
        return isinstance(
            model, HiddenMarkov | ExactSwitching | AbstractExactSwitching
        ) or Hamilton().accepts(model)

    def configure(self, model: Any, patterns: Any, given: frozenset[str]) -> AbstractMethod:
        if Hamilton().accepts(model):
            if self.parallel:
                raise ValueError(
                    "method: a Markov autoregression has no parallel form; use Forward()"
                )
            return Hamilton()
        if isinstance(model, HiddenMarkov):
            if not model.emission.by_channel:
                require_whole_gaps(patterns(), "your own emission")
            if model.emission.autoregressive and not patterns().all():
                raise ValueError(
                    "y: an emission that depends on y_{n-1} has no exact filter across a gap; "
                    "use method=Particle(n)"
                )
        elif isinstance(model, AbstractExactSwitching) and not patterns().all():
            raise ValueError(
                "y: the general exact family has no exact filter across a gap; "
                "use method=Particle(n)"
            )
        elif self.parallel and not patterns().all():
            raise ValueError("y: Forward(parallel=True) cannot cross a gap; use Forward()")
        return Forward() if "state" in given else self

    def gains_without_gaps(self, model: Any, shared: bool) -> bool:
        return not self.parallel and not isinstance(model, AbstractExactSwitching)

    def ahead(self, model: Any, carry: Any) -> tuple[AbstractMethod, Any]:
        return Forward(), carry

    def links(self, model: Any, datum: Datum) -> tuple[Links, ...]:
        """Merging over g before r moves is exact if only the arriving regime affects the step."""
        if self.parallel or isinstance(model, AbstractExactSwitching):
            return (EveryPair(model.regimes.size),)
        split = isinstance(model, HiddenMarkov) or datum.complete and not model.by_pair
        return model.chain.links(split)

    def branches(self, model: Any, carry: Mixture, datum: Datum, stage: Stage) -> Branches:
        if not isinstance(model, ExactSwitching):
            branches = pairs.exact_terms(model, carry, datum, stage.links).branches(
                carry, stage.links
            )
            return branches if datum.state is None else _given_state(branches, datum.state)
        if datum.complete or self.parallel:
            branches = pairs.exact_terms(model, carry, datum, stage.links).branches(
                carry, stage.links
            )
        else:
            branches = GPB2().branches(model, carry, datum, stage)
        # A traced transition escapes the constructor's check.
        x = model.state_dim
        exact = (carry.past.model(model).transition[..., x:, :x] == 0).all()
        return branches._replace(
            log_likelihoods=branches.log_likelihoods + jnp.where(exact, 0, jnp.nan)
        )

    def carries(self, model: Any, carry: Any, over_time: Any) -> Any:
        """The regime probabilities by one scan; then, given them, means and covariances."""
        size, x = model.regimes.size, model.state_dim
        eye = jnp.eye(size, dtype=carry.y.dtype)

        def shifted(first: Array, rest: Array) -> Array:
            return jnp.concatenate([first[None], rest[:-1]])

        carries = over_time(
            lambda m, d: carry._replace(y=d.y, observed=d.observed, past=Past.of(m, d))
        )
        carries = jax.tree.map(shifted, carry, carries)

        def table(now: Any, datum: Datum, before: Mixture) -> Array:
            ((links, factors),) = self.stages(now, before.past, datum)
            terms = pairs.exact_terms(now, before, datum, links)
            return log(factors) + below_peak(with_known_jumps(now, terms.log_likelihoods, datum))[0]

        tables = over_time(table, carries, idle=log(eye))
        totals = entering(_log_product, jnp.broadcast_to(carry.log_probs, eye.shape), tables)[:, 0]
        scale = jax.vmap(normalise)(totals)[1]
        log_probs = totals - jnp.where(scale == -jnp.inf, 0, scale)[:, None]
        carries = carries._replace(law=Law.from_logs(log_probs.at[0].set(carry.log_probs)))
        if x:
            carries = _scan_moments(self, x, carries, over_time)
        return carries, jnp.ones(len(totals), bool)

    def backward_carries(self, model: Any, back: Any, carries: Any, over_time: Any) -> Any:
        idle = Affine.identity(back.probs, with_cov=False)

        def origins(now: Any, datum: Datum, before: Mixture) -> tuple[Affine, Mixture, Array]:
            done = self.merged(now, before, datum)
            return idle._replace(A=done.origins[0].factors), done.after, jnp.asarray(True)

        blank = jax.tree.map(lambda a: a[0], carries)
        maps, after, live = over_time(origins, carries, idle=(idle, blank, False))
        probs = entering(Affine.then, Affine.constant(back.probs), maps, reverse=True).b
        joint = jnp.roll(maps.A * probs[:, None], -1, axis=0)
        inner = jnp.roll(live, -1).at[-1].set(False)[:, None, None]
        joint = jnp.where(inner, joint, back.pairs.table()[None])
        return type(back)(probs, after.means, after.covs, PairLaw((joint,), back.pairs.links))


def require_whole_gaps(observed: np.ndarray, what: str) -> None:
    """Raise if some step has both observed and missing channels."""
    if (observed.any(1) & ~observed.all(1)).any():
        raise ValueError(f"y: with {what}, a step must have all of its channels or none")


def _given_state(branches: Branches, x: Array) -> Branches:
    known = ~jnp.isnan(x)
    density, *law = pairs.conditioned(branches.means, branches.covs, jnp.where(known, x, 0), known)
    return Branches(branches.log_likelihoods + density, *law)


def _log_product(a: Float[Array, "V V"], b: Float[Array, "V V"]) -> Float[Array, "V V"]:
    """The product of two tables of logarithms, up to a constant that keeps it near zero."""
    return below_peak(normalise(a.T[:, :, None] + b[:, None, :])[1])[0]


def _scan_moments(method: Forward, x: int, carries: Mixture, over_time: Any) -> Mixture:
    """Given rho, the means follow an affine map; given the means, so do the covariances."""

    def scan(name: str, where: tuple, carries: Mixture) -> Mixture:
        first = getattr(carries, name)[0][where]

        def affine(now: Any, datum: Datum, before: Mixture) -> Affine:
            def moved(flat: Array) -> Array:
                block = getattr(before, name).at[where].set(flat.reshape(first.shape))
                after = method.merged(now, before._replace(**{name: block}), datum).after
                return getattr(after, name)[where].ravel()

            zero = jnp.zeros(first.size, first.dtype)
            return Affine(jax.jacfwd(moved)(zero), moved(zero))

        maps = over_time(affine, carries, idle=Affine.identity(first.ravel(), with_cov=False))
        values = entering(Affine.then, Affine.constant(first.ravel()), maps).b
        whole = (
            getattr(carries, name).at[(slice(None), *where)].set(values.reshape(-1, *first.shape))
        )
        return carries._replace(**{name: whole})

    every, hidden = slice(None), slice(x)
    return scan("covs", (every, hidden, hidden), scan("means", (every, hidden), carries))
