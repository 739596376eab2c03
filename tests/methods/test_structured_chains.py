"""Semi-Markov and factored chains, against enumeration and against their own full tables."""

from operator import attrgetter

import jax
import numpy as np
import pytest

import jaxtmm as tmm
from tests.oracles.enumeration import Enumeration
from tests.support import KEY, check_gradient, close, same, switching_arguments

JUMPS = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.8, 0.2, 0]])
NAMES = "transition", "noise_cov", "offset"


def semi_markov(count=2, longest=3, initial=None, seed=0):
    """A chain, and its table and initial law written out entry by entry."""
    rng, size = np.random.default_rng(seed), count * longest
    jumps = JUMPS if count == 3 else rng.dirichlet([2] * count, count)
    sojourns, table = rng.dirichlet([3] * longest, count), np.eye(size, k=-count)
    for j, k, d in np.ndindex(count, count, longest):
        table[j, d * count + k] = jumps[j, k] * sojourns[k, d]
    law = np.linalg.matrix_power(table, 4096)[0]
    law = law if initial is None else (sojourns.T * initial).ravel()
    chain = tmm.AuxiliaryChain.from_sojourns(jumps=jumps, sojourns=sojourns, initial=initial)
    return chain, table, law


def factored():
    rng = np.random.default_rng(0)
    of_u, of_r, first = rng.dirichlet([2] * 3, 3), rng.dirichlet([2] * 3, (3, 3)), [0.2, 0.3, 0.5]
    slow = tmm.MarkovChain(transition=of_u, initial=first)
    chain = tmm.AuxiliaryChain(auxiliary=slow, regime_transitions=of_r, regime_initial=first)
    assert len(chain.edges(split=True)) == 2
    return chain, np.einsum("ab,bjk->ajbk", of_u, of_r).reshape(9, 9), np.kron(first, first)


def as_table(model):
    chain = model.chain
    table = dict(transition=chain.transition, initial=chain.initial, num_regimes=chain.num_regimes)
    return model.replace(chain=tmm.AuxiliaryChain.from_joint(**table))


def switching(chain, by_pair=False, exact=True):
    """A model, and its coefficients by pair."""
    size = chain.regimes.size
    arguments = switching_arguments(size=size, dx=1, dy=1, exact=exact)[2]
    own = {name: arguments[name] if by_pair else arguments[name][0] for name in NAMES}
    pairs = {name: np.broadcast_to(own[name], arguments[name].shape) for name in NAMES}
    cls = tmm.ExactSwitching if exact else tmm.Switching
    return cls(chain=chain, **arguments | own), arguments | pairs


def hidden_markov(chain):
    means = chain.by_regime(2.0 * np.arange(chain.num_regimes))
    emission = tmm.emissions.Gaussian(mean=means, cov=np.ones(len(means)))
    return tmm.HiddenMarkov(chain=chain, emission=emission)


@pytest.mark.parametrize(
    "made, by_pair, steps",
    [
        (semi_markov, True, 4),
        (factored, False, 3),
        pytest.param(lambda: semi_markov(initial=[0.3, 0.7]), False, 4, marks=pytest.mark.slow),
        pytest.param(lambda: semi_markov(longest=1), False, 4, marks=pytest.mark.slow),
        pytest.param(factored, True, 3, marks=pytest.mark.slow),
    ],
)
@pytest.mark.ci
def test_the_exact_filter_equals_enumeration(made, by_pair, steps):
    chain, table, law = made()
    close(chain.transition, table)
    close(chain.initial, law)
    (model, arguments), y = switching(chain, by_pair), np.array([[0.3], [-1], [2], [0.5]])[:steps]
    paths, keep = Enumeration(table, law, arguments, steps).given(y), ["mean", "cov", "joint_probs"]
    filtered = tmm.filter(model, y, keep=keep)
    smoothed, best = tmm.smooth(model, y), tmm.viterbi(model, y)
    close(filtered.log_likelihood, paths.log_likelihood)
    for result, n in ((filtered, steps - 1), (smoothed, 0), (smoothed, 1)):
        close(result.joint_probs[n], paths.probs(n))
        close(result.mean[n], paths.moments(n)[0])
        close(result.cov[n], paths.moments(n)[1])
    pairs = [*map(paths.pair_probs, range(steps - 1)), paths.probs(steps - 1)[:, None] * table]
    close(smoothed.transition_probs, pairs)
    close(best.auxiliary * chain.num_regimes + best.regimes, paths.paths[paths.log_joint.argmax()])
    close(best.log_prob, paths.log_joint.max())


@pytest.mark.slow
@pytest.mark.parametrize("made", [semi_markov, factored])
def test_every_method_equals_that_on_the_table(made):
    chain, y = made()[0], np.random.default_rng(0).normal(size=(2, 9, 1))
    gappy, lengths = np.where(np.arange(9)[:, None] == 4, np.nan, y), np.array([9, 6])
    exact, general = switching(chain)[0], switching(chain, exact=False)[0]
    for model, data, method in (
        (exact, gappy, None),
        (exact, y, tmm.Forward(parallel=True)),
        (general, y, tmm.GPB2()),
        (general, gappy, tmm.IMM()),
        (hidden_markov(chain), gappy, None),
    ):
        both = [
            tmm.smooth(m, data, method=method, lengths=lengths) for m in (model, as_table(model))
        ]
        same(*both)
    for verb in (
        lambda m: tmm.forecast(m, y, 3),
        lambda m: tmm.simulate(m, 20, key=KEY),
        lambda m: tmm.filter(m, y, method=tmm.Particle(30), key=KEY),
        lambda m: tmm.filter(m, y, regimes=np.array([0, -1, 1] * 3)),
        lambda m: tmm.filter(m, y, keep=["standardised_innovation", "regime_cov"]),
        lambda m: jax.jit(tmm.smooth)(m, y),
    ):
        same(verb(exact), verb(as_table(exact)))
    resumed = tmm.filter(exact, y[:, 4:], state=tmm.filter(exact, y[:, :4]).state)
    close(resumed.mean, tmm.filter(exact, y).mean[:, 4:])
    check_gradient(lambda m: tmm.log_likelihood(m, y).sum(), exact)


@pytest.mark.slow
@pytest.mark.parametrize("made", [semi_markov, factored])
def test_posterior_paths_have_the_smoothed_law_of_pairs(made):
    model, y = hidden_markov(made()[0]), np.array([0.3, 1.5, 2.0, 0.5])
    v, size = np.asarray(tmm.sample_posterior(model, y, 20_000, key=KEY).states), model.regimes.size
    shares = np.bincount(v[:, 1] * size + v[:, 2], minlength=size**2).reshape(size, size) / len(v)
    close(shares, tmm.smooth(as_table(model), y).transition_probs[1], 0.012)


def test_smoothing_holds_no_table_until_it_is_read():
    model = hidden_markov(semi_markov(3, 200)[0])
    result = tmm.smooth(model, np.random.default_rng(0).normal(size=1000))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(result)) < 30e6
    assert "600 members in lanes" in tmm.explain(tmm.log_likelihood, model, np.zeros(9))[0].reason
    assert "transition_probs=float64[1000, 600, 600]" in repr(result)
    row = jax.tree.map(lambda a: a[7] if a.shape[:1] == (1000,) else a, result)
    close(row.transition_probs.sum(1), result.joint_probs[7])
    close(row.transition_probs.sum(0), result.joint_probs[8])


@pytest.mark.parametrize("optimizer", [None, pytest.param(tmm.EM(), marks=pytest.mark.slow)])
def test_a_fit_learns_the_sojourns_and_jumps_and_stays_semi_markov(optimizer):
    truth = semi_markov(3, 8)[0]
    drawn = tmm.simulate(hidden_markov(truth), 3000, key=KEY)
    start = truth.replace(jumps=(1 - np.eye(3)) / 2, sojourns=np.full((3, 8), 1 / 8))
    r = np.asarray(drawn.regimes)
    fitted = tmm.fit(
        hidden_markov(start), drawn.observations, regimes=r, free="chain", optimizer=optimizer
    )
    assert fitted.converged and fitted.num_parameters == 24
    # With r known the estimates are frequencies, but for the two stays that are cut short.
    begins, chain = np.flatnonzero(np.diff(r)) + 1, fitted.model.chain
    kinds, stays, following = r[begins[:-1]], np.diff(begins), r[begins[1:]]
    for k in range(3):
        own = kinds == k
        close(chain.sojourns[k], np.bincount(stays[own] - 1, minlength=8) / own.sum(), 0.01)
        close(chain.jumps[k], np.bincount(following[own], minlength=3) / own.sum(), 0.01)
    close(fitted.params["chain.joint.transition"], chain.transition)
    errors = fitted.standard_errors()
    close(errors["chain.jumps"][0, 1], (0.3 * 0.7 / (kinds == 0).sum()) ** 0.5, 0.003)
    assert errors["chain.joint.transition"].shape == (24, 24)


@pytest.mark.slow
@pytest.mark.parametrize("made", [lambda: semi_markov(initial=[0.3, 0.7]), factored])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_step_of_em_gives_the_expected_frequencies(made, gaps):
    """By Fisher's identity, a probability's expected count is itself times its slope."""
    model = switching(made()[0], by_pair=made is not factored)[0]
    y = np.array(tmm.simulate(model, 60, key=KEY, num_series=5).observations)
    y[:, 7] = np.nan if gaps else y[:, 7]
    method = tmm.GPB2() if gaps else None
    options = dict(optimizer=tmm.EM(), max_steps=1, starts=1, method=method)
    moved = tmm.fit(model, y, free=["chain", "offset"], **options).model
    close(moved.offset, tmm.fit(as_table(model), y, free="offset", **options).model.offset)
    slopes = jax.grad(lambda m: tmm.log_likelihood(m, y, method=method).sum())(model)
    for name in ["regime_transitions", "auxiliary.transition"] if made is factored else ["jumps"]:
        before, slope, after = (attrgetter(name)(m.chain) for m in (model, slopes, moved))
        # Across a gap the smoother is an approximation.
        close(
            after, before * slope / (before * slope).sum(-1, keepdims=True), 2e-3 if gaps else 1e-9
        )


def test_the_table_of_a_semi_markov_chain_can_still_be_freed():
    model = hidden_markov(semi_markov(3, 8)[0])
    fitted = tmm.fit(model, np.arange(60.0) % 5, free=["chain.joint.transition"], max_steps=0)
    assert fitted.num_parameters == 45
    close(fitted.model.chain.joint.transition, model.chain.transition)


def test_bad_semi_markov_arguments():
    with pytest.raises(ValueError, match="initial.*no unique stationary law"):
        tmm.AuxiliaryChain.from_sojourns(jumps=np.eye(2), sojourns=np.eye(2))
    with pytest.raises(TypeError, match="jumps.*PerStep"):
        tmm.AuxiliaryChain.from_sojourns(jumps=tmm.PerStep([np.eye(2)]), sojourns=np.eye(2))
    with pytest.raises(AttributeError, match="from_sojourns"):
        _ = factored()[0].sojourns


@pytest.mark.parametrize("family", [tmm.HiddenMarkov, tmm.ExactSwitching])
def test_a_guess_with_an_auxiliary_chain_can_be_tied_across_it(family):
    y = np.random.default_rng(0).normal(size=200)
    start = tmm.guess(family, y, num_regimes=2, num_auxiliary=3)
    stays = np.diagonal(start.chain.regime_transitions, 0, 1, 2)
    assert stays.shape == (3, 2) and (np.diff(stays, axis=0) < 0).all()
    fitted = tmm.fit(start, y, tied="auxiliary", max_steps=3, starts=1)
    levels = fitted.params["offset" if family is tmm.ExactSwitching else "emission.mean"]
    close(levels, np.tile(levels[:2], (3, 1)), 0)
    assert fitted.num_parameters == 12 + (6 if family is tmm.ExactSwitching else 4)
