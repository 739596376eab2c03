"""Noise that enters as G w, against dense conditioning of the model with G Q G' written out."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtmm as tmm
from tests.oracles.dense import Dense
from tests.support import KEY, Case, check_gradient, close, covariance, same

GAIN = np.array([0.5, 1.0])


def with_gain(family, per_step=False, width=2):
    """A model with a gain, its dense form, and data."""
    case, rng = Case(family, inputs=False, gaps=True), np.random.default_rng(1)
    joint = "noise_cov" in case.arguments
    G = rng.normal(size=(6,) * per_step + (5 if joint else 3, width + joint))
    W = covariance(rng, width + 2 - joint)
    own, spread = dict(noise_cov=W), dict(noise_cov=G @ W @ G.mT) if joint else {}
    if not joint:
        Q, S, R = W[:width, :width], W[:width, width:], W[width:, width:]
        own, spread = dict(transition_cov=Q), dict(transition_cov=G @ Q @ G.mT)
        if family == "correlated":
            own |= dict(cross_cov=S, observation_cov=R)
            spread["cross_cov"] = G @ S
    dense = Dense(case.arguments | own | spread, 6, per_step=list(spread) * per_step)
    model = case.cls(**case.arguments | own, noise_gain=tmm.PerStep(G) if per_step else G)
    return model, dense, np.where(np.isnan(case.y), np.nan, dense.draw(rng)[1])


@pytest.mark.parametrize(
    "family, per_step, width",
    [("correlated", False, 2), ("triplet-lagged", True, 2)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in (("classical", True, 4), ("pairwise-synchronous", False, 2))
    ],
)
@pytest.mark.ci
def test_the_smoother_equals_dense_conditioning(family, per_step, width):
    model, dense, y = with_gain(family, per_step, width)
    result, law, x = tmm.smooth(model, y), dense.given(y), model.state_dim
    means, covs = law.moments(dense.hidden[:-1])
    close(result.log_likelihood, law.log_likelihood, 1e-8)
    close(result.mean, means[:, :x], 1e-8)
    close(result.cov, covs[:, :x, :x], 1e-8)


def tracker(variance=0.2, **changes):
    arguments = dict(transition=[[1, 1], [0, 1]], observation=[[1, 0]], observation_cov=1.0)
    arguments |= dict(initial_mean=[0, 0], initial_cov=np.eye(2))
    return tmm.StateSpace(**arguments | dict(noise_gain=GAIN, transition_cov=variance) | changes)


def spread_out(variance=0.2):
    return tracker(noise_gain=None, transition_cov=variance * np.outer(GAIN, GAIN))


@pytest.mark.parametrize("optimizer", [None, tmm.EM()])
def test_a_fit_keeps_the_gain_and_learns_the_variance(optimizer):
    y = tmm.simulate(tracker(), 400, key=KEY).observations
    fitted = tmm.fit(tracker(1.0), y, optimizer=optimizer, max_steps=300)
    assert fitted.num_parameters == 2 and fitted.converged
    close(fitted.model.noise_gain[:, 0], GAIN, 0)
    q, r = fitted.model.transition_cov[0, 0], fitted.model.observation_cov
    heights = [
        tmm.log_likelihood(spread_out(q * k).replace(observation_cov=r), y) for k in (0.99, 1, 1.01)
    ]
    assert np.argmax(heights) == 1 and abs(q - 0.2) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, width", [("correlated", 2), ("classical", 4), ("triplet-lagged", 2)]
)
@pytest.mark.ci
def test_a_step_of_em_follows_the_gradient_in_the_covariance_of_w(family, width):
    """By Fisher's identity, EM moves a covariance W of T draws by 2 W (slope in W) W / T."""
    model, _, y = with_gain(family, width=width)
    name = "noise_cov" if "triplet" in family else "transition_cov"
    free = [name, "cross_cov", "observation_cov"] if family == "correlated" else [name]
    moved = tmm.fit(model, y, free=free, optimizer=tmm.EM(), max_steps=1).model
    slopes = jax.grad(tmm.log_likelihood)(model, y)
    if family == "correlated":
        slopes = eqx.tree_at(lambda m: m.cross_cov, slopes, slopes.cross_cov / 2).joint_noise_cov()
        W, after = model.joint_noise_cov(), moved.joint_noise_cov()
    else:
        slopes, W, after = (getattr(m, name) for m in (slopes, model, moved))
    close(after, W + 2 * W @ slopes @ W / len(y), 1e-7)


def test_the_gain_is_fitted_only_when_it_is_named():
    y = tmm.simulate(tracker(), 400, key=KEY).observations
    start, mask = tracker(noise_gain=[0.5, 0.7]), [[False], [True]]
    fitted = tmm.fit(start, y, free={"noise_gain": mask})
    close(fitted.model.noise_gain[:, 0], GAIN, 0.1)
    with pytest.raises(ValueError, match="EM has no closed-form step for noise_gain"):
        tmm.fit(start, y, free={"noise_gain": mask}, optimizer=tmm.EM())
    with pytest.raises(ValueError, match=r"transition_cov: expected shape \(1, 1\), got \(2, 2\)"):
        tracker(np.eye(2))
    with pytest.raises(ValueError, match=r"noise_gain: expected shape \(2, 1\), got \(3, 1\)"):
        tracker(noise_gain=np.ones((3, 1)))


@pytest.mark.slow
def test_sums_and_conversions_keep_the_law_and_the_gain():
    y, C = np.array(tmm.simulate(tracker(), 30, key=KEY).observations), tmm.catalog
    season, chain = C.seasonal(3, 0.1, initial_cov=1.0), tmm.MarkovChain(transition=[[1.0]])
    for convert in (
        lambda m: m + m,
        lambda m: season + m + season,
        lambda m: C.coloured_noise(m, 0.5),
        lambda m: C.coloured_noise(m + season, 0.5),
        tmm.to_pairwise,
        lambda m: tmm.to_pairwise(m, timing="synchronous"),
    ):
        model = convert(tracker())
        assert model.noise_gain is not None
        same(tmm.filter(model, y), tmm.filter(convert(spread_out()), y), names=["mean", "cov"])
        close(tmm.log_likelihood(tmm.to_state_space(model), y), tmm.log_likelihood(model, y))
    jumping = tmm.Switching.from_state_space(chain, [tracker()])
    close(tmm.log_likelihood(jumping, y, method=tmm.GPB2()), tmm.log_likelihood(tracker(), y))
    fitted = tmm.fit(tracker() + season, y)
    assert fitted.num_parameters == 3 and not fitted.model.transition_cov[1].any()
    close(fitted.model.noise_gain[:2, 0], GAIN, 0)
    correlated = tracker(cross_cov=0.3)
    drawn = tmm.filter(correlated, y, method=tmm.Particle(20_000, "optimal"), key=KEY)
    same(drawn, tmm.filter(correlated, y), 0.06, ["mean"])
    check_gradient(lambda m: tmm.log_likelihood(m, y), correlated)
