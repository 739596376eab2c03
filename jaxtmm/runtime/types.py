"""Names for the kinds of value that many functions take."""

from collections.abc import Sequence
from typing import Protocol

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

# An array of JAX or of NumPy, for a function that works on both.
AnyArray = jax.Array | np.ndarray
# One number, or an array of either kind.
Numeric = AnyArray | np.generic | float
# The same, or nested lists of numbers, as a user may write a parameter or some data.
Numbers = Numeric | Sequence["Numbers"]
AnyJaxpr = Jaxpr | ClosedJaxpr
# An operand of an equation in a jaxpr.
Atom = Var | Literal


class FrameLike(Protocol):
    """A data frame of pandas, polars, pyarrow, or another library that narwhals reads."""

    @property
    def columns(self) -> object: ...


class ColumnLike(Protocol):
    """One column of such a frame."""

    def to_numpy(self) -> np.ndarray: ...


# Data with a row for each step, with labels or without.
Tabular = Numbers | FrameLike | ColumnLike
