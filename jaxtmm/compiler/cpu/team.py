"""The LLVM IR by which several threads share the population of one series.

One thread leads: it runs the kernel, and posts each loop over the members as it comes to it. Each
thread has the same range of strips in every loop, so their values stay in its cache. When the
leader has done its own range, it takes any that a helper has not claimed. So it never waits for a
helper to start, only for one to finish.

To a kernel's caller, each thread's work is a tile. The first tile leads. A helper's tile ends when
the leader's does, or at once if that has already happened.
"""

from jaxtmm.compiler.llvm import Function

MOST_THREADS = 32
# Each field that threads write has a cache line to itself. They all start at zero.
LINE = 64
# The number of loops posted so far or -1 at the end, the latest one, and the leader's memory.
_POSTED, _LOOP, _MEMORY = 0, 8, 16
# The number of that loop's ranges that are finished, and for each range whether it is claimed.
_DONE, _CLAIMED = LINE, 2 * LINE
TEAM_BYTES = _CLAIMED + MOST_THREADS * LINE
# A thread that has looked this often in vain offers its core to others.
_PATIENCE = 4096
# A loop is a function of the leader's memory, a thread's rank, and a strip's number.
LOOP_PARAMETERS = "ptr noalias %memory, i64 %rank, i64 %strip"


def _watch(f: Function, field: int, known: int | str, relation: str) -> str:
    """Wait until a field of `%team` is "eq" or "ne" to a known number, and return its value."""

    def body(g: Function) -> None:
        with g.forever():
            with g.count(0, _PATIENCE):
                value = g.let(f"load atomic i64, ptr {g.offset('%team', field)} acquire, align 8")
                with g.when(g.let(f"icmp {relation} i64 {value}, %known")):
                    g.do(f"ret i64 {value}")
            g.call("i32", "sched_yield")

    routine = f.module.define(f"watch.{field}.{relation}", "ptr %team, i64 %known", body, "i64")
    return f.let(f"call i64 {routine}(ptr %team, i64 {known})")


def _publish(f: Function, pointer: str, value: int | str) -> None:
    f.do(f"store atomic i64 {value}, ptr {pointer} release, align 8")


def _flag(f: Function, rank: str) -> str:
    return f.offset(f.offset("%team", _CLAIMED), rank, f"[{LINE} x i8]")


def _take_range(f: Function, rank: int | str, owner: str, strips: int) -> None:
    """Run the strips of one thread's range, unless some thread has claimed them."""

    def body(g: Function) -> None:
        """The posted loop is read only once the range is held, since until then it may change."""
        claimed = g.let(f"atomicrmw xchg ptr {_flag(g, '%owner')}, i64 1 acq_rel")
        with g.when(g.let(f"icmp eq i64 {claimed}, 0")):
            loop, memory = (g.load("ptr", "%team", field) for field in (_LOOP, _MEMORY))
            first, end = (
                g.let(f"udiv i64 {g.let(f'mul i64 {k}, {strips}')}, %threads")
                for k in ("%owner", g.let("add i64 %owner, 1"))
            )
            with g.count(first, end) as strip:
                g.call_own(loop, f"ptr {memory}", "%rank", strip)
            g.let(f"atomicrmw add ptr {g.offset('%team', _DONE)}, i64 1 acq_rel")

    routine = f.module.define("range", "ptr %team, i64 %threads, i64 %rank, i64 %owner", body)
    f.call_own(routine, "ptr %team", "%threads", rank, owner)


def run_loop(f: Function, loop: str, strips: int, header: int) -> None:
    """Run every strip of a loop, with any helpers. `header` is as for `join`."""

    def body(g: Function) -> None:
        g.do(f"%team = load ptr, ptr {g.offset('%memory', header)}")
        g.do(f"%threads = load i64, ptr {g.offset('%memory', header + 8)}")
        with g.when(g.let("icmp eq i64 %threads, 1")):
            with g.count(0, strips) as strip:
                g.call_own("%loop", "ptr %memory", 0, strip)
            g.do("ret void")
        _publish(g, g.offset("%team", _DONE), 0)
        g.store("ptr", "%loop", "%team", _LOOP)
        with g.count(0, "%threads") as rank:
            _publish(g, _flag(g, rank), 0)
        _publish(g, "%team", g.let(f"add i64 {g.load('i64', '%team', _POSTED)}, 1"))
        with g.count(0, "%threads") as owner:
            _take_range(g, 0, owner, strips)
        _watch(g, _DONE, "%threads", "eq")

    f.call_own(
        f.module.define("share", "ptr %memory, ptr %loop", body), "ptr %memory", f"ptr {loop}"
    )


def join(f: Function, threads: str, strips: int, header: int) -> None:
    """Begin a tile. A helper's does all its work here, and returns.

    Args:
        f: the tile's function, which has `%team`, `%tile` and `%memory`.
        threads: the size of the team, which is 1 if the tiles are series, and at most `strips`.
        strips: the number of strips in a loop.
        header: where the leader's memory has 16 bytes in which to note its team.
    """
    f.do(f"%threads = add i64 {threads}, 0")
    shared = f.let("icmp sgt i64 %threads, 1")
    with f.when(f.let(f"and i1 {shared}, {f.let('icmp ne i64 %tile, 0')}")):
        seen = ["i64", "0"]
        with f.count(0, 2**62, 1, [seen]):
            seen[1] = _watch(f, _POSTED, seen[1], "ne")
            with f.when(f.let(f"icmp slt i64 {seen[1]}, 0")):
                f.do("ret void")
            _take_range(f, "%tile", "%tile", strips)
    f.store("ptr", "%team", "%memory", header)
    f.store("i64", "%threads", "%memory", header + 8)
    with f.when(shared):
        f.store("ptr", "%memory", "%team", _MEMORY)


def dismiss(f: Function) -> None:
    """End the leader's tile, and with it those of its helpers."""
    with f.when(f.let("icmp sgt i64 %threads, 1")):
        _publish(f, "%team", -1)
