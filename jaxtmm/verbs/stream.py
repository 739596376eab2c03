"""`step` in a Python loop: the checks of the last call still hold, so only the kernel runs."""

import math
import threading
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxtmm.compiler.cpu.host import Call
from jaxtmm.engine import direct, passes
from jaxtmm.engine.series import State
from jaxtmm.methods.gaussian.kalman import Kalman
from jaxtmm.models.base import Model
from jaxtmm.models.component import fields
from jaxtmm.models.names import tag_of
from jaxtmm.models.parametric import AnyModel
from jaxtmm.numerics.placement import at_home, to_device, untransformed
from jaxtmm.numerics.trees import method_of
from jaxtmm.verbs.digits import largest_fine
from jaxtmm.verbs.matching import Request
from jaxtmm.verbs.results import Estimate
from jaxtmm.verbs.running import applied
from jaxtmm.verbs.wrapping import Deferred

# A stream's shapes never change, and a compiled call makes an array sooner than `device_put`.
_as_jax = jax.jit(lambda tree: tree)
_LARGEST = 1e38


class Stream:
    """The kernel of one series' step, bound to memory of its own.

    All that a step gives is one string of bytes, which is unpacked only if it is read.
    """

    def __init__(self, model: AnyModel, request: Request, bound: direct.Bound) -> None:
        launch, arguments = bound.call.launch, list(bound.call.arguments)
        self._model, self._leaves = model, jax.tree.leaves(model)
        self._frozen = isinstance(model, Model) and not model._runs_user_code
        self._check = method_of(request.model, "check_observations")
        self._method, self._lock = request.method, threading.Lock()
        self._names, self._tag = request.names, tag_of(request.names)
        narrow = request.series.y.dtype == np.float32
        self._largest = min(largest_fine(request.model), _LARGEST) if narrow else _LARGEST
        self._takes_gaps = type(request.method) is Kalman
        # All results lie in one buffer, each aligned to 8 bytes. The state is read from a second
        # buffer of the same form, so one copy of the bytes hands it from a step to the next.
        self._forms, size = [], 0
        for (shape, dtype), result in zip(launch.shapes, launch.plan.whole.results, strict=True):
            self._forms.append((shape[result.by_step :], dtype, size))
            size += -(-math.prod(shape) * dtype.itemsize // 8) * 8
        self._entering, self._leaving = bytearray(size), bytearray(size)
        self._places = bound.result.filled(range(len(self._forms)))
        self._state, self._ok = self._places.pop("state"), self._forms[self._places["ok"]][2]
        *_, series, state = bound.arguments.filled(range(len(arguments)))
        for i, j in zip(*map(jax.tree.leaves, (state, self._state)), strict=True):
            arguments[i], given = self._view(self._entering, j), arguments[i]
            arguments[i][...] = given
        for i in series.rows.values():
            arguments[i] = arguments[i].copy()
        self._y = arguments[series.y][0]
        self._input: Any = arguments[series.rows["input"]][0] if "input" in series.rows else None
        made = [self._view(self._leaving, i) for i in range(len(self._forms))]
        self._call = Call(launch, arguments, made)

    @classmethod
    def of(cls, model: AnyModel, request: Request, state: State) -> "Stream | None":
        """A stream that is ready to take the request's step, or None if there can be none."""
        if request.layout.size is not None or not request.series.rows.keys() <= {"y", "input"}:
            return None
        if jax.tree.leaves(request.method):
            return None
        # A NumPy array in a model could be changed in place, behind the stream's back.
        if any(f.per_step or not isinstance(f.value, jax.Array) for f in fields(model)):
            return None
        if any(field.per_step for field in fields(request.model)):
            return None
        options = ("keep", None), ("alone", False)
        bind = partial(direct.bind_pass, passes.filter_series, options, request.layout)
        bound = applied(lambda *given: bind(given), request, state, purpose=passes.filter_series)
        return None if bound is None else cls(model, request, bound)

    def _view(self, memory: Any, i: int) -> np.ndarray:
        shape, dtype, offset = self._forms[i]
        return np.ndarray(shape, dtype, memory, offset)

    def _unpacked(self, packed: bytes, places: Any) -> Any:
        view = partial(self._view, packed)
        arrays = view(places) if type(places) is int else jax.tree.map(view, places)
        return _as_jax(arrays) if untransformed() else to_device(arrays)

    def _is_of(self, model: AnyModel) -> bool:
        if model is not self._model:
            return False
        if self._frozen:
            return True
        # Other models may hold a user's dicts and lists, whose entries can be replaced.
        leaves, own = jax.tree.leaves(model), self._leaves
        return len(leaves) == len(own) and all(a is b for a, b in zip(leaves, own, strict=True))

    def _row(self, value: Any, like: np.ndarray, gaps: bool, limit: float) -> np.ndarray | None:
        """One step's values if they are plainly right, and otherwise None."""
        if type(value) not in (float, int, np.ndarray):
            if not (isinstance(value, np.generic | jax.Array) and at_home(value)):
                return None
        row = np.asarray(value)
        if row.dtype.kind not in "fiu" or (row.shape or (1,)) != like.shape:
            return None
        # Any infinity or NaN shows in the sum, and so does a value too large for float32.
        if sum(map(abs, row.ravel().tolist())) < limit or gaps and not (abs(row) >= limit).any():
            return row
        return None

    def first(self) -> tuple[State, Estimate] | None:
        """Take the step that the stream was made for. It gives None if the step fails."""
        self._call()
        return self._wrapped(bytes(self._leaving), 0)

    def step(
        self, packed: bytes, count: int, model: AnyModel, y: Any, inputs: Any
    ) -> tuple[State, Estimate] | None:
        """Take a step from an earlier one. It gives None if the step needs the usual checks."""
        if not (self._is_of(model) and untransformed()):
            return None
        if (inputs is None) != (self._input is None):
            return None
        y = self._row(y, self._y, self._takes_gaps, self._largest)
        u = None if inputs is None else self._row(inputs, self._input, False, _LARGEST)
        if y is None or u is None and inputs is not None:
            return None
        self._check(y.reshape(1, -1))
        with self._lock:
            self._entering[:], self._y[...] = packed, y
            if u is not None:
                self._input[...] = u
            self._call()
            return self._wrapped(bytes(self._leaving), count + 1)

    def _wrapped(self, packed: bytes, count: int) -> tuple[State, Estimate] | None:
        if not packed[self._ok]:
            return None
        names = self._names
        tag = self._tag if names.ends is None else tag_of(names._replace(later=names.later + count))
        state = State.deferred(partial(self._unpacked, packed, self._state), self._method, tag)
        vars(state)["_next"] = partial(self.step, packed, count)
        places = self._places
        return state, Estimate(Deferred(places, lambda name: self._unpacked(packed, places[name])))
