"""The log-likelihood's time against each size, in both float widths, drawn in out/sweeps.png."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxtmm as tmm
from benchmarks import problems
from benchmarks.timing import medians, timed


def linear(steps=10_000, count=None, dx=4):
    """With gaps, so that neither a steady state nor shared covariances can help."""
    model = problems.state_space(*problems.linear_arrays(dx))
    return model, problems.with_gaps(problems.drawn(model, steps, count))


def switching(size):
    model = problems.exact_switching(size)
    return model, problems.drawn(model, 10_000)


SWEEPS = {
    "steps": ([10**2, 10**3, 10**4, 10**5, 10**6], linear),
    "series of 500 steps": ([1, 8, 64, 512, 4096], partial(linear, 500)),
    "states": ([2, 4, 8, 16, 32], lambda dx: linear(dx=dx)),
    "regimes": ([2, 4, 8, 16, 32], switching),
}


def main(repeats):
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    for ax, (name, (sizes, build)) in zip(
        figure.subplots(1, 4, sharey=True), SWEEPS.items(), strict=True
    ):
        times = []
        for size in sizes:
            wide = build(size)
            narrow = jax.tree.map(lambda a: a.astype(np.float32), wide)
            calls = [partial(tmm.log_likelihood, *problem) for problem in (wide, narrow)]
            np.testing.assert_allclose(*(timed(call)[1] for call in calls), rtol=1e-3)
            times.append(1e9 * medians(calls, repeats) / wide[1][..., 0].size)
            print(
                f"  {size:>9,} {name:<20}{times[-1][0]:9.0f} ns float64{times[-1][1]:9.0f} ns "
                "float32",
                flush=True,
            )
        ax.loglog(sizes, times, marker="o", label=["float64", "float32"])
        ax.set_xticks(
            sizes, [f"{size:,}" if size < 10**4 else f"1e{len(str(size)) - 1}" for size in sizes]
        )
        ax.set_xticks([], minor=True)
        ax.set_xlabel(name)
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("ns per series per step")
    figure.axes[0].legend(frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/sweeps.png", dpi=110)
