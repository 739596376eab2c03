"""Choosing the method for a model."""

from jaxtmm.methods.base import AbstractMethod
from jaxtmm.methods.gaussian.ensemble import Ensemble
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.methods.gaussian.laplace import Laplace
from jaxtmm.methods.gaussian.linearising import Extended, Unscented
from jaxtmm.methods.gaussian.reduced import ReducedKalman
from jaxtmm.methods.gaussian.robust import Robust
from jaxtmm.methods.particles.particle import Particle
from jaxtmm.methods.particles.rao_blackwell import RaoBlackwell
from jaxtmm.methods.regimes.collapsing import GPB2, IMM, KnownJumps
from jaxtmm.methods.regimes.forward import Forward
from jaxtmm.models.base import Model
from jaxtmm.models.switching import Switching
from jaxtmm.numerics.trees import method_of

_EXACT = (Kalman(), Forward())


def _suitable(model: Model) -> str:
    """The methods that accept a model, as a user would write them."""
    inner, each = ("", None) if IMM().accepts(model) else ("Extended()", Extended())
    named = {
        "Kalman()": Kalman(),
        "ReducedKalman()": ReducedKalman(),
        "Forward()": Forward(),
        f"IMM({inner})": IMM(each),
        f"GPB2({inner})": GPB2(each),
        "RaoBlackwell(num_particles)": RaoBlackwell(1),
        "Extended()": Extended(),
        "Linearized(nominal)": Extended(),
        "Unscented()": Unscented(),
        "Robust()": Robust(),
        "Ensemble(num_members)": Ensemble(2),
        "Laplace()": Laplace(),
        "Particle(num_particles)": Particle(1),
    }
    return ", ".join(text for text, method in named.items() if method.accepts(model))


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
    hint = ". With the jumps known, pass regimes= (and auxiliary=)" * isinstance(model, Switching)
    raise ValueError(f"method: {' '.join(fault.split())}. Choose among {_suitable(model)}{hint}.")
