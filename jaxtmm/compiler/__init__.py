"""A compiler from the body of a scan to one native kernel. It knows nothing of filtering.

Its modules, in the order in which they work:

    loop.py          the input: a loop's steps as jaxprs, and what is known of its operands
    batch.py         the batch axes of those operands
    expand.py        a jaxpr to a graph of scalar operations (graph.py), simplified by rules.py
    adjoint.py       reverse mode on that graph
    program.py       the graphs of a loop's steps, joined into the phases of a kernel
    whole.py         a function that holds one loop as one program, with all its other work
    iteration.py     the fixed points in that other work
    sharing.py       the work that all series have in common, as a program of its own
    schedule.py      the order of a phase's operations, and its branches
    memory.py        on a CPU, a place for each value that outlives its block of code
    ir/              LLVM IR for one instruction, and the writer of it
    cpu/             a kernel for a CPU: its machine code, and the call from XLA or Python
    cuda/            a kernel for an NVIDIA GPU: its PTX, and the launch by XLA
"""
