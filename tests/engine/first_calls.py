"""Eight threads make the first calls of a process, and must get the answers of serial calls."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxtmm as tmm

jax.config.update("jax_enable_x64", True)
C, THREADS = tmm.catalog, 8
MODELS = [C.local_level, C.local_linear_trend, lambda: C.local_level() + C.seasonal(3)]
together = threading.Barrier(THREADS)


def answers(i):
    y = np.random.default_rng(i).normal(size=(40 + i, 1)).cumsum(0)
    model = tmm.fit(MODELS[i % 3](), y).model
    return np.r_[tmm.smooth(model, y).mean.ravel(), tmm.forecast(model, y, 3).mean.ravel()]


def at_once(i):
    together.wait()
    return [answers(i + k) for k in range(3)]


with ThreadPoolExecutor(THREADS) as pool:
    found = list(pool.map(at_once, range(THREADS)))
for i, own in enumerate(found):
    for k, values in enumerate(own):
        np.testing.assert_array_equal(values, answers(i + k))
print("agreed")
