"""EM against hmmlearn, least squares and the gradient."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hmmlearn import hmm

import jaxtmm as tmm
from tests.support import KEY, Case, close, covariance, local_level, switching_model

TABLE = np.array([[0.7, 0.2, 0.1], [0.3, 0.6, 0.1], [0.0, 0.3, 0.7]])
INITIAL = np.array([0.5, 0.3, 0.2])
RNG = np.random.default_rng(0)
LAWS = {
    "Gaussian": dict(mean=2 * RNG.normal(size=(3, 2)), cov=covariance(RNG, 2, (3,))),
    "Poisson": dict(rate=np.array([[1.0, 4], [5, 2], [9, 9]])),
    "Categorical": dict(probs=RNG.dirichlet([1] * 4, 3)),
}
THEIRS = {"mean": "means_", "cov": "covars_", "rate": "lambdas_", "probs": "emissionprob_"}


def hidden_markov(law):
    chain = tmm.MarkovChain(transition=TABLE, initial=INITIAL)
    return tmm.HiddenMarkov(chain=chain, emission=getattr(tmm.emissions, law)(**LAWS[law]))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.quick
def test_inference_and_baum_welch_match_hmmlearn_step_for_step(law):
    model, lengths = hidden_markov(law), np.array([60, 25, 40])
    y = np.asarray(tmm.simulate(model, 60, key=KEY, num_series=3).observations)
    flat = np.concatenate([series[:n] for series, n in zip(y, lengths, strict=True)])
    flat = flat if law == "Gaussian" else flat.astype(int)
    options = dict(covariance_type="full", covars_prior=0) if law == "Gaussian" else {}
    peer = getattr(hmm, law + "HMM")(3, init_params="", n_iter=5, tol=-np.inf, **options)
    peer.startprob_, peer.transmat_ = INITIAL, TABLE
    for name, value in LAWS[law].items():
        setattr(peer, THEIRS[name], value)

    close(tmm.smooth(model, y[0]).regime_probs, peer.predict_proba(flat[:60]))
    best, (log_prob, path) = tmm.viterbi(model, y[0]), peer.decode(flat[:60])
    close(best.regimes, path)
    close(best.log_prob, log_prob)

    fitted = tmm.fit(model, y, lengths=lengths, optimizer=tmm.EM(), max_steps=5)
    peer.fit(flat, lengths)
    close(fitted.history, [*peer.monitor_.history, peer.score(flat, lengths)])
    close(fitted.model.chain.transition, peer.transmat_)
    close(fitted.model.chain.initial, peer.startprob_)
    for name in LAWS[law]:
        close(getattr(fitted.model.emission, name), getattr(peer, THEIRS[name]))


def ragged(model, gaps, inputs=None):
    y = np.array(tmm.simulate(model, 40, key=KEY, num_series=12, inputs=inputs).observations)
    y[np.random.default_rng(1).random(y.shape) < gaps] = np.nan
    return y, np.array([40, 7, 31] * 4)


@pytest.mark.parametrize(
    "family",
    ["correlated", "pairwise-lagged", pytest.param("triplet-synchronous", marks=pytest.mark.slow)],
)
def test_linear_steps_never_lower_the_likelihood(family):
    case = Case(family, steps=40)
    y, lengths = ragged(case.model, 0.15, case.inputs)
    start = Case(family, 1).model
    with pytest.warns(UserWarning, match="change of basis"):
        fitted = tmm.fit(
            start, y, inputs=case.inputs, lengths=lengths, optimizer=tmm.EM(), max_steps=15
        )
    assert len(fitted.history) == 16 and (np.diff(fitted.history) > 0).all()
    close(
        fitted.history[-1],
        tmm.log_likelihood(fitted.model, y, inputs=case.inputs, lengths=lengths).sum(),
    )


FIXED_POINTS = {
    "classical": (
        lambda: tmm.StateSpace(
            **Case("classical", inputs=False).arguments
            | dict(transition=np.eye(3) / 2 + 0.1, observation_cov=3 * np.eye(2))
        ),
        {"transition": np.eye(3, dtype=bool), "observation_cov": True, "initial_mean": True},
        0.15,
    ),
    "hidden Markov": (lambda: hidden_markov("Gaussian"), ["chain.transition", "emission"], 0.15),
    "auxiliary chain": (
        tmm.catalog.nonstationary_switching,
        ["chain.regime_transitions", "transition"],
        0,
    ),
    "stationary chain": (
        lambda: eqx.tree_at(
            lambda m: m.chain, hidden_markov("Poisson"), tmm.MarkovChain(transition=TABLE)
        ),
        None,
        0.1,
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (i > 0)) for i, n in enumerate(FIXED_POINTS)],
)
def test_em_and_lbfgs_reach_the_same_optimum(name):
    build, free, gaps = FIXED_POINTS[name]
    y, lengths = ragged(build(), gaps)
    by_em = tmm.fit(build(), y, lengths=lengths, free=free, optimizer=tmm.EM(), max_steps=5000)
    by_slope = tmm.fit(by_em.model, y, lengths=lengths, free=free)
    assert by_em.converged and by_slope.converged
    assert abs(by_em.log_likelihood - by_slope.log_likelihood) < 1e-4


def test_known_states_and_regimes_give_least_squares():
    truth = switching_model(dx=1, dy=1, inputs=True)
    u = np.random.default_rng(0).normal(size=(400, 1))
    drawn = tmm.simulate(truth, 400, key=KEY, inputs=u)
    known = dict(states=drawn.states, regimes=drawn.regimes, inputs=u)
    general = tmm.Switching(**{k: v for k, v in vars(truth).items() if k != "per_step"})
    model = tmm.fit(general, drawn.observations, optimizer=tmm.EM(), max_steps=1, **known).model
    z, r = np.hstack([drawn.states, drawn.observations]), np.asarray(drawn.regimes)
    rows = (r[:-1] == 0) & (r[1:] == 1)
    design = np.hstack([z, np.ones((400, 1)), u])[:-1][rows]
    W = np.linalg.lstsq(design, z[1:][rows])[0].T
    residuals = z[1:][rows] - design @ W.T
    close(np.hstack([model.transition[0, 1], model.offset[0, 1, :, None], model.input[0, 1]]), W)
    close(model.noise_cov[0, 1], residuals.T @ residuals / rows.sum())
    close(model.chain.transition[0, 1], rows.sum() / (r[:-1] == 0).sum())


def test_linear_model_with_known_states():
    drawn = tmm.simulate(local_level(1.0, 2.0), 200, key=KEY)
    x, y = np.asarray(drawn.states), np.asarray(drawn.observations)
    model = tmm.fit(local_level(9.0, 9.0), y, states=x, optimizer=tmm.EM()).model
    close(model.transition_cov.item(), (np.diff(x, axis=0) ** 2).mean(), 1e-5)
    close(model.observation_cov.item(), ((y - x) ** 2).mean())


@pytest.mark.slow
def test_switching_steps_with_gaps_never_lower_the_likelihood():
    y, lengths = ragged(switching_model(), 0.1)
    fitted = tmm.fit(switching_model(1), y, lengths=lengths, optimizer=tmm.EM(), max_steps=10)
    assert len(fitted.history) == 11 and (np.diff(fitted.history) > 0).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted.model))


def test_em_refuses_what_has_no_closed_form():
    case = Case("classical", inputs=False)
    for model, options in [
        (case.model, dict(free={"observation_cov": np.eye(2, dtype=bool)})),
        (Case("classical", inputs=False, per_step=True).model, dict(free=["initial_mean"])),
        (tmm.Parametric(lambda _: case.model, {"a": 1.0}), {}),
    ]:
        with pytest.raises(ValueError, match="no closed-form step"):
            tmm.fit(model, case.y, optimizer=tmm.EM(), **options)
