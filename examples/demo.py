"""Three things that jaxtmm does, with their figures, and a picture of them in out/demo.png.

The data is simulated in plain NumPy, so every answer is scored against a truth that is known.
"""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxtmm as tmm

C, rng = tmm.catalog, np.random.default_rng(0)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def covered(interval, truth):
    low, high = map(np.asarray, interval)
    return np.mean((low < truth) & (truth < high))


def draw_band(ax, result, **style):
    """The second half of the first series."""
    mean, low, high = (np.asarray(a)[0, 150:, 0] for a in (result.mean, *result.interval()))
    (line,) = ax.plot(mean, linewidth=1, **style)
    ax.fill_between(range(len(mean)), low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def drifting_sensor(ax):
    """A level that wanders slowly, seen by a sensor whose error lingers from step to step."""
    level = np.cumsum(0.1 * rng.normal(size=(100, 300, 1)), axis=1)
    error = rng.normal(size=level.shape)
    for n in range(1, 300):
        error[:, n] = 0.8 * error[:, n - 1] + 0.6 * error[:, n]
    y = level + error

    print("1. A sensor whose error lingers. Both models are fitted to y alone, on 100 series.")
    starts = {"classical": C.local_level(), "triplet": C.coloured_noise(C.local_level())}
    for (name, start), colour in zip(starts.items(), ["C1", "C0"], strict=True):
        result = tmm.filter(tmm.fit(start, y).model, y, keep=["mean", "cov"])
        print(
            f"   {name:<10} RMS error {rms(np.asarray(result.mean) - level):.2f};"
            f" its 95% band holds the level at {covered(result.interval(), level):.0%} of steps"
        )
        draw_band(ax, result, label=name, color=colour)
    ax.plot(level[0, 150:], color="black", linewidth=1.2, label="true level")
    ax.set_title("Triplet: a sensor error that lingers", loc="left")
    ax.set_ylabel("level, with 95% bands")


def hidden_regimes(ax):
    """A state and its measurement, whose joint dynamics jump between a calm and a wild regime."""
    table = np.array([[0.98, 0.02], [0.04, 0.96]])
    transitions = np.array([[[0.9, 0.0], [0.0, 0.8]], [[0.5, 0.2], [0.0, 0.2]]])
    roots = np.array([[[0.3, 0.0], [0.3, 0.3]], [[0.8, 0.0], [0.9, 0.7]]])
    regimes, z = np.zeros(5000, int), np.zeros((5000, 2))
    for n in range(1, 5000):
        k = regimes[n] = int(rng.random() < table[regimes[n - 1], 1])
        z[n] = transitions[k] @ z[n - 1] + roots[k] @ rng.normal(size=2)

    model = tmm.ExactSwitching(
        chain=tmm.MarkovChain(transition=table),
        state_dim=1,
        transition=transitions,
        noise_cov=roots @ roots.mT,
        initial_mean=np.zeros((2, 2)),
        initial_cov=[np.eye(2)] * 2,
    )
    result = tmm.filter(model, z[:, 1:], keep=["mean", "cov", "regime_probs"])
    wild = np.asarray(result.regime_probs)[:, 1]
    print("2. Hidden regimes. The exact switching filter is given the true model, and 5,000 steps.")
    print(
        f"   It names the right regime at {np.mean((wild > 0.5) == regimes):.0%} of steps;"
        f" always saying 'calm' would get {np.mean(regimes == 0):.0%}."
    )
    print(f"   Its 95% band holds the hidden state at {covered(result.interval(), z[:, :1]):.0%}.")
    ax.fill_between(
        range(300), regimes[:300], step="mid", color="0.85", linewidth=0, label="truly wild"
    )
    ax.plot(wild[:300], color="C3", linewidth=1, label="filtered probability")
    ax.set_title("Exact switching: hidden regimes", loc="left")
    ax.set_ylabel("probability of the wild regime")


def many_series(ax):
    """Daily sales: each series has a level that wanders, a weekly pattern and noise of its own."""
    drift, noise = np.exp(0.4 * rng.normal(size=(2, 1000, 1, 1)))
    level = 50 + np.cumsum(0.4 * drift * rng.normal(size=(1000, 98, 1)), axis=1)
    week = np.tile(4 * rng.normal(size=(1000, 7, 1)), (1, 14, 1))
    y, later = np.split(level + week + 2 * noise * rng.normal(size=level.shape), [84], axis=1)

    began = time.perf_counter()
    fitted = tmm.fit(tmm.PerSeries.repeat(C.local_level() + C.seasonal(7), len(y)), y)
    ahead = tmm.forecast(fitted.model, y, 14)
    errors, seconds = np.asarray(ahead.observation_mean) - later, time.perf_counter() - began
    print(
        "3. 1,000 daily series of 12 weeks, each with its own fit, and forecasts of 2 more weeks."
    )
    print(f"   {np.sum(np.asarray(fitted.converged)):,} fits converged.", end=" ")
    print(f"Fits and forecasts took {seconds:.1f} s, compilation included.")
    print(
        f"   RMS error {rms(errors):.2f}; repeating the last week gives"
        f" {rms(np.tile(y[:, -7:], (1, 2, 1)) - later):.2f}."
        f" The 95% bands hold {covered(ahead.interval(of='observation'), later):.0%} of the days."
    )
    tmm.plot.forecast(ahead, y, series=0, levels=[0.95], ax=ax)
    ax.plot(range(84, 98), later[0], ".", color="black", markersize=4, label="held out")
    ax.set(xlim=(49, 98), xlabel="day", ylabel="sales")
    ax.set_title("One of 1,000 seasonal forecasts", loc="left")


figure = Figure(figsize=(12, 3.4))
figure.subplots_adjust(left=0.05, right=0.99, bottom=0.23, top=0.91, wspace=0.2)
for part, ax in zip(
    [drifting_sensor, hidden_regimes, many_series], figure.subplots(1, 3), strict=True
):
    ax.set_xlabel("step")
    part(ax)
    below = dict(loc="upper center", bbox_to_anchor=(0.5, -0.17), columnspacing=1, handlelength=1.2)
    ax.legend(frameon=False, ncols=4, **below)
    print()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/demo.png", dpi=100)
print("Wrote out/demo.png")
