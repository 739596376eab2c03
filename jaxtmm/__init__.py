"""Differentiable filtering in pairwise and triplet Markov models."""

from jaxtmm import catalog, datasets, emissions, plot
from jaxtmm.engine.routes import Route
from jaxtmm.engine.series import State
from jaxtmm.interop.storage import load, save
from jaxtmm.labels.long import from_long
from jaxtmm.labels.panel import Panel
from jaxtmm.learning.comparison import compare
from jaxtmm.learning.diagnostics import Diagnostics, diagnose
from jaxtmm.learning.em.maximiser import EM
from jaxtmm.learning.exact_filter import learn_exact_filter
from jaxtmm.learning.fit import fit
from jaxtmm.learning.result import FitResult
from jaxtmm.learning.starts import guess
from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.ensemble import Ensemble
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.gaussian.laplace import Laplace
from jaxtmm.methods.gaussian.linearising import Extended, Linearized, Unscented
from jaxtmm.methods.gaussian.reduced import ReducedKalman
from jaxtmm.methods.gaussian.robust import Robust
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.methods.particles.proposal import AbstractProposal
from jaxtmm.methods.particles.rao_blackwell import RaoBlackwell
from jaxtmm.methods.records import Datum, Step
from jaxtmm.methods.regimes.collapsing import GPB2, IMM
from jaxtmm.methods.regimes.forward import Forward
from jaxtmm.models.arguments import PerStep
from jaxtmm.models.base import PerSeries
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.convert import to_pairwise, to_state_space
from jaxtmm.models.general import AbstractExactSwitching, AbstractMarkovModel
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.linear import Pairwise, StateSpace, Triplet
from jaxtmm.models.nonlinear import NonlinearStateSpace, NonlinearTriplet
from jaxtmm.models.parametric import Parametric, bounded, covariance, fixed, positive, probabilities
from jaxtmm.models.structure import is_markov, stationary_law, with_stationary_start
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.verbs.batches import Batches
from jaxtmm.verbs.explain import explain
from jaxtmm.verbs.forecasting import forecast, sample_forecast
from jaxtmm.verbs.inference import filter, log_likelihood, smooth
from jaxtmm.verbs.padding import pad
from jaxtmm.verbs.paths import sample_posterior, simulate, viterbi
from jaxtmm.verbs.results import (
    BestPath,
    Estimate,
    FilterResult,
    Forecast,
    Samples,
    Simulation,
    SmoothResult,
)
from jaxtmm.verbs.streaming import init, step

__version__ = "0.1.0"

__all__ = [
    "AbstractExactSwitching",
    "AbstractMarkovModel",
    "AbstractMethod",
    "AbstractProposal",
    "AuxiliaryChain",
    "Batches",
    "BestPath",
    "ConditionallyLinear",
    "Datum",
    "Diagnostics",
    "EM",
    "Ensemble",
    "Estimate",
    "ExactSwitching",
    "Extended",
    "FilterResult",
    "FitResult",
    "Forecast",
    "Forward",
    "GPB2",
    "Generalized",
    "HiddenMarkov",
    "IMM",
    "Kalman",
    "Laplace",
    "Linearized",
    "MarkovChain",
    "NonlinearStateSpace",
    "NonlinearTriplet",
    "Pairwise",
    "Panel",
    "Parametric",
    "Particle",
    "PerSeries",
    "PerStep",
    "RaoBlackwell",
    "ReducedKalman",
    "Robust",
    "Route",
    "Samples",
    "Simulation",
    "SmoothResult",
    "State",
    "StateSpace",
    "Step",
    "Switching",
    "Triplet",
    "Unscented",
    "bounded",
    "catalog",
    "compare",
    "covariance",
    "datasets",
    "diagnose",
    "emissions",
    "explain",
    "filter",
    "fit",
    "fixed",
    "forecast",
    "from_long",
    "guess",
    "init",
    "is_markov",
    "learn_exact_filter",
    "load",
    "log_likelihood",
    "pad",
    "plot",
    "positive",
    "probabilities",
    "sample_forecast",
    "sample_posterior",
    "save",
    "simulate",
    "smooth",
    "stationary_law",
    "step",
    "to_pairwise",
    "to_state_space",
    "viterbi",
    "with_stationary_start",
]
