"""How many registers a step needs, estimated before anything is assembled."""

from jaxtmm.compiler.program import STEPWISE, Program
from jaxtmm.compiler.schedule import Schedule, instructions_of


def registers_needed(program: Program, order: Schedule) -> int:
    """The most 32-bit registers that are in use at once in a step, forward or back.

    A value is in use from where it is computed to where it is last read. One that the loop does
    not change, such as a parameter, is in use throughout. Booleans have registers of their own.
    """
    graph, most = program.graph, 0

    def words(node: int) -> int:
        dtype = graph.types[node]
        return 0 if node in graph.values or dtype.kind == "b" else -(-dtype.itemsize // 4)

    for name in (name for name in STEPWISE if name in program.phases):
        code, roots = order.codes[name], program.phases[name].roots()
        steps = list(instructions_of(code))
        read = {arg for each in steps for arg in each.args} - {each.node for each in steps}
        live = {*roots, *(read - program.varying(read))}
        used = sum(map(words, live))
        most = max(most, used)
        for node, _, args in reversed(steps):
            fresh = set(args) - live
            used += sum(map(words, fresh)) - words(node) * (node in live)
            live |= fresh
            most = max(most, used)
    return most
