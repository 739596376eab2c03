"""On an NVIDIA GPU: CUDA kernels, checked against the plain scan and then timed.

They are timed beside the plain scan, this machine's CPU kernels and, if it is installed, dynamax.
The command needs no network, and prints each row as it goes. A kernel's time is for one series and
step, and covers the whole call under `jit`. Each other figure is a rival's time over the kernel's.
"""

import importlib.util
import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxtmm as tmm
from benchmarks.gpu_jobs import (
    DENSE,
    HIDDEN_MARKOV,
    HOURLY,
    MODELS,
    MONTHLY,
    SWITCHING,
    TRACKS,
    WORK,
    batch_of,
    seasonal_walks,
)
from benchmarks.timing import timed, verdict
from jaxtmm.engine import routes

# The error allowed, as a share of a result's largest entry. dynamax adds 1e-9 to each covariance.
TOLERANCE = {32: 2e-3, 64: 1e-6}
# The time that an H100's arithmetic units need for one step of the dense likelihood.
FLOOR_NS = {32: 0.015, 64: 0.03}


class Job(NamedTuple):
    """One row. `aim` is the ratio to reach against dynamax."""

    model: str
    work: str
    bits: int
    series: int
    steps: int
    aim: float | None = None


JOBS = [
    Job(DENSE, "likelihood", 32, 100_000, 400, aim=20),
    Job(DENSE, "likelihood", 64, 100_000, 400, aim=20),
    Job(DENSE, "gradient", 32, 100_000, 100, aim=20),
    Job(DENSE, "gradient", 64, 100_000, 100, aim=20),
    Job(DENSE, "filter", 32, 100_000, 100),
    Job(DENSE, "smoother", 32, 100_000, 100),
    Job(DENSE, "smoother", 64, 1, 1000),
    Job(MONTHLY, "likelihood", 32, 30_000, 144),
    Job(MONTHLY, "gradient", 64, 10_000, 144),
    Job(MONTHLY, "filter", 64, 10_000, 144),
    Job(MONTHLY, "smoother", 64, 10_000, 144),
    Job(MONTHLY, "forecast", 64, 30_000, 144),
    Job(HOURLY, "smoother", 64, 4000, 144),
    Job(SWITCHING, "filter", 32, 100_000, 100),
    Job(HIDDEN_MARKOV, "smoother", 32, 100_000, 100),
    Job(TRACKS, "filter", 64, 100_000, 100),
]
# The numbers of series in each seasonal fit, and whether the plain scan makes it too.
FITS = (2000, True), (100_000, False)


def _dynamax(work, models, y):
    """The same work by dynamax, for a linear model with a finite start."""
    from dynamax.linear_gaussian_ssm import inference

    def one(m, y):
        arrays = m.initial_mean, m.initial_cov, m.transition, m.transition_cov
        params = inference.make_lgssm_params(*arrays, m.observation, m.observation_cov)
        if work == "smoother":
            found = inference.lgssm_smoother(params, y)
            return [found.smoothed_means, found.smoothed_covariances]
        found = inference.lgssm_filter(params, y)
        moments = [found.filtered_means, found.filtered_covariances]
        return moments if work == "filter" else found.marginal_loglik

    with jax.default_matmul_precision("highest"):  # or float32 would have 3 digits on a GPU
        return jax.vmap(jax.grad(one) if work == "gradient" else one)(models.model, y)


def _comparable(result):
    """Of a gradient, the parts that do not depend on how a library treats constraints."""
    linear = isinstance(result, tmm.StateSpace)
    return (result.transition, result.observation, result.initial_mean) if linear else result


@jax.jit
def error(found, expected):
    """The largest difference, as a share of the largest finite entry of its array. NaN counts as 1.

    An array that is zero but for rounding, as some of a gradient is, is judged beside the others.
    """
    found, expected = jax.tree.leaves(found), jax.tree.leaves(expected)
    sizes = jnp.stack([jnp.where(jnp.isfinite(b), abs(b), 0).max(initial=0) for b in expected])
    gaps = (jnp.where(a == b, 0, abs(a - b)) for a, b in zip(found, expected, strict=True))
    gaps = jnp.stack([gap.max(initial=0) for gap in gaps])
    return jnp.nan_to_num(gaps / jnp.maximum(sizes, 1e-6 * sizes.max()), nan=1).max()


def _switch(value):
    return mock.patch.dict(os.environ, JAXTMM_CUDA_KERNELS=value)


def _ready(program, arguments, bits):
    """Compile a program, and run it once, which is when NVIDIA's driver assembles a kernel."""
    with jax.enable_x64(bits == 64):
        call = partial(program.compile(), *arguments)
        jax.block_until_ready(call())
    return call


def _median(call, repeats):
    """The median seconds of a warm call. A slow one is timed once, and a quick one more often.

    The calls follow one another without a pause, as they do in a training loop.
    """
    seconds = [timed(call)[0]]
    while seconds[0] < 0.3 and (len(seconds) < repeats or sum(seconds) < 0.01 * repeats):
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return np.median(seconds)


def contest(job, repeats):
    """Print one row. It returns whether all was right, and the gain over the plain scan."""
    given = batch_of(job.model, job.series, job.steps)
    cpu = jax.devices("cpu")[0]
    on_cpu = jax.device_put(given, cpu)
    work = WORK[job.work]
    rivals = {"kernel": (work, given), "plain scan": (work, given)}
    rivals["CPU"] = work, on_cpu
    if job.model == DENSE and importlib.util.find_spec("dynamax"):
        rivals["dynamax"] = partial(_dynamax, job.work), given
    programs, pending = {}, {}
    with ThreadPoolExecutor() as pool:  # each is compiled while the next is traced
        for name, (function, arguments) in rivals.items():
            # Changing the environment here would crash the threads that are compiling.
            switch = mock.patch.object(
                routes, "cuda_kernels_are_off", return_value=name == "plain scan"
            )
            with switch, jax.default_device(cpu if name == "CPU" else None):
                programs[name] = jax.jit(lambda *a, f=function: f(*a)).lower(*arguments)
            pending[name] = pool.submit(_ready, programs[name], arguments, job.bits)
    calls = {name: future.result() for name, future in pending.items()}
    taken = routes.recorded_in(programs["kernel"].as_text(debug_info=True))
    taken = [route for route in taken if not route.reason.startswith("in case")]
    kernel = calls.pop("kernel")
    found = kernel()
    own = _median(kernel, repeats)
    each = 1e9 * own / job.series / job.steps
    form = "memory" if any("in memory" in route.reason for route in taken) else "registers"
    line = f"{job.model}, {job.work}, float{job.bits}, {job.series:,} x {job.steps:,}\n"
    line += f"  kernel {each:.3g} ns, in {form}"
    ratios, worst = {}, 0.0
    for name, call in calls.items():
        part = _comparable if name == "dynamax" else lambda result: result
        expected = jax.device_put(part(call()), jax.devices()[0])
        worst = max(worst, float(error(part(found), expected)))
        del expected
        ratios[name] = _median(call, repeats) / own
        line += f"; {name} {verdict(ratios[name], job.aim if name == 'dynamax' else None)}"
    if (job.model, job.work) == (DENSE, "likelihood"):
        line += f"; an H100's floor {verdict(FLOOR_NS[job.bits] / each, 0.3)}"
    faults = [f"NO KERNEL: {route.reason}" for route in taken if not route.kernel]
    faults += ["DISAGREES"] * (worst > TOLERANCE[job.bits])
    print("; ".join([line, f"error {worst:.0e}", *faults]), flush=True)
    return not faults, ratios["plain scan"]


def fits(count, with_plain_scan, steps=144):
    """Print the row of a `PerSeries` fit, and return what `contest` does."""
    y = seasonal_walks(count, steps)
    model = tmm.catalog.local_linear_trend() + tmm.catalog.seasonal(12)

    def fitted(y):
        start = tmm.PerSeries.repeat(model, len(y))
        return timed(lambda: tmm.fit(start, y, progress=False).log_likelihood)

    on_gpu = jax.device_put(y, jax.devices()[0])
    with _switch("1"), mock.patch("jaxtmm.engine.placement.LEAST_WIDTH", 0):
        (first, found), (own, _) = fitted(on_gpu), fitted(on_gpu)
    rivals = {}
    if with_plain_scan:
        with _switch("0"), mock.patch("jaxtmm.engine.placement.LEAST_WIDTH", 0):
            fitted(on_gpu)
            rivals["plain scan"] = fitted(on_gpu)
    with jax.default_device(jax.devices("cpu")[0]):
        fitted(y[:40])  # its kernel serves every size of batch
        rivals["CPU"] = fitted(y)
    line = f"{MONTHLY}, a fit of each series, float64, {count:,} x {steps}\n"
    line += f"  kernel {own:.3g} s, and {first:.3g} s at first"
    for name, (seconds, _) in rivals.items():
        line += f"; {name} {verdict(seconds / own, None if with_plain_scan else 5)}"
    worst = max(float(error(*jax.device_get((found, other)))) for _, other in rivals.values())
    right = worst <= TOLERANCE[64]
    print(f"{line}; error {worst:.0e}" + "; DISAGREES" * (not right), flush=True)
    return right, rivals["plain scan"][0] / own if with_plain_scan else np.inf


def small_work(repeats):
    """Print the times of some small calls on host data, and the same with the CPU as default."""
    y = seasonal_walks(50, 144)

    def stream():
        state = tmm.init(model)
        for value in y[:7].ravel()[:1000].tolist():
            state = tmm.step(model, state, value)[0]
        return state.log_likelihood

    model = MODELS[MONTHLY]()
    calls = {
        "building the model": MODELS[MONTHLY],
        "1,000 calls of step": stream,
        "the likelihood of 50 series": lambda: tmm.log_likelihood(model, y),
    }
    print(f"{MONTHLY}, small calls on host data")
    for name, call in calls.items():
        seconds = []
        for device in None, jax.devices("cpu")[0]:
            with jax.default_device(device):
                call()
                seconds.append(_median(call, repeats))
        usual, without = (f"{1e3 * each:.3g} ms" for each in seconds)
        print(f"  {name} {usual}; with the CPU as JAX's default {without}", flush=True)


def measure(jobs, batches, repeats):
    """Print every row, and return the number that had a fault."""
    began = time.perf_counter()
    outcomes = []
    for job in jobs:
        with jax.enable_x64(job.bits == 64):
            outcomes.append(contest(job, repeats))
    with jax.enable_x64(True):
        small_work(repeats)
        outcomes += [fits(*batch) for batch in batches]
    right, gains = zip(*outcomes, strict=True)
    print(f"\n{right.count(False)} of {len(right)} rows had a wrong answer or no kernel.")
    print(f"The plain scan took at least {min(gains):.2f} times as long as a kernel.")
    print(f"All this took {time.perf_counter() - began:.0f} s.")
    return right.count(False)


def main(repeats):
    if jax.default_backend() != "gpu":
        print("JAX has no GPU here, so nothing is measured.")
    elif measure(JOBS, FITS, repeats):
        raise SystemExit(1)
