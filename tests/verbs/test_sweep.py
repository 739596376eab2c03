"""Every verb on every family, as plainly as it can be called: a batch against its own series."""

import warnings

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxtmm as tmm
from tests.support import KEY
from tests.tour import FAMILIES, REFUSED, arrays, call, observations, options, verbs_of

QUICK = ("StateSpace", "float32")
CASES = [
    pytest.param(family, width, marks=[pytest.mark.slow] * ((family, width) != QUICK))
    for family in FAMILIES
    for width in ("float32", "float64")
]


def agree(batch, series, i, width, label):
    """Compare one member of a batch's arrays with those of that series alone."""
    assert jax.tree.structure(batch) == jax.tree.structure(series), label
    tolerance = 2e-4 if width == "float32" else 1e-9
    for whole, part in zip(*map(jax.tree.leaves, (batch, series)), strict=True):
        assert whole.dtype == part.dtype and whole.shape[1:] == part.shape, label
        assert part.dtype == width or part.dtype.kind in "bi", label
        np.testing.assert_allclose(np.asarray(whole)[i], part, tolerance, tolerance, err_msg=label)


def fitted(family, model, y, key):
    """A few steps of a fit. Whether it has converged by then is not in question here."""
    named = options(family, key)
    if "key" in named:
        named["optimizer"] = optax.sgd(0.01)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "y fixes the hidden state only")
        return tmm.fit(model, y, max_steps=2, **named)


@pytest.mark.parametrize(("family", "width"), CASES)
def test_a_plain_batch_equals_its_series_one_by_one(family, width, tmp_path):
    with jax.enable_x64(width == "float64"), jax.numpy_dtype_promotion("strict"):
        model, y, keys = FAMILIES[family](), observations(family), jax.random.split(KEY, 3)
        for verb in verbs_of(family):
            batch = arrays(call(verb, family, model, y))
            assert np.all(batch.get("ok", True)), verb
            assert np.isfinite(batch.get("log_likelihood", 0)).all(), verb
            for i, key in enumerate(keys):
                agree(batch, arrays(call(verb, family, model, y[i], key)), i, width, verb)

        alone, pooled = fitted(family, model, y[0], KEY), fitted(family, model, y, KEY)
        for fit, series in ((alone, y[:1]), (pooled, y)):
            assert fit.log_likelihood.dtype == width and fit.num_steps > 0
            if "key" not in options(family):
                heights = [call("log_likelihood", family, fit.model, one) for one in series]
                np.testing.assert_allclose(fit.log_likelihood, np.sum(heights), 1e-4)
                assert fit.log_likelihood > fit.history[0]
        tmm.save(tmp_path / "model", pooled.model)
        assert eqx.tree_equal(tmm.load(tmp_path / "model", like=pooled.model), pooled.model)


@pytest.mark.parametrize(("family", "verb"), REFUSED)
@pytest.mark.quick
def test_the_calls_that_the_sweep_leaves_out_are_refused_in_words(family, verb):
    with pytest.raises((TypeError, ValueError), match=REFUSED[family, verb]):
        call(verb, family, FAMILIES[family](), observations(family))


def test_the_smoother_of_a_plain_batch():
    model, y = tmm.catalog.local_level(1.0, 2.0, initial_cov=1.0), observations("")[:, :5]
    prior = 1 + np.minimum.outer(*[np.arange(5.0)] * 2)
    gain = prior @ np.linalg.inv(prior + 2 * np.eye(5))
    np.testing.assert_allclose(tmm.smooth(model, y).mean, gain @ y)
