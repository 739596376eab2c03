"""The batch axes of a call to a loop."""

import math
from typing import Any, NamedTuple

from jaxtmm.compiler.graph import Unsupported
from jaxtmm.compiler.loop import Loop


class Batch(NamedTuple):
    """The batch axes of a call, outermost first.

    Attributes:
        sizes: the size of each axis.
        operands: for each operand, whether it has each axis. Those that it has come first.
        results: the same for each result.
    """

    sizes: tuple[int, ...]
    operands: tuple[tuple[bool, ...], ...]
    results: tuple[tuple[bool, ...], ...]

    @property
    def size(self) -> int:
        """The number of series."""
        return math.prod(self.sizes)

    def require_countable(self, steps: int) -> None:
        """Raise `Unsupported` unless a kernel can count the series and the steps in 32 bits."""
        if not 0 < min(self.size, steps) <= max(self.size, steps) < 2**31:
            raise Unsupported("the batch or the series is empty, or has 2^31 entries or more")

    def shape(self, has: tuple[bool, ...]) -> tuple[int, ...]:
        """The batch axes of one array."""
        return tuple(size for size, there in zip(self.sizes, has, strict=True) if there)

    def result_shapes(self, loop: Loop) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and the type of each of a loop's results."""
        return [
            ((*self.shape(has), *[loop.length] * by_step, *kind.shape), kind.dtype)
            for (kind, by_step), has in zip(
                loop.kept(loop.result_types()), self.results, strict=True
            )
        ]

    def strides(self, has: tuple[bool, ...]) -> list[int]:
        """How many series apart an array's neighbours are along each axis, innermost first."""
        shape = [size if there else 1 for size, there in zip(self.sizes, has, strict=True)]
        return [math.prod(shape[i + 1 :]) * there for i, there in enumerate(has)][::-1]
