"""Differentiable filtering in pairwise and triplet Markov models."""

from jaxtmm import catalog, datasets, emissions, plot
from jaxtmm.engine.routes import Route
from jaxtmm.engine.series import State
from jaxtmm.interop.storage import load, save
from jaxtmm.labels.panel import Panel, from_long
from jaxtmm.learning.compare import compare
from jaxtmm.learning.diagnostics import Diagnostics, diagnose
from jaxtmm.learning.em import EM
from jaxtmm.learning.exact_filter import learn_exact_filter
from jaxtmm.learning.fit import fit
from jaxtmm.learning.guess import guess
from jaxtmm.learning.result import FitResult
from jaxtmm.methods.base import AbstractMethod, Datum, Step
from jaxtmm.methods.kalman.ensemble import Ensemble
from jaxtmm.methods.kalman.kalman import Kalman
from jaxtmm.methods.kalman.laplace import Laplace
from jaxtmm.methods.kalman.nonlinear import Extended, Linearized, Unscented
from jaxtmm.methods.kalman.reduced import ReducedKalman
from jaxtmm.methods.kalman.robust import Robust
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.methods.particles.proposals import AbstractProposal
from jaxtmm.methods.particles.rao_blackwell import RaoBlackwell
from jaxtmm.methods.regimes.forward import Forward
from jaxtmm.methods.regimes.imm import GPB2, IMM
from jaxtmm.models.abstract import AbstractExactSwitching, AbstractMarkovModel
from jaxtmm.models.arguments import PerStep
from jaxtmm.models.base import PerSeries
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.convert import (
    is_markov,
    stationary_law,
    to_pairwise,
    to_state_space,
    with_stationary_start,
)
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.linear import Pairwise, StateSpace, Triplet
from jaxtmm.models.nonlinear import NonlinearStateSpace, NonlinearTriplet
from jaxtmm.models.parametric import Parametric, bounded, covariance, fixed, positive, probabilities
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.verbs.batches import Batches
from jaxtmm.verbs.inference import (
    explain,
    filter,
    forecast,
    log_likelihood,
    sample_forecast,
    sample_posterior,
    simulate,
    smooth,
    viterbi,
)
from jaxtmm.verbs.read import pad
from jaxtmm.verbs.results import (
    BestPath,
    Estimate,
    FilterResult,
    Forecast,
    Samples,
    Simulation,
    SmoothResult,
)
from jaxtmm.verbs.stream import init, step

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
