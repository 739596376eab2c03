"""The classes that a file can hold. Their names and those of their fields are in the format."""

from typing import Any

import paramax

from jaxtmm.catalog import arima, structural, tracking
from jaxtmm.methods.base import PreviousStep
from jaxtmm.methods.kalman import reduced
from jaxtmm.methods.kalman.diffuse import Diffuse, GaussianState
from jaxtmm.methods.kalman.ensemble import Ensemble
from jaxtmm.methods.kalman.kalman import Conditioned, ConditionedCarry, Kalman
from jaxtmm.methods.kalman.laplace import Laplace
from jaxtmm.methods.kalman.nonlinear import Extended, Linearized, Unscented
from jaxtmm.methods.kalman.recursion import Covariance
from jaxtmm.methods.kalman.robust import Doubts, Robust
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.methods.particles.rao_blackwell import ImputingFilter, RaoBlackwell
from jaxtmm.methods.particles.recursion import Population
from jaxtmm.methods.regimes.forward import Forward, Hamilton
from jaxtmm.methods.regimes.imm import GPB2, IMM, KnownJumps
from jaxtmm.methods.regimes.recursion import Mixture
from jaxtmm.models import emissions
from jaxtmm.models.base import PerSeries
from jaxtmm.models.chains import AuxiliaryChain, MarkovChain, SemiMarkov
from jaxtmm.models.conditional import ConditionallyLinear
from jaxtmm.models.generalized import Generalized
from jaxtmm.models.hidden_markov import HiddenMarkov
from jaxtmm.models.jump_system import JumpSystem
from jaxtmm.models.linear import Pairwise, StateSpace, Triplet
from jaxtmm.models.markov_autoregression import MarkovAutoregression
from jaxtmm.models.nonlinear import NonlinearStateSpace, NonlinearTriplet
from jaxtmm.models.parametric import Marker, Parametric
from jaxtmm.models.parts import Noise, Plain
from jaxtmm.models.switching import ExactSwitching, Switching
from jaxtmm.numerics.discrete import Law
from jaxtmm.numerics.least_squares import Design, Triangle

CLASSES: dict[str, type] = {
    "StateSpace": StateSpace,
    "Pairwise": Pairwise,
    "Triplet": Triplet,
    "MarkovChain": MarkovChain,
    "AuxiliaryChain": AuxiliaryChain,
    "SemiMarkov": SemiMarkov,
    "ConditionallyLinear": ConditionallyLinear,
    "Switching": Switching,
    "ExactSwitching": ExactSwitching,
    "HiddenMarkov": HiddenMarkov,
    "Gaussian": emissions.Gaussian,
    "Categorical": emissions.Categorical,
    "Poisson": emissions.Poisson,
    "NonlinearStateSpace": NonlinearStateSpace,
    "NonlinearTriplet": NonlinearTriplet,
    "MarkovAutoregression": MarkovAutoregression,
    "Generalized": Generalized,
    "JumpSystem": JumpSystem,
    "Parametric": Parametric,
    "PerSeries": PerSeries,
    "Marker": Marker,
    "Fixed": paramax.NonTrainable,
    "Noise": Noise,
    "Plain": Plain,
    "Trend": structural.Trend,
    "Season": structural.Season,
    "Cycle": structural.Cycle,
    "Constant": structural.Constant,
    "Regression": structural.Regression,
    "DriftingRegression": structural.DriftingRegression,
    "Arma": arima.Arma,
    "Sarima": arima.Sarima,
    "Varmax": arima.Varmax,
    "Factors": arima.Factors,
    "Velocity": tracking.Velocity,
    "Diffusion": tracking.Diffusion,
    "Coloured": arima.Coloured,
    "Kalman": Kalman,
    "Extended": Extended,
    "Linearized": Linearized,
    "Unscented": Unscented,
    "Robust": Robust,
    "Ensemble": Ensemble,
    "Laplace": Laplace,
    "Conditioned": Conditioned,
    "Forward": Forward,
    "Hamilton": Hamilton,
    "IMM": IMM,
    "GPB2": GPB2,
    "KnownJumps": KnownJumps,
    "RaoBlackwell": RaoBlackwell,
    "FillingGaps": ImputingFilter,
    "Particle": Particle,
    "ReducedKalman": reduced.ReducedKalman,
}
# The named tuples in the carry of a state.
CARRIES: dict[str, Any] = {
    "Belief": GaussianState,
    "Spread": Covariance,
    "Diffuse": Diffuse,
    "Triangle": Triangle,
    "Design": Design,
    "Recalled": ConditionedCarry,
    "Mixture": Mixture,
    "Law": Law,
    "Past": PreviousStep,
    "Doubts": Doubts,
    "Population": Population,
    "Reduced": reduced.Reduced,
}
NAMES = {cls: name for name, cls in (CLASSES | CARRIES).items()}
