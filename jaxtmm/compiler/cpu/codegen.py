"""The LLVM IR of a CPU kernel, which takes one tile of series through a whole loop.

Its memory holds the slots, then a pointer for each lane into each buffer, then the history of
the carries that later sweeps read. A long series is taken in spans, and the history holds only one.
A sweep then keeps its carry at the start of each span, and runs that span again when a later sweep
comes to it.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxtmm.compiler.allocate import ALIGNMENT, MemoryMap, Routine
from jaxtmm.compiler.cpu import team
from jaxtmm.compiler.cpu.members import MemberPrinter
from jaxtmm.compiler.graph import BOOL, EXCHANGES, INDEX, population_axis
from jaxtmm.compiler.instructions import Branch, Code, Instruction, MemberLoop
from jaxtmm.compiler.llvm import Function, Lanes, Module, scalar_type, write_block
from jaxtmm.compiler.plan import Buffer

# --------------------------------------------------------------------------------------------------
# Long stretches of instructions, as loops over tables of slots.
#
# A run of instructions of one kind is one call of a small routine, which reads the slots of each
# from a table. The machine code then stays short however large the state is.

# Sums that are taken side by side, so that each addition need not wait for the last.
_SUMS = 4
# The rows in a patch of a matrix product for one series, and the patch for several. Their sums and
# factors fit in 16 vector registers.
_ROWS = 4
_PATCH = (3, 3)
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
        op = run[0].op
        dtype = self.types[run[0].node]
        if op != "dot":
            self.entrywise(f, op, [dtype, *(self.types[a] for a in run[0].args)], rows)
        elif not self._as_matrix_product(f, dtype, rows):
            self._sums(f, dtype, rows)

    def entrywise(self, f: Function, op: str, types: list[np.dtype], rows: list[list[int]]) -> None:
        """Print an operation for each row, which has the slot of its result and of each operand."""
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
        """Print some sums.

        The table has, for each set of sums, their slots and then their factors term by term.
        """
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
        alone = self.lanes.count == 1
        terms = len(rows[0]) // 2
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
        """Print a strip of a product for each lane.

        Its right factors are first copied side by side.
        """
        lanes = self.lanes
        kind = self.lanes.type(dtype)
        height = _PATCH[0]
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
        """Print a strip of a product for one series, whose idle lanes take the columns instead."""
        wide = Lanes(width, self.lanes.mask)
        scalar = scalar_type(dtype)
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


# --------------------------------------------------------------------------------------------------
# The function that takes one tile of series through a whole loop.

# The table that a kernel is called with starts with these. `share` is the working memory of one
# thread, in units of `UNIT` bytes. `team` is the number of threads that share one series; see
# `team.py`.
SIZES = ("series", "steps", "span", "tiles", "threads", "share", "team")
UNIT = 4096
_LONGEST_UNROLLED_TRANSFER = 16


def aligned(size: int) -> int:
    """Round a size up, so that what follows it suits any vector."""
    return -(-size // ALIGNMENT) * ALIGNMENT


class TilePrinter:
    """Prints `@tile` and all that it calls.

    Args:
        memory_map: the loop.
        results: the buffer of each result that the loop has, by position.
        levels: the number of batch axes.
        vector_bytes: the width of the CPU's vectors.
        address: prints how to find the data of a buffer from `%frame`. It is given the buffer's
            place among the operands followed by the results.

    Attributes:
        fixed_bytes: the memory that a tile needs, without its history.
        history_bytes: the memory that the history needs for each step of a span.
        checkpoint_bytes: the memory that it needs for each span.
    """

    def __init__(
        self,
        memory_map: MemoryMap,
        results: dict[int, Buffer],
        levels: int,
        vector_bytes: int,
        address: Callable[[Function, int], str],
    ) -> None:
        self._address = address
        self.memory_map = memory_map
        self.program = memory_map.program
        self.graph = memory_map.graph
        operands = [Buffer(p.dtype, p.shape, p.by_step, p.shared) for p in self.program.operands]
        self.buffers = [*operands, *results.values()]
        self.levels = levels
        self._places = {i: place for place, i in enumerate(results, len(operands))}
        self.lanes = lanes = Lanes(memory_map.lanes, memory_map.mask)
        self.module = Module()
        self._tables = Tables(lanes, self.graph.types, memory_map.spare, vector_bytes)
        self._pointers = aligned(memory_map.size)
        self._header = aligned(self._pointers + 8 * lanes.count * len(self.buffers))
        self._panel = self._header + ALIGNMENT
        self._members = MemberPrinter(memory_map, vector_bytes, self._header)
        self.history_bytes = sum(carries.recalled for carries in memory_map.carries.values())
        self.checkpoint_bytes = max(
            (c.offset + c.size for c in memory_map.carries.values()), default=0
        )
        for name in memory_map.routines:
            self._define_phase(name)
        self.fixed_bytes = aligned(max(self._panel + self._tables.panel_bytes, self._members.end))
        parameters = "ptr %frame, ptr %sizes, ptr %memory, i64 %tile, ptr %team"
        self.module.define("tile", parameters, self._tile)

    def _tile(self, f: Function) -> None:
        steps, span = (f.entry("%sizes", SIZES.index(name)) for name in ("steps", "span"))
        if (strips := self._members.strips) > 1:
            team.join(f, f.entry("%sizes", SIZES.index("team")), strips, self._header)
        first = f.let(f"mul i64 %tile, {self.lanes.count}")
        for place, buffer in enumerate(self.buffers):
            self._locate(f, place, buffer, first, steps)
        history = f.offset("%memory", self.fixed_bytes)

        def run(name: str, start: int | str = 0, stop: int | str = 0) -> None:
            f.call_own(
                f"@{name}", "ptr %memory", f"ptr {history}", start, stop, "%tile", "ptr %sizes"
            )

        carries = self.memory_map.carries
        checkpoints = f.offset(history, f.let(f"mul i64 {span}, {self.history_bytes}"))
        last = f.let(f"udiv i64 {f.let(f'sub i64 {steps}, 1')}, {span}")
        count = f.let(f"add i64 {last}, 1")
        # For each sweep that has a history, the span that the history holds.
        held = {name: f.let("alloca i64") for name in carries}

        def run_span(name: str, i: str, again: bool) -> None:
            if name in carries:
                saved = f.offset(checkpoints, f.let(f"mul i64 {i}, {self.checkpoint_bytes}"))
                offset, _, size = carries[name]
                target, source = ("%memory", saved) if again else (saved, "%memory")
                f.copy(f.offset(target, offset), f.offset(source, offset), size)
                f.store("i64", i, held[name])
            start = f.let(f"mul i64 {i}, {span}")
            run(name, start, f.least(f.let(f"add i64 {start}, {span}"), steps))

        # For each sweep, the earlier ones that it reads, and those that they read in turn.
        needs: dict[str, set[str]] = {}
        for name, phase in self.program.phases.items():
            if not phase.direction:
                run(name)
                continue
            read = self.memory_map.recalls[name]
            needs[name] = set(read).union(*(needs[earlier] for earlier in read))
            with f.count(*f.in_direction("0", count, phase.direction)) as i:
                for earlier in filter(needs[name].__contains__, carries):
                    with f.when(f.let(f"icmp ne i64 {i}, {f.load('i64', held[earlier])}")):
                        run_span(earlier, i, again=True)
                run_span(name, i, again=False)
        if strips > 1:
            team.dismiss(f)

    def _locate(self, f: Function, i: int, buffer: Buffer, first: str, steps: str) -> None:
        """Point each lane at its series. Lanes past the end of the batch repeat the last series."""

        def body(g: Function) -> None:
            last = g.let(f"sub i64 {g.entry('%sizes', SIZES.index('series'))}, 1")
            with g.count(0, self.lanes.count) as lane:
                rest = g.least(g.let(f"add i64 %first, {lane}"), last)
                index = "0"
                for level in range(self.levels):
                    digit = rest
                    if level < self.levels - 1:
                        size = g.entry("%sizes", len(SIZES) + level)
                        digit, rest = (g.let(f"{op} i64 {rest}, {size}") for op in ("urem", "udiv"))
                    term = g.let(f"mul i64 {digit}, {g.entry('%strides', level)}")
                    index = g.let(f"add i64 {index}, {term}")
                series = g.offset("%data", g.let(f"mul i64 {index}, %bytes"))
                g.store("ptr", series, g.offset("%pointers", lane, "ptr"))

        parameters = "ptr %pointers, ptr %data, i64 %bytes, i64 %first, ptr %sizes, ptr %strides"
        routine = f.module.define("locate", parameters, body)
        data = self._address(f, i)
        size = buffer.size * buffer.dtype.itemsize
        length = f.let(f"mul i64 {steps if buffer.by_step else 1}, {size}")
        strides = f.offset("%sizes", self._strides(i), "i32")
        pointers = f.offset("%memory", self._pointers + 8 * self.lanes.count * i)
        f.call_own(
            routine, f"ptr {pointers}", f"ptr {data}", length, first, "ptr %sizes", f"ptr {strides}"
        )

    def _strides(self, i: int) -> int:
        return len(SIZES) + self.levels * (i + 1)

    def _define_phase(self, name: str) -> None:
        memory_map = self.memory_map
        routine = self.memory_map.routines[name]
        direction = self.program.phases[name].direction
        stepwise = direction != 0
        reads = (
            self.graph.reachable(self.program.phases[name].roots())
            if stepwise
            else memory_map.slots
        )

        def once(f: Function, step: str) -> None:
            for i, port in enumerate(self.program.operands):
                if port.by_step == stepwise and (stepwise or name == "start"):
                    entries = [
                        (node, k)
                        for k, node in enumerate(port.nodes)
                        if node in reads and node not in self.graph.values
                    ]
                    self._transfer(f, "read", i, entries, memory_map.slots, step)
            self._code(f, routine.code, routine)
            for i, nodes in self.program.phases[name].results.items():
                entries = [(node, k) for k, node in enumerate(nodes)]
                with f.when(self._writes(f, self._places[i])):
                    self._transfer(f, "write", self._places[i], entries, routine.slots, step)
            self._code(f, routine.updates, routine)

        def body(f: Function) -> None:
            f.do(f"%panel = getelementptr i8, ptr %memory, i64 {self._panel}")
            if name == "start":
                self._store_constants(f)
            if not stepwise:
                return once(f, "0")
            with f.count(*f.in_direction("%start", "%stop", direction)) as step:
                self._keep_history(f, name, step)
                once(f, step)

        parameters = "ptr %memory, ptr %history, i64 %start, i64 %stop, i64 %tile, ptr %sizes"
        self.module.define(name, parameters, body)

    def _keep_history(self, f: Function, name: str, step: str) -> None:
        """Store a sweep's own carries as they enter a step, and recall those that it reads."""
        place = f.let(f"mul i64 {f.let(f'sub i64 {step}, %start')}, {self.history_bytes}")
        kept = f.offset("%history", place)
        for owner, (offset, size, _) in self.memory_map.carries.items():
            if owner == name:
                f.copy(kept, f.offset("%memory", offset), size)
            elif owner in self.memory_map.recalls[name]:
                f.copy(f.offset("%memory", offset), kept, size)
            kept = f.offset(kept, size)

    def _writes(self, f: Function, i: int) -> str:
        """Whether this tile writes a result. One that all series share is left to the first."""
        either = f.let("zext i1 " + f.let("icmp eq i64 %tile, 0") + " to i64")
        for level in range(self.levels):
            either = f.let(f"or i64 {either}, {f.entry('%sizes', self._strides(i) + level)}")
        return f.let(f"icmp ne i64 {either}, 0")

    def _transfer(
        self,
        f: Function,
        way: str,
        i: int,
        nodes: list[tuple[int, int]],
        slots: dict[int, int],
        step: str,
    ) -> None:
        """Read or write entries of a buffer at one step. Each is a node and a place in the row."""
        buffer = self.buffers[i]
        dtype, shape, by_step, shared = buffer
        size, entries = buffer.size, [(slots[node], place) for node, place in nodes]
        if not entries:
            return
        lanes = self.lanes
        stored = np.dtype(np.uint8) if dtype == BOOL else dtype
        scalar = scalar_type(stored)
        whole = f"[{size} x {scalar_type(stored)}]"

        def rows(g: Function, pointers: str) -> list[str]:
            return [
                g.load("ptr", pointers, 8 * lane) for lane in range(1 if shared else lanes.count)
            ]

        def one(g: Function, rows: list[str], slot: int | str, place: int | str) -> None:
            places = [g.offset(row, place, scalar) for row in rows]
            if way == "read":
                values = [g.load(scalar, at) for at in places]
                value = lanes.joined(g, scalar, values * (lanes.count // len(values)))
                if dtype == BOOL:
                    value = lanes.apply(g, "convert", dtype, stored, value)
                return lanes.store(g, dtype, value, slot)
            value = lanes.load(g, dtype, slot)
            if dtype == BOOL:
                value = lanes.apply(g, "convert", stored, dtype, value)
            for lane, at in enumerate(places):
                g.store(scalar, lanes.lane(g, scalar, value, lane), at)

        def looped(g: Function) -> None:
            starts = [g.offset(row, "%first", scalar) for row in rows(g, "%pointers")]
            with g.count(0, "%size", 2) as k:
                entry = g.offset("%table", k, "i32")
                one(g, starts, g.entry(entry, 0), g.entry(entry, 1))

        pointers = f.offset("%memory", self._pointers + 8 * lanes.count * i)
        if population_axis(shape, self.graph.population) is not None:
            row = f.offset(f.load("ptr", pointers), step, whole)
            for node, place in nodes:
                self._members.transfer(f, way, buffer, row, node, slots[node], place)
            return
        # A short row that moves at every step is worth its own code. Anything else runs from a
        # table, through one routine for each type, which keeps compilation short.
        if by_step and len(entries) <= _LONGEST_UNROLLED_TRANSFER:
            starts = [f.offset(row, step, whole) for row in rows(f, pointers)]
            for entry in entries:
                one(f, starts, *entry)
            return
        parameters = "ptr %memory, ptr %pointers, i64 %first, ptr %table, i64 %size"
        routine = f.module.define(f"{way}.{dtype}.{shared}", parameters, looped)
        first = f.let(f"mul i64 {step}, {size}")
        table = f.module.table([n for e in entries for n in e])
        f.call_own(routine, "ptr %memory", f"ptr {pointers}", first, table, 2 * len(entries))

    def _exchange(self, f: Function, run: list[Instruction], slots: dict[int, int]) -> None:
        if rows := self._members.moves(run, slots):
            self._tables.entrywise(f, "move", [self.graph.types[run[0].node]] * 2, rows)
        else:
            self._members.exchange(f, run[0], slots)

    def _store_constants(self, f: Function) -> None:
        """Fill the slots of the constants. Members' numbers may be many, so a table has those."""
        graph, slots, lanes = self.graph, self.memory_map.slots, self.lanes
        rows: list[int] = []
        for node in sorted(slots.keys() & graph.values.keys()):
            dtype, value = graph.types[node], graph.values[node]
            if dtype == INDEX and graph.population:
                rows += slots[node], int(value)
            else:
                lanes.store(f, dtype, lanes.literal(value, dtype), slots[node])
        if rows:
            table = f.module.table(rows).removeprefix("ptr ")
            with f.count(0, len(rows), 2) as i:
                row = f.offset(table, i, "i32")
                lanes.store(f, INDEX, f.load("i32", row, 4), f.entry(row, 0))

    def _code(self, f: Function, code: Code, routine: Routine) -> None:
        slots = routine.slots
        for item in code:
            if isinstance(item, Branch):
                test = self.lanes.load(f, BOOL, slots[item.test])
                with f.when(self.lanes.anywhere(f, test, item.side), likely=False):
                    self._code(f, item.code, routine)
            elif isinstance(item, MemberLoop):
                self._members.loop(f, item, routine)
            elif item.groups[0][0].op in EXCHANGES:
                self._exchange(f, item.groups[0], slots)
            elif item.tabled:
                for run in item.groups:
                    self._tables.run(f, run, slots)
            else:
                write_block(f, self.lanes, self.graph, item, slots)
                f.fence()
