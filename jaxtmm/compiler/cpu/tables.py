"""Long stretches of instructions, as loops over tables of slots.

A run of instructions of one kind is one call of a small routine, which reads the slots of each
from a table. The machine code then stays short however large the state is.
"""

from collections.abc import Sequence

import numpy as np

from jaxtmm.compiler.cpu.instructions import Lanes
from jaxtmm.compiler.cpu.text import Function, scalar_type
from jaxtmm.compiler.schedule import Instruction

# Sums that are taken side by side, so that each addition need not wait for the last.
_SUMS = 4
# The rows of a matrix product that share each load of its right factor.
_ROWS = 4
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

    def __init__(self, lanes: Lanes, types: Sequence[np.dtype], spare: int, vector_bytes: int):
        self.lanes, self.types, self.spare, self.vector_bytes = lanes, types, spare, vector_bytes
        self.panel_bytes = 0

    def run(self, f: Function, run: list[Instruction], slots: dict[int, int]) -> None:
        """Print a run of independent instructions of one kind."""
        rows = [[slots[each.node], *map(slots.__getitem__, each.args)] for each in run]
        op, dtype = run[0].op, self.types[run[0].node]
        if op != "dot":
            self._entrywise(f, op, [dtype, *(self.types[a] for a in run[0].args)], rows)
        elif self.lanes.count > 1 or not self._as_matrix_product(f, dtype, rows):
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

        routine = f.module.define(f"{op}.{types[0]}.{types[-1]}", _PARAMETERS, body)
        table = f.module.table([slot for row in rows for slot in row])
        f.do(f"call void {routine}(ptr %memory, {table}, i64 {len(rows) * len(types)})")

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
        f.do(f"call void {routine}(ptr %memory, {table}, i64 {len(sets)}, i64 {width})")

    def _as_matrix_product(self, f: Function, dtype: np.dtype, rows: list[list[int]]) -> bool:
        """Print sums that share their lists of factors as a matrix product, if there are enough.

        One series leaves the lanes idle, so they take the columns instead. The right factors of
        some columns are copied into a panel, which then serves every row.
        """
        columns, terms = 2 * self.vector_bytes // dtype.itemsize, len(rows[0]) // 2
        lefts: dict[tuple, int] = {}
        rights: dict[tuple, int] = {}
        panels: dict[int, dict[int, np.ndarray]] = {}
        for target, *factors in rows:
            i = lefts.setdefault(tuple(factors[::2]), len(lefts))
            j = rights.setdefault(tuple(factors[1::2]), len(rights))
            panel = panels.setdefault(j // columns, {})
            if i // _ROWS not in panel:
                panel[i // _ROWS] = np.full((_ROWS, columns), self.spare)
            if panel[i // _ROWS][i % _ROWS, j % columns] != self.spare:
                return False
            panel[i // _ROWS][i % _ROWS, j % columns] = target
        if terms < 4 or len(rows) < 0.4 * _ROWS * columns * sum(map(len, panels.values())):
            return False
        left, right = (
            np.pad(list(lists), ((0, -len(lists) % size), (0, 0)), "edge").reshape(-1, size, terms)
            for lists, size in ((lefts, _ROWS), (rights, columns))
        )
        routine = f.module.define(
            f"product.{dtype}",
            f"{_PARAMETERS}, i64 %terms, ptr noalias %panel",
            lambda g: self._product(g, dtype, columns),
        )
        for j, tiles in panels.items():
            parts = [right[j].T, *(a for i, tile in tiles.items() for a in (tile, left[i].T))]
            table = f.module.table(np.concatenate([part.ravel() for part in parts]).tolist())
            f.do(
                f"call void {routine}(ptr %memory, {table}, i64 {len(tiles)}, i64 {terms}, ptr %panel)"
            )
        self.panel_bytes = max(self.panel_bytes, terms * columns * dtype.itemsize)
        return True

    def _product(self, g: Function, dtype: np.dtype, columns: int) -> None:
        """The table has the panel's slots, then each tile's results followed by its left factors."""
        wide, scalar = Lanes(columns, self.lanes.mask), scalar_type(dtype)
        kind, filled = wide.type(dtype), g.let(f"mul i64 %terms, {columns}")
        with g.count(0, filled, columns) as i:
            row = g.offset("%table", i, "i32")
            values = [g.load(scalar, "%memory", g.entry(row, j)) for j in range(columns)]
            g.store(kind, wide.joined(g, scalar, values), g.offset("%panel", i, scalar))
        stride = g.let(f"mul i64 {g.let(f'add i64 %terms, {columns}')}, {_ROWS}")
        with g.count(0, "%size") as i:
            start = g.let(f"add i64 {filled}, {g.let(f'mul i64 {i}, {stride}')}")
            tile = g.offset("%table", start, "i32")
            totals = [[kind, wide.literal(-0.0, dtype)] for _ in range(_ROWS)]
            with g.count(0, "%terms", 1, totals) as k:
                right = g.load(kind, g.offset("%panel", k, kind))
                term = g.offset(tile, k, f"[{_ROWS} x i32]")
                for j, total in enumerate(totals):
                    left = g.load(scalar, "%memory", g.entry(term, _ROWS * columns + j))
                    spread = wide.joined(g, scalar, [left] * columns)
                    total[1] = wide.apply(g, "fma", dtype, dtype, spread, right, total[1])
            for place in range(_ROWS * columns):
                value = wide.lane(g, scalar, totals[place // columns][1], place % columns)
                g.store(scalar, value, "%memory", g.entry(tile, place))
