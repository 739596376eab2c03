"""A small batch with gaps, and its log-likelihoods by dense conditioning."""

import numpy as np

from tests.oracles.dense import Dense
from tests.support import local_level

Y = np.random.default_rng(0).normal(size=(35, 9, 1))
Y[:, 3] = np.nan
LEVEL = local_level(0.5, 2.0, initial_cov=3.0)
_FIELDS = "transition transition_cov observation observation_cov initial_mean initial_cov".split()
_ORACLE = Dense({name: getattr(LEVEL, name) for name in _FIELDS}, 9, None, [])
HEIGHTS = np.array([_ORACLE.given(y).log_likelihood for y in Y])
