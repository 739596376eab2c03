"""The entries of an array that are known when compiling, such as the zeros of a sparse matrix."""

from functools import cached_property
from typing import Any

import numpy as np


class Pattern:
    """Known entries of one array. It can be hashed, and so be a static argument.

    Args:
        values: the array, with NaN for each entry that is not known.
        certain: True if the entries are sure to have these values and no derivative with respect
            to them is wanted. Otherwise they are only expected, and must be checked before use.
    """

    def __init__(self, values: Any, certain: bool = False) -> None:
        self.values, self.certain = np.array(values, np.float64), certain
        self.known = ~np.isnan(self.values)
        self.values[~self.known] = np.nan  # NaN has many bit patterns
        self._key = self.values.shape, self.values.tobytes(), certain

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def agrees(self, array: Any) -> Any:
        """Whether each entry is as expected, in a NumPy or JAX array that may have batch axes."""
        lead = (None,) * (array.ndim - self.values.ndim)
        return (array == self.values.astype(array.dtype)[lead]) | ~self.known[lead]

    def confirmed(self, array: np.ndarray) -> "Pattern":
        """The certain pattern of the entries that are as expected throughout a batch."""
        if (agreed := self.agrees(array)).all():
            return self._whole
        agreed = agreed.reshape(-1, *self.values.shape).all(0)
        return Pattern(np.where(agreed, self.values, np.nan), certain=True)

    @cached_property
    def _whole(self) -> "Pattern":
        return Pattern(self.values, certain=True)


# The patterns of some of a pytree's leaves, each after the leaf's position.
Patterns = tuple[tuple[int, Pattern], ...]


def zeros_and_ones(array: Any) -> np.ndarray:
    """The entries that are 0, 1 or -1, with NaN for the rest. Only these save any arithmetic."""
    return np.where((array == 0) | (abs(array) == 1), array, np.nan)
