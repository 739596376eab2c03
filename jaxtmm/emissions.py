"""The laws of y_n given the regime, for `HiddenMarkov`."""

from jaxtmm.models.emissions import AbstractEmission, Categorical, Gaussian, Poisson

__all__ = ["AbstractEmission", "Categorical", "Gaussian", "Poisson"]
