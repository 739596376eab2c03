"""Long stretches of instructions, as loops over tables of slots.

A run of instructions of one kind is one call of a small routine, which reads the slots of each
from a table. The machine code then stays short however large the state is.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from jaxtmm.compiler.ir.instructions import Lanes
from jaxtmm.compiler.ir.text import Function, scalar_type
from jaxtmm.compiler.schedule import Instruction

# Sums that are taken side by side, so that each addition need not wait for the last.
_SUMS = 4
# The rows in a patch of a matrix product for one series, and the patch for several. Their sums and
# factors fit in 16 vector registers.
_ROWS, _PATCH = 4, (3, 3)
_PARAMETERS = "ptr noalias %memory, ptr noalias %table, i64 %size"


class Tables:
    """Prints the runs of tabled blocks.

    Args:
        lanes: those of the kernel.
        types: the type of each node.
        spare: a slot for results that nothing reads.
        vector_bytes: the width of the CPU's vectors.

    Attributes:
        panel_bytes: the size of the array `%panel` that the printed code needs.
    """

    def __init__(
        self, lanes: Lanes, types: Sequence[np.dtype], spare: int, vector_bytes: int
    ) -> None:
        self.lanes, self.types, self.spare, self.vector_bytes = lanes, types, spare, vector_bytes
        self.panel_bytes = 0

    def run(self, f: Function, run: list[Instruction], slots: dict[int, int]) -> None:
        """Print a run of independent instructions of one kind."""
        rows = [[slots[each.node], *map(slots.__getitem__, each.args)] for each in run]
        op, dtype = run[0].op, self.types[run[0].node]
        if op != "dot":
            self._entrywise(f, op, [dtype, *(self.types[a] for a in run[0].args)], rows)
        elif not self._as_matrix_product(f, dtype, rows):
            self._sums(f, dtype, rows)

    def _entrywise(
        self, f: Function, op: str, types: list[np.dtype], rows: list[list[int]]
    ) -> None:
        lanes = self.lanes

        def body(g: Function) -> None:
            with g.count(0, "%size", len(types)) as i:
                row = g.offset("%table", i, "i32")
                args = [lanes.load(g, t, g.entry(row, k)) for k, t in enumerate(types[1:], 1)]
                value = lanes.apply(g, op, types[0], types[-1], *args)
                lanes.store(g, types[0], value, g.entry(row, 0))

        routine = f.module.define(f"{op}.{types[0].str[1:]}.{types[-1].str[1:]}", _PARAMETERS, body)
        table = f.module.table([slot for row in rows for slot in row])
        f.call_own(routine, "ptr %memory", table, len(rows) * len(types))

    def _sums(self, f: Function, dtype: np.dtype, rows: list[list[int]]) -> None:
        """The table has, for each set of sums, their slots and then their factors term by term."""
        lanes = self.lanes

        def body(g: Function) -> None:
            stride = g.let(f"mul i64 %width, {_SUMS}")
            with g.count(0, "%size") as i:
                first = g.offset("%table", g.let(f"mul i64 {i}, {stride}"), "i32")
                totals = [[lanes.type(dtype), lanes.literal(-0.0, dtype)] for _ in range(_SUMS)]
                with g.count(_SUMS, stride, 2 * _SUMS, totals) as k:
                    term = g.offset(first, k, "i32")
                    for j, total in enumerate(totals):
                        a, b = (lanes.load(g, dtype, g.entry(term, n)) for n in (j, _SUMS + j))
                        total[1] = lanes.apply(g, "fma", dtype, dtype, a, b, total[1])
                for j, (_, value) in enumerate(totals):
                    lanes.store(g, dtype, value, g.entry(first, j))

        routine = f.module.define(f"sums.{dtype}", f"{_PARAMETERS}, i64 %width", body)
        width = len(rows[0])
        sets = np.array(rows + rows[-1:] * (-len(rows) % _SUMS)).reshape(-1, _SUMS, width)
        table = f.module.table(sets.swapaxes(1, 2).ravel().tolist())
        f.call_own(routine, "ptr %memory", table, len(sets), width)

    def _as_matrix_product(self, f: Function, dtype: np.dtype, rows: list[list[int]]) -> bool:
        """Print sums that share their lists of factors as a matrix product, if there are enough.

        The product is cut into patches, within which each loaded factor serves several sums.
        """
        alone, terms = self.lanes.count == 1, len(rows[0]) // 2
        height, width = (_ROWS, 2 * self.vector_bytes // dtype.itemsize) if alone else _PATCH
        lefts: dict[tuple, int] = {}
        rights: dict[tuple, int] = {}
        strips: dict[int, dict[int, np.ndarray]] = {}
        for target, *factors in rows:
            i = lefts.setdefault(tuple(factors[::2]), len(lefts))
            j = rights.setdefault(tuple(factors[1::2]), len(rights))
            strip = strips.setdefault(j // width, {})
            if i // height not in strip:
                strip[i // height] = np.full((height, width), self.spare)
            if strip[i // height][i % height, j % width] != self.spare:
                return False
            strip[i // height][i % height, j % width] = target
        if terms < 4 or len(rows) < 0.4 * height * width * sum(map(len, strips.values())):
            return False
        left, right = (
            np.pad(list(lists), ((0, -len(lists) % size), (0, 0)), "edge").reshape(-1, size, terms)
            for lists, size in ((lefts, height), (rights, width))
        )
        body = self._across_columns if alone else self._across_series
        parameters = f"{_PARAMETERS}, i64 %terms, ptr noalias %panel"
        routine = f.module.define(f"product.{dtype}", parameters, lambda g: body(g, dtype, width))
        for j, patches in strips.items():
            parts = [right[j].T, *(a for i, patch in patches.items() for a in (patch, left[i].T))]
            table = f.module.table(np.concatenate([part.ravel() for part in parts]).tolist())
            f.call_own(routine, "ptr %memory", table, len(patches), terms, "ptr %panel")
        self.panel_bytes = max(self.panel_bytes, terms * width * self.lanes.count * dtype.itemsize)
        return True

    @contextlib.contextmanager
    def _patches(self, g: Function, height: int, width: int) -> Iterator[str]:
        """A loop over a strip's patches. The table has the strip's right factors, term by term,
        and then for each patch its results and its left factors."""
        first = g.let(f"mul i64 %terms, {width}")
        stride = g.let(f"mul i64 {g.let(f'add i64 %terms, {width}')}, {height}")
        with g.count(0, "%size") as i:
            start = g.let(f"add i64 {first}, {g.let(f'mul i64 {i}, {stride}')}")
            yield g.offset("%table", start, "i32")

    def _across_series(self, g: Function, dtype: np.dtype, width: int) -> None:
        """A strip of a product for each lane. Its right factors are first copied side by side."""
        lanes, kind, height = self.lanes, self.lanes.type(dtype), _PATCH[0]
        with g.count(0, g.let(f"mul i64 %terms, {width}")) as i:
            value = lanes.load(g, dtype, g.entry(g.offset("%table", i, "i32"), 0))
            g.store(kind, value, g.offset("%panel", i, kind))
        with self._patches(g, height, width) as patch:
            totals = [[kind, lanes.literal(-0.0, dtype)] for _ in range(height * width)]
            with g.count(0, "%terms", 1, totals) as k:
                row = g.offset("%panel", k, f"[{width} x {kind}]")
                rights = [g.load(kind, g.offset(row, j, kind)) for j in range(width)]
                term = g.offset(patch, k, f"[{height} x i32]")
                for j in range(height):
                    left = lanes.load(g, dtype, g.entry(term, height * width + j))
                    for right, total in zip(rights, totals[j * width :], strict=False):
                        total[1] = lanes.apply(g, "fma", dtype, dtype, left, right, total[1])
            for place, (_, value) in enumerate(totals):
                lanes.store(g, dtype, value, g.entry(patch, place))

    def _across_columns(self, g: Function, dtype: np.dtype, width: int) -> None:
        """A strip of a product for one series, whose idle lanes take the columns instead."""
        wide, scalar = Lanes(width, self.lanes.mask), scalar_type(dtype)
        kind = wide.type(dtype)
        with g.count(0, g.let(f"mul i64 %terms, {width}"), width) as i:
            row = g.offset("%table", i, "i32")
            values = [g.load(scalar, "%memory", g.entry(row, j)) for j in range(width)]
            g.store(kind, wide.joined(g, scalar, values), g.offset("%panel", i, scalar))
        with self._patches(g, _ROWS, width) as patch:
            totals = [[kind, wide.literal(-0.0, dtype)] for _ in range(_ROWS)]
            with g.count(0, "%terms", 1, totals) as k:
                right = g.load(kind, g.offset("%panel", k, kind))
                term = g.offset(patch, k, f"[{_ROWS} x i32]")
                for j, total in enumerate(totals):
                    left = g.load(scalar, "%memory", g.entry(term, _ROWS * width + j))
                    spread = wide.joined(g, scalar, [left] * width)
                    total[1] = wide.apply(g, "fma", dtype, dtype, spread, right, total[1])
            for place in range(_ROWS * width):
                value = wide.lane(g, scalar, totals[place // width][1], place % width)
                g.store(scalar, value, "%memory", g.entry(patch, place))
