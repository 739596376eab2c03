"""The bootstrap filter of `particles`, run by its own Python, which has NumPy 1.

Each line of input is a JSON request, and each line of output its answer.
"""

import json
import sys

import numpy as np
import particles
from particles import collectors, state_space_models

for line in sys.stdin:
    y, count = json.loads(line)
    np.random.seed(0)
    model = state_space_models.StochVol(mu=0.5 + 2 * np.log(0.5), rho=0.9, sigma=0.19**0.5)
    run = particles.SMC(
        fk=state_space_models.Bootstrap(ssm=model, data=y), N=count, collect=[collectors.Moments()]
    )
    run.run()
    means = [moments["mean"] - 2 * np.log(0.5) for moments in run.summaries.moments]
    print(json.dumps([means, run.logLt]), flush=True)
