"""Choosing the method for a model."""

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.gaussian.linearising import Extended, Unscented
from jaxtmm.methods.gaussian.reduced import ReducedKalman
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.methods.particles.rao_blackwell import RaoBlackwell
from jaxtmm.methods.regimes.collapsing import GPB2, IMM, KnownJumps
from jaxtmm.methods.regimes.forward import Forward
from jaxtmm.models.base import Model
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.trees import method_of

_EXACT = (Kalman(), Forward())
_NAMED = {
    "Kalman()": Kalman(),
    "ReducedKalman()": ReducedKalman(),
    "Forward()": Forward(),
    "IMM()": IMM(),
    "GPB2()": GPB2(),
    "RaoBlackwell(num_particles)": RaoBlackwell(1),
    "Extended()": Extended(),
    "Linearized(nominal)": Extended(),
    "Unscented()": Unscented(),
    "Particle(num_particles)": Particle(1),
}


def choose_method(model: Model, method: AbstractMethod | None, jumps_known: bool) -> AbstractMethod:
    """The method asked for, or the exact one. `jumps_known` says that all of v is given."""
    if method is not None and not isinstance(method, AbstractMethod):
        raise TypeError(f"method: expected an instance such as jaxtmm.Kalman(), got {method!r}")
    for candidate in _EXACT if method is None else (method,):
        if method_of(candidate, "accepts")(model):
            return candidate
    # Along a known path a switching model is linear. `KnownJumps` is its Kalman filter, in the one
    # plain form.
    plain = (
        method is None or isinstance(method, Kalman) and not (method.square_root or method.parallel)
    )
    if isinstance(model, Switching) and jumps_known and plain:
        return KnownJumps()
    name = type(model).__name__
    fault = f"{name} has no exact filter" if method is None else f"{method!r} does not suit {name}"
    options = ", ".join(text for text, option in _NAMED.items() if option.accepts(model))
    hint = ". With the jumps known, pass regimes= (and auxiliary=)" * isinstance(model, Switching)
    raise ValueError(f"method: {' '.join(fault.split())}. Choose among {options}{hint}.")
