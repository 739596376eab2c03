"""Pictures of results, with matplotlib. Each function takes an optional `ax` and returns it."""

from jaxtmm.interop.plotting import components, ess, forecast, history, innovations, regimes, state

__all__ = ["components", "ess", "forecast", "history", "innovations", "regimes", "state"]
