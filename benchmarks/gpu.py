"""On an NVIDIA GPU: the CUDA kernel, the plain scan and dynamax, checked and then timed.

Times are per series per step, and include the rearranging of a kernel's arrays. The last lines say
whether the run speaks for making kernels the default.
"""

import os
from itertools import product
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model.inference import hmm_filter, hmm_smoother
from jax.scipy.stats import norm

import jaxtmm as tmm
from benchmarks.gpu_jobs import MODELS, WORK, own_models
from benchmarks.linear import dynamax_filter, dynamax_smoother
from benchmarks.problems import drawn, with_gaps
from benchmarks.timing import medians, timed
from jaxtmm.engine.routes import recorded_in

# Numbers of series and of steps. The smallest batch has a last block that is not full.
SHAPES = (40, 500), (1024, 500), (16384, 40)
# The error allowed, as a share of a result's largest entry. dynamax adds 1e-9 to each covariance.
TOLERANCE = {"float32": 2e-3, "float64": 1e-6}


def _linear_peer(model, y, smoothed):
    m = model
    arrays = m.initial_mean, m.initial_cov, m.transition, m.transition_cov
    run = dynamax_smoother if smoothed else dynamax_filter
    *estimates, height = run((*arrays, m.observation, m.observation_cov), y)
    return estimates, height


def _hidden_markov_peer(model, y, smoothed):
    chain, emission = model.chain, model.emission
    scores = norm.logpdf(y, emission.mean.ravel(), jnp.sqrt(emission.cov.ravel()))
    found = (hmm_smoother if smoothed else hmm_filter)(chain.initial, chain.transition, scores)
    return [found.smoothed_probs if smoothed else found.filtered_probs], found.marginal_loglik


def dynamax(model, work):
    """The same work by dynamax, or None if it has no such model."""
    peers = {tmm.StateSpace: _linear_peer, tmm.HiddenMarkov: _hidden_markov_peer}
    if (peer := peers.get(type(model))) is None:
        return None

    def call(models, y):
        with jax.default_matmul_precision("highest"):  # or float32 would have 3 digits on a GPU
            found = jax.vmap(lambda *a: peer(*a, work == "smoother"))(models.model, y)
        return found[work in ("likelihood", "gradient")]

    return call if work != "gradient" else lambda *a: jax.grad(lambda *b: call(*b).sum())(*a).model


def _comparable(result):
    """Of a gradient, the parts that do not depend on how a library treats constraints."""
    if isinstance(result, tmm.StateSpace):
        return result.transition, result.observation, result.initial_mean
    return result.emission if isinstance(result, tmm.HiddenMarkov) else result


def error(found, expected):
    """The largest difference, as a share of the largest entry of its array. NaN counts as one."""
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    shares = [abs(a - b).max() / jnp.maximum(abs(b).max(), 1e-30) for a, b in pairs if b.size]
    return float(np.nan_to_num(shares, nan=1).max())


def compiled(function, switch, *arguments):
    """A call that is ready to run, and the routes of its loops."""
    with mock.patch.dict(os.environ, JAXTMM_CUDA_KERNELS=switch):
        lowered = jax.jit(lambda *a: function(*a)).lower(*arguments)
    program = lowered.compile()
    return lambda: program(*arguments), recorded_in(lowered.as_text(debug_info=True))


def contest(model, work, models, y, repeats):
    """Print one line. It returns whether all was right, and the kernel's gain if there was one."""
    ours, routes = compiled(WORK[work], "1", models, y)
    refusals = [r.reason for r in routes if not r.kernel and not r.reason.startswith("in case")]
    if refusals:
        print(f"  {work:<11}no kernel: {refusals[0]}", flush=True)
        return "registers" in refusals[0], None
    calls = {"plain scan": compiled(WORK[work], "0", models, y)[0]}
    errors = [error(timed(ours)[1], timed(calls["plain scan"])[1])]
    if (peer := dynamax(model, work)) and not jnp.isnan(y).any():
        calls["dynamax"] = compiled(peer, "0", models, y)[0]
        errors.append(error(_comparable(ours()), _comparable(calls["dynamax"]())))
    own, *others = medians([ours, *calls.values()], repeats)
    line = f"  {work:<11}kernel {1e9 * own / y[..., 0].size:9.2f} ns"
    for name, seconds, gap in zip(calls, others, errors, strict=True):
        line += f"   {name} {seconds / own:7.2f}x, error {gap:.0e}"
    right = max(errors) <= TOLERANCE[y.dtype.name]
    print(line + "   DISAGREES" * (not right), flush=True)
    return right, others[0] / own


def measure(repeats):
    outcomes = []
    for (name, build), wide, (count, steps) in product(MODELS.items(), (False, True), SHAPES):
        with jax.enable_x64(wide):
            model = build()
            # The first shape has gaps, which dynamax does not take.
            gaps, y = (count, steps) == SHAPES[0], drawn(model, steps, count)
            y = with_gaps(y) if gaps else y
            print(f"{name}, {y.dtype}, {count:,} x {steps}" + ", 10% missing" * gaps)
            models = jax.device_put(own_models(model, count))
            outcomes += [contest(model, work, models, y, repeats) for work in WORK]
        jax.clear_caches()
    faults = sum(not right for right, _ in outcomes)
    gains = [gain for _, gain in outcomes if gain is not None]
    print(f"\n{faults} of {len(outcomes)} jobs had a wrong answer, or a kernel that did not run.")
    if gains:
        low, middle, high = np.percentile(gains, [0, 50, 100])
        print(f"The plain scan took {low:.2f} to {high:.2f} times as long, typically {middle:.2f}.")
    verdict = "speaks for" if gains and not faults and min(gains) >= 1 else "does not speak for"
    print(f"This run {verdict} making CUDA kernels the default.")


def main(repeats):
    if jax.default_backend() == "gpu":
        measure(repeats)
    else:
        print("JAX has no GPU here, so nothing is measured.")
