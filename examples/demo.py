"""Fit two models to the Nile, filter a thousand triplet series, and draw out/demo.png."""

import time
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxtmm as tmm

jax.config.update("jax_enable_x64", True)

flow = tmm.datasets.nile().to_frame()
start = tmm.catalog.local_level(1e3, 1e4, initial_cov=1e7)
classical = tmm.fit(start, flow)
print(classical.summary(), end="\n\n")

# In the pairwise model, last year's flow also moves this year's, beside the level.
free = {"transition": [[False, False], [False, True]], "noise_cov": [[True, False], [False, True]]}
pairwise = tmm.fit(tmm.to_pairwise(classical.model, timing="lagged"), flow, free=free)
print(pairwise.summary(), end="\n\n")
gain = pairwise.log_likelihood - classical.log_likelihood
better = "pairwise" if pairwise.aic < classical.aic else "classical"
print(f"The extra parameter gains {gain:.2f} in log-likelihood; AIC prefers the {better} model.\n")

triplet = tmm.catalog.coloured_noise(tmm.catalog.constant_velocity(0.1, 4.0, initial_cov=1.0), 0.8)
truth = tmm.simulate(triplet, 500, key=jax.random.key(0), num_series=1000)
tmm.filter(triplet, truth.observations).block_until_ready()  # compiles
began = time.perf_counter()
tracks = tmm.filter(triplet, truth.observations).block_until_ready()
seconds = time.perf_counter() - began
error = ((tracks.mean - truth.states)[..., 0] ** 2).mean()
print(f"1,000 triplet series of 500 steps filtered in {1000 * seconds:.0f} ms.")
print(
    f"Squared error of the position: {error:.2f}; the filter expects "
    f"{tracks.cov[..., 0, 0].mean():.2f}."
)

figure = Figure(figsize=(8, 5.5), layout="constrained")
top, bottom = figure.subplots(2)
tmm.plot.state(tmm.smooth(classical.model, flow), flow, ax=top).set_title("Local level", loc="left")
ahead = tmm.forecast(pairwise.model, flow, 20)
tmm.plot.forecast(ahead, flow, ax=bottom).set_title("Pairwise forecast", loc="left")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/demo.png", dpi=110)
print("Wrote out/demo.png")
