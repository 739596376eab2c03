"""Whether `fit` reaches the highest maximum from its default starts, on random models.

Each series is simulated in NumPy from an ARMA, structural or regression model. It then gets a
random level, random units and random gaps, and its inputs get means. The default fit is compared
with the best of 32 random starts, and with statsmodels' estimates scored by the same likelihood.
"""

import itertools
import warnings
from collections import Counter

import jax
import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.api import SARIMAX, UnobservedComponents

import jaxtmm as tmm

C = tmm.catalog
COUNT, STEPS, MARGIN = 200, 200, 0.01


def polynomial(rng, order):
    """Draw the coefficients of a stationary autoregression, through its partial correlations."""
    found = np.zeros(0)
    for partial in rng.uniform(-0.9, 0.9, order):
        found = np.append(found - partial * found[::-1], partial)
    return found


def arma_path(rng, p, q):
    shocks = rng.normal(size=STEPS + 300)
    return lfilter(np.r_[1, -polynomial(rng, q)], np.r_[1, -polynomial(rng, p)], shocks)[300:]


class Arima:
    def __init__(self, p, d, q, inputs=0):
        self.order, self.inputs = (p, d, q), inputs
        self.name = f"ARIMA{self.order}" + " with inputs" * bool(inputs)

    def path(self, rng):
        p, d, q = self.order
        path = arma_path(rng, p, q)
        return path.cumsum() if d else path

    def model(self, found=None):
        """Make the model with its values left out, or with those that statsmodels found."""

        def values(prefix):
            return None if found is None else [v for k, v in found.items() if k.startswith(prefix)]

        variance = found and found["sigma2"]
        model = C.sarima(self.order, ar=values("ar."), ma=values("ma."), variance=variance)
        if not self.order[1]:
            model += C.constant(found and found["const"])
        return model + C.regression(self.inputs, coefficients=values("x")) if self.inputs else model

    def peer(self, y, u):
        columns = np.column_stack([np.ones((STEPS, int(not self.order[1]))), u])
        exog = columns if columns.size else None
        return SARIMAX(y, exog, order=self.order, use_exact_diffuse=True)


class Structural:
    def __init__(self, slope=False, period=None, ar=False, cycle=False, inputs=0):
        self.slope, self.period, self.ar, self.cycle, self.inputs = slope, period, ar, cycle, inputs
        others = {"season": period, "AR(1)": ar, "cycle": cycle, "inputs": inputs}
        self.name = " + ".join(["trend" if slope else "level", *filter(others.get, others)])

    def path(self, rng):
        def shocks(least, most):
            return 10 ** rng.uniform(least, most) * rng.normal(size=STEPS)

        path = rng.normal(size=STEPS) + shocks(-1.5, 0.5).cumsum()
        if self.slope:
            path += shocks(-2.5, -1).cumsum().cumsum()
        if self.period:
            moves = shocks(-2, -0.5)
            moves[: self.period] += 3 * rng.normal(size=self.period)
            path += lfilter([1], np.ones(self.period), moves)
        if self.ar:
            path += lfilter([1], [1, -rng.uniform(-0.9, 0.9)], shocks(0, 0.5))
        if self.cycle:
            turn = rng.uniform(0.85, 0.98) * np.exp(2j * np.pi / rng.uniform(5, 30))
            moves = 10 ** rng.uniform(-0.3, 0.3) * (rng.normal(size=(STEPS, 2)) @ [1, 1j])
            path += lfilter([1], [1, -turn], moves).real
        return path

    def model(self, found=None):
        """Make the model with its values left out, or with those that statsmodels found."""
        value = (found or {}).get
        level, noise = value("sigma2.level"), value("sigma2.irregular")
        if self.slope:
            model = C.local_linear_trend(level, value("sigma2.trend"), noise)
        else:
            model = C.local_level(level, noise)
        if self.period:
            model += C.seasonal(self.period, value("sigma2.seasonal"))
        if self.ar:
            model += C.sarima((1, 0, 0), ar=found and [value("ar.L1")], variance=value("sigma2.ar"))
        if self.cycle:
            period = found and np.clip(2 * np.pi / value("frequency.cycle"), 2 + 1e-9, 1e5)
            damping = found and np.clip(value("damping.cycle"), 1e-9, 1 - 1e-9)
            model += C.cycle(period, damping, value("sigma2.cycle"))
        if self.inputs:
            slopes = found and [v for k, v in found.items() if k.startswith("beta.")]
            model += C.regression(self.inputs, coefficients=slopes)
        return model

    def peer(self, y, u):
        return UnobservedComponents(
            y,
            "lltrend" if self.slope else "llevel",
            seasonal=self.period,
            autoregressive=int(self.ar) or None,
            exog=u if self.inputs else None,
            use_exact_diffuse=True,
            **dict.fromkeys(("cycle", "stochastic_cycle", "damped_cycle"), self.cycle),
        )


KINDS = [
    *(Arima(p, 0, q) for p, q in [(1, 0), (3, 0), (0, 2), (1, 1), (2, 1), (2, 2), (3, 2)]),
    *(Arima(0, 1, 1), Arima(1, 1, 1)),
    *(Arima(1, 0, 0, inputs=2), Arima(1, 0, 1, inputs=1), Arima(0, 1, 1, inputs=2)),
    *(Structural(), Structural(slope=True), Structural(period=4), Structural(True, 12)),
    *(Structural(ar=True), Structural(cycle=True)),
    *(Structural(inputs=2), Structural(period=7, inputs=1)),
]


def gaps(rng):
    """Draw the steps that are missing: none, scattered ones, a run, or all but one in 2 or 3."""
    n, first = np.arange(STEPS), rng.integers(STEPS - 40)
    patterns = [
        n < 0,
        rng.random(STEPS) < rng.uniform(0.05, 0.4),
        (n >= first) & (n < first + rng.integers(5, 40)),
        n % rng.integers(2, 4) > 0,
    ]
    return patterns[rng.choice(4, p=[0.2, 0.45, 0.25, 0.1])]


def series(kind, rng):
    moves = rng.normal(size=(STEPS, kind.inputs))
    y = (
        kind.path(rng)
        + moves @ rng.normal(size=kind.inputs)
        + rng.normal() * 10 ** rng.uniform(0, 3)
    )
    means = rng.normal(size=kind.inputs) * 10 ** rng.uniform(0, 2, kind.inputs)
    u = (moves + means) * 10 ** rng.uniform(-2, 2, kind.inputs)
    return np.where(gaps(rng), np.nan, y * 10 ** rng.uniform(-4, 4)), u


def peer_height(kind, y, u, data):
    peer = kind.peer(y, u)
    try:
        found = peer.fit(disp=False, maxiter=500, return_params=True)
        model = kind.model(dict(zip(peer.param_names, found, strict=True)))
    except (ValueError, np.linalg.LinAlgError):  # it has failed, or ended on a unit root
        return -np.inf
    return np.nan_to_num(tmm.log_likelihood(model, y, **data), nan=-np.inf)


def is_saddle(fitted, y, data):
    """Whether fits that start a little way from the estimate, all round it, climb well above it."""
    rng = np.random.default_rng(0)
    near = [nudged(fitted, rng) for _ in range(8)]
    found = tmm.fit(near[0], y, starts=near[1:], progress=False, **data)
    return found.log_likelihood > fitted.log_likelihood + MARGIN


def nudged(fitted, rng):
    def moved(name, value):
        shift = 1e-3 * rng.normal(size=value.shape)
        if name.endswith((".ar", ".ma")):  # shrinking the roots first keeps them valid
            return value * 0.99 ** np.arange(1, len(value) + 1) + shift / 10
        return value * (1 - abs(shift) if name.endswith("damping") else 1 + shift)

    own = {k: np.asarray(v) for k, v in fitted.params.items() if not hasattr(fitted.model, k)}
    return fitted.model.replace(**{name: moved(name, value) for name, value in own.items()})


def cases(seed=0):
    for number, kind in zip(range(COUNT), itertools.cycle(KINDS)):
        y, u = series(kind, np.random.default_rng([seed, number]))
        yield number, kind, y, u, {"inputs": u} if kind.inputs else {}


def main(repeats):
    warnings.simplefilter("ignore")
    tally = Counter()
    for number, kind, y, u, data in cases():
        fitted = tmm.fit(kind.model(), y, progress=False, **data)
        many = tmm.fit(
            kind.model(), y, starts=32, key=jax.random.key(number), progress=False, **data
        )
        behind = many.log_likelihood - fitted.log_likelihood
        behind_peer = peer_height(kind, y, u, data) - fitted.log_likelihood
        reached = max(behind, behind_peer) <= MARGIN
        tally.update(reached=int(reached), converged=int(fitted.converged))
        tally.update(ahead=int(behind_peer < -MARGIN))
        if not reached:
            saddle = bool(fitted.converged and is_saddle(fitted, y, data))
            tally.update(saddles=int(saddle))
            print(
                f"  series {number}, {kind.name}: {behind:.2f} below the 32 starts and "
                f"{behind_peer:.2f} below statsmodels; {fitted.message[:30]}",
                flush=True,
            )
    print(f"{COUNT} random models: {tally['converged']} converged")
    print(f"  within {MARGIN} of the best of 32 starts and of statsmodels: {tally['reached']}")
    print(f"  of the others, converged on a saddle: {tally['saddles']}")
    print(f"  above statsmodels by {MARGIN}: {tally['ahead']}")
