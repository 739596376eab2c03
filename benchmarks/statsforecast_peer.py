"""statsforecast's airline model on one core, run by its own Python, which has pandas 2.

It reads the series and the horizon as JSON, and prints the seconds taken and the forecasts.
"""

import json
import os
import sys
import time
import warnings

import numpy as np
from statsforecast.models import ARIMA

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
warnings.simplefilter("ignore")
series, horizon = json.load(sys.stdin)


def forecast(y):
    model = ARIMA(order=(0, 1, 1), season_length=12, seasonal_order=(0, 1, 1))
    return model.forecast(np.array(y), horizon)["mean"].tolist()


forecast(series[0])
start = time.perf_counter()
forecasts = [forecast(y) for y in series]
print(json.dumps([time.perf_counter() - start, forecasts]))
