"""Every family against every method that suits it, in every way that it can be run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxtmm as tmm
from tests.matrix import COVERING, METHODS, MODELS, PAIRS, pair_parameters, suited
from tests.support import KEY, check_gradient, close


def prepared(family, name):
    model, method = MODELS[family](), METHODS[name]
    y = suited(family, np.random.default_rng(0).normal(size=(3, 5, model.observation_dim)))
    return model, y, dict(method=method), jax.random.split(KEY, 3)


def headline(result):
    return (
        result.regime_probs if "regime_probs" in result.fields else jax.tree.leaves(result.mean)[0]
    )


@pytest.mark.parametrize(("family", "name"), pair_parameters())
def test_batches_gaps_float32_streaming_and_gradients(family, name):
    model, y, options, keys = prepared(family, name)
    if (family, name) in NO_GAPS:
        with pytest.raises(ValueError, match="use"):
            tmm.filter(model, np.where([[0], [0], [1], [0], [0]], np.nan, y[0]), **options)
    else:
        y[:, 2] = np.nan
    if (family, name) == ("ExactSwitching", "Forward"):  # a traced gap has a stated length
        options["method"] = tmm.Forward(longest_gap=1)
    lengths = np.array([5, 3, 4])
    ragged = tmm.filter(model, y, lengths=lengths, key=keys, **options)

    def stream(y, key):
        return jax.lax.scan(
            lambda s, row: tmm.step(model, s, row), tmm.init(model, key=key, **options), y
        )[1]

    streamed = jax.jit(jax.vmap(stream))(y, keys)
    heights = ragged.log_likelihood
    if name == "Laplace":  # from a state it takes one mode at a time, as a stream must
        state = tmm.init(model, num_series=3, **options)
        heights = tmm.filter(model, y, lengths=lengths, state=state, keep=[]).log_likelihood
    for i, n in enumerate(lengths):
        close(headline(ragged)[i, :n], headline(streamed)[i, :n])
        close(heights[i], streamed.log_likelihood[i, :n].sum())

    narrow = tmm.log_likelihood(
        jax.tree.map(jnp.float32, model), np.float32(y[0]), key=keys[0], **options
    )
    assert narrow.dtype == np.float32
    close(narrow, ragged.log_likelihood[0], 0.2 if options["method"].needs_key else 1e-4)

    def height(model):
        return tmm.log_likelihood(model, y[0], key=keys[0], **options)

    if name in ("Particle", "RaoBlackwell"):
        value, gradient = jax.jit(jax.value_and_grad(height))(model)
        close(value, ragged.log_likelihood[0])
        assert np.isfinite(ravel_pytree(gradient)[0]).all() and ravel_pytree(gradient)[0].any()
    else:
        check_gradient(height, model)


EXPORTED = [("Triplet", "Kalman"), ("HiddenMarkov", "Forward"), ("AbstractMarkovModel", "Particle")]
NO_GAPS = [
    ("ExactSwitching", "Forward(parallel)"),
    ("AbstractExactSwitching", "Forward"),
    ("AbstractExactSwitching", "Forward(parallel)"),
]


def test_the_pairs_that_are_not_slow_have_every_family_and_method():
    families, names = map(set, zip(*COVERING, strict=True))
    assert set(COVERING) <= set(PAIRS) and (families, names) == (set(MODELS), set(METHODS))


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.quick
def test_a_method_that_does_not_suit_lists_those_that_do(family):
    model = MODELS[family]()
    for name, method in METHODS.items():
        if (family, name) not in PAIRS:
            with pytest.raises(ValueError, match=r"does not suit.*Choose among.*Particle"):
                tmm.filter(model, np.zeros((3, model.observation_dim)), method=method, key=KEY)


@pytest.mark.parametrize(("family", "name"), pair_parameters(EXPORTED))
def test_exports_for_cuda(family, name):
    model, y, options, keys = prepared(family, name)

    def run(model, y):
        gradient = jax.grad(lambda m: tmm.log_likelihood(m, y, key=keys, **options).sum())(model)
        verb = tmm.filter if name in ("RaoBlackwell", "Ensemble") else tmm.smooth
        return gradient, headline(verb(model, y, key=keys, **options))

    narrow = jax.tree.map(jnp.float32, (model, y))
    text = jax.export.export(
        jax.jit(
            lambda *a: jax.tree.leaves(run(*jax.tree.unflatten(jax.tree.structure(narrow), a)))
        ),
        platforms=["cuda"],
    )(*jax.tree.leaves(narrow)).mlir_module()
    assert "callback" not in text and "xla_cpu" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda y: tmm.smooth(MODELS["Switching"](), y, method=tmm.RaoBlackwell(5), key=KEY),
            "cannot smooth",
        ),
        (lambda y: tmm.forecast(MODELS["AbstractExactSwitching"](), y, 2), "Particle"),
        (lambda y: tmm.viterbi(MODELS["StateSpace"](), y), "with regimes"),
        (lambda y: tmm.viterbi(MODELS["Switching"](), y, method=tmm.IMM()), "GPB2"),
        (lambda y: tmm.Kalman(square_root=True, parallel=True), "cannot be combined"),
        (
            lambda y: tmm.filter(tmm.catalog.local_level(1, 1), y, method=tmm.ReducedKalman()),
            "finite initial_cov",
        ),
        (
            lambda y: tmm.filter(tmm.catalog.local_level(1, 1), y, method=tmm.Particle(5), key=KEY),
            "diffuse",
        ),
        (
            lambda y: tmm.log_likelihood(
                MODELS["StateSpace"](), y, states=np.ones((3, 2)), method=tmm.Particle(5)
            ),
            "known states",
        ),
    ],
)
@pytest.mark.quick
def test_what_is_unsupported_says_so(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(np.zeros((3, 1)))
