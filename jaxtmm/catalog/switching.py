"""Autoregressions and regressions whose parameters follow a hidden chain."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxtmm.catalog.arguments import in_shape
from jaxtmm.models.arguments import Stepped, float_dtype, one_of, whole_number
from jaxtmm.models.chains import MarkovChain
from jaxtmm.models.component import cast, replace_unchecked
from jaxtmm.models.markov_autoregression import RANKS, MarkovAutoregression
from jaxtmm.runtime.precision import keeps_digits
from jaxtmm.runtime.types import Numbers


@keeps_digits
def markov_autoregression(
    num_regimes: int,
    order: int,
    *,
    num_inputs: int = 0,
    switching: Sequence[str] = ("mean",),
    num_transition_inputs: int = 0,
    mean: Numbers | None = None,
    ar: Numbers | None = None,
    variance: Numbers | None = None,
    coefficients: Numbers | None = None,
    transition: Stepped | None = None,
    odds: Numbers | None = None,
    initial: Numbers | None = None,
) -> MarkovAutoregression:
    """Hamilton's model. With r_n the regime, and e_n standard normal:

        y_n = mean[r_n] + coefficients[r_n] . u_n + a_n
        a_n = sum_i ar[r_n, i] a_{n-i} + sqrt(variance[r_n]) e_n

    With `order=0` it is a switching regression. Its likelihood is conditional on the first `order`
    consecutive observations. Across a later gap, moments are matched as `GPB2` does. A simulation
    starts from a = 0. If the mean or the coefficients switch, the filter follows all K^order
    tuples of recent regimes, though it reports the current regime alone.

    Args:
        num_regimes: K.
        order: p.
        num_inputs: the number of regressors, which are the first columns of `inputs`.
        switching: which of "mean", "ar", "variance" and "coefficients" depend on the regime. Those
            have a leading axis of length K.
        num_transition_inputs: the number of further columns z of `inputs`, which move the chain:
            p(r_n = k | r_{n-1} = j) is proportional to transition[j, k] exp(odds[j, k] . z_n).
        mean: one number.
        ar: shape (p,). `fit` keeps it stationary unless it switches.
        variance: one number.
        coefficients: shape (num_inputs,).
        transition: shape (K, K). By default, a regime lasts about ten steps.
        odds: shape (K, K - 1, num_transition_inputs), as those of the last k are zero; zero by
            default.
        initial: the law of r_0, shape (K,). By default, the stationary law of the first table.
    """
    count = whole_number("num_regimes", num_regimes, 1)
    names = (switching,) if isinstance(switching, str) else switching
    chosen = tuple(sorted({one_of("switching", name, *RANKS) for name in names}))
    widths = {
        "ar": whole_number("order", order, 0),
        "coefficients": whole_number("num_inputs", num_inputs, 0),
    }
    if count > 1 and not any(widths.get(name, 1) for name in chosen):
        raise ValueError(f"switching: expected a parameter that the model has, got {chosen}")
    given = {
        "mean": mean,
        "ar": ar,
        "variance": variance,
        "coefficients": coefficients,
        "odds": odds,
    }
    shapes = {
        n: ((count,) if n in chosen else ()) + (widths.get(n, 1),) * rank
        for n, rank in RANKS.items()
    }
    shapes["odds"] = (
        count,
        count - 1,
        whole_number("num_transition_inputs", num_transition_inputs, 0),
    )
    arrays = {
        name: np.zeros(shape) if given[name] is None else in_shape(name, given[name], shape)
        for name, shape in shapes.items()
    }
    sticky = 0.9 * np.eye(count) + 0.1 * (1 - np.eye(count)) / (count - 1) if count > 1 else [[1]]
    chain = MarkovChain(transition=sticky if transition is None else transition, initial=initial)
    if chain.num_regimes != count:
        raise ValueError(
            f"transition: expected shape {(count, count)}, got {chain.transition.shape}"
        )
    model = MarkovAutoregression(chain=chain, switching=chosen, **arrays)
    left_out = {name: jnp.full(shapes[name], np.nan) for name in RANKS if given[name] is None}
    lacking = tuple(name for name, array in left_out.items() if array.size)
    model = replace_unchecked(model, **left_out, _left_out=lacking)
    return cast(model, float_dtype(given, transition, initial))
