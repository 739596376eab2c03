"""Long seasons, many channels and many fits, compilation included.

Each job runs in a new process with no cache on disk. Its clock starts after the imports and counts
the CPU seconds of all threads, so compilation is included and a second core gains nothing.
"""

import json
import resource
import sys
import time
from importlib import import_module

import fcompdata
import jax
import numpy as np

import jaxtmm as tmm
from benchmarks.problems import with_factors, with_seasons
from benchmarks.ssfortran_peer import fit_trends_and_seasons
from benchmarks.timing import bytes_in_use, in_new_process, verdict

C = tmm.catalog
AIRLINE = dict(order=(0, 1, 1), seasonal_order=(0, 1, 1, 52))
HARMONICS = {48: 10, 336: 6}


def fitted(model, y, **options):
    found = tmm.fit(model, y, progress=False, **options)
    assert np.all(found.converged), found.message
    return found


# Each job prepares its data, and returns our call and the peer's, which is given the peer's module.
# Both give numbers that are compared: the same ones, or for a fit some that ours must reach.


def weekly_airline():
    y = tmm.datasets.co2().values[-520:, 0]

    def theirs(peer):
        return peer.SARIMAX(y, **AIRLINE, simple_differencing=True).fit(disp=False).llf

    return lambda: fitted(C.sarima(**AIRLINE), y).log_likelihood, theirs


def daily_likelihood():
    y = with_seasons([365], 1100)

    def theirs(peer):
        model = peer.UnobservedComponents(y, "llevel", seasonal=365, use_exact_diffuse=True)
        return model.loglikeobs([1.0, 0.1, 0.01])[365:].sum()

    return lambda: tmm.log_likelihood(C.local_level(0.1, 1.0) + C.seasonal(365, 0.01), y), theirs


def half_hourly():
    y, future = np.float64(fcompdata.taylor.x), np.float64(fcompdata.taylor.xx)

    def score(forecast):
        """The two libraries condition on different values, so their forecasts are compared."""
        return -np.abs(np.ravel(forecast) / future - 1).mean()

    def ours():
        daily, weekly = (C.seasonal(period, harmonics=n) for period, n in HARMONICS.items())
        model = fitted(C.local_level() + daily + weekly, y).model
        return score(tmm.forecast(model, y, len(future)).observation_mean)

    def theirs(peer):
        seasons = [dict(period=period, harmonics=n) for period, n in HARMONICS.items()]
        model = peer.UnobservedComponents(y, "llevel", freq_seasonal=seasons)
        return score(model.fit(disp=False).forecast(len(future)))

    return ours, theirs


def hourly():
    y = with_seasons([24, 168], 1000)

    def model(level=None, daily=None, weekly=None, noise=None):
        return C.local_level(level, noise) + C.seasonal(24, daily) + C.seasonal(168, weekly)

    def theirs(peer):
        # statsmodels has one season of dummies at most, so it is given the matrices.
        unit = model(1.0, 1.0, 1.0, 1.0)
        noisy = np.eye(unit.state_dim)[:, [0, 1, 24]]

        class Hourly(peer.statespace.MLEModel):
            start_params = np.diff(y).var() * np.array([0.1, 0.01, 0.01, 0.3])
            transform_params, untransform_params = np.square, np.sqrt

            def update(self, params, **options):
                params = super().update(params, **options)
                self["state_cov"], self["obs_cov", 0, 0] = np.diag(params[:3]), params[3]

        built = Hourly(y, unit.state_dim, k_posdef=3, initialization="approximate_diffuse")
        built["transition"], built["design"] = np.array(unit.transition), np.array(unit.observation)
        built["selection"], built.loglikelihood_burn = noisy, 168
        return built.loglike(built.fit(disp=False, return_params=True))

    return lambda: fitted(model(), y).log_likelihood, theirs


def wide():
    y = with_factors(300)

    def theirs(peer):
        options = dict(factor_multiplicities=2, idiosyncratic_ar1=False, standardize=False)
        model = peer.DynamicFactorMQ(y, factors=1, **options)
        return model.loglike(model.fit(disp=False, em_initialization=False, return_params=True))

    return lambda: fitted(C.dynamic_factor(300, 2), y).log_likelihood, theirs


def monthly():
    series = [np.float64(one.x) for one in fcompdata.M3.subset("monthly")]

    def ours():
        y, lengths = tmm.pad(series)
        model = tmm.PerSeries.repeat(C.local_linear_trend() + C.seasonal(12), len(y))
        return fitted(model, y, lengths=lengths).log_likelihood.mean()

    def theirs(peer):
        found = fit_trends_and_seasons(series)
        # It counts the 13 values that settle the start. That adds the same to every series.
        return np.mean([one.llf for one in found]) + 6.5 * np.log(2 * np.pi) + np.log(144)

    return ours, theirs


STATSMODELS = "statsmodels.tsa.api"
# For each job: its name, the peer's module, the ratio to reach, and how far our number may be below
# the peer's. ssfortran finds another maximum in a few series, which is sometimes the higher.
JOBS = {
    weekly_airline: ("fit the airline model to 520 weeks of CO2", STATSMODELS, 1, 0.01),
    daily_likelihood: ("log-likelihood of a level + 365 days, T = 1,100", STATSMODELS, 2, 1e-6),
    half_hourly: ("fit and forecast two seasons of 3,696 half-hours", STATSMODELS, 2, 0),
    hourly: ("fit a level + 24 + 168 hours, T = 1,000", STATSMODELS, 2, 0.01),
    wide: ("fit 2 factors to 300 channels, T = 200", STATSMODELS, 1, 0.01),
    monthly: ("fit a trend + season to 1,428 monthly M3 series", "ssfortran", 15, 0.05),
}
# The peers' idle threads would spin, and be charged for it.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def clocked(name, module=None):
    """The CPU seconds of one side of a job, and its number."""
    ours, theirs = globals()[name]()
    peer = module and import_module(module)
    start = time.process_time()
    number = float(theirs(peer) if peer else ours())
    return time.process_time() - start, number


def first_call(verb, kind, size):
    """The CPU seconds of a first call on data with gaps, and the bytes that it adds at its peak."""
    size = int(size)
    if kind == "season":
        y = with_seasons([size], 1100, missing=0.02)
        model = C.local_level(0.1, 1.0) + C.seasonal(size, 0.01)
    else:
        y = with_factors(size)
        y[np.random.default_rng(1).random(y.shape) < 0.02] = np.nan
        loadings = np.random.default_rng(2).normal(size=(size, 2))
        model = C.dynamic_factor(size, 2, loadings=loadings, ar=[np.eye(2) / 2], error_var=1.0)
    calls = {
        "log-likelihood": lambda: tmm.log_likelihood(model, y),
        "gradient": lambda: tmm.fit(model, y, max_steps=0, progress=False).log_likelihood,
        "smoothed means": lambda: tmm.smooth(model, y, keep=["mean"]).mean,
        "forecast": lambda: tmm.forecast(model, y, 12).observation_mean,
    }
    before, start = bytes_in_use(), time.process_time()
    assert np.isfinite(calls[verb]()).all()
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak - before


def main(repeats):
    for job, (name, module, aim, shortfall) in JOBS.items():
        ours, reached = in_new_process(clocked, job.__name__, **ONE_THREAD)
        theirs, expected = in_new_process(clocked, job.__name__, module, **ONE_THREAD)
        print(f"{name}\n  jaxtmm {ours:.2f} s   {module.split('.')[0]} {theirs:.2f} s", end="   ")
        print(f"{verdict(theirs / ours, aim)}; results {reached:.7g}, {expected:.7g}", flush=True)
        assert reached > expected - shortfall
        assert job is not daily_likelihood or reached < expected + shortfall
    # A step's arithmetic grows as the square of the states, and in proportion to the channels.
    for kind, sizes, power in [("season", (36, 365), 2), ("channels", (30, 300), 1)]:
        allowed = (sizes[1] / sizes[0]) ** power
        print(f"first calls, {kind} of {sizes[0]} and {sizes[1]}: arithmetic grows {allowed:.0f}x")
        for verb in "log-likelihood", "gradient", "smoothed means", "forecast":
            small, large = (in_new_process(first_call, verb, kind, str(n)) for n in sizes)
            times, memory = np.divide(large, small)
            print(
                f"  {verb:<16}{small[0]:6.1f} s {large[0]:6.1f} s {times:6.1f}x   "
                f"{small[1] / 1e6:6.0f} MB {large[1] / 1e6:6.0f} MB {memory:6.1f}x   "
                f"{'met' if max(times, memory) <= allowed else 'MISSED'}",
                flush=True,
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
