"""A compiler from the body of a scan to one native kernel. It knows nothing of filtering.

Its modules, in the order in which they work:

    loop.py            the input: a loop's steps as jaxprs, and what is known of its operands
    expand.py          a jaxpr to a graph of scalar operations, by the rules of arithmetic.py
    random.py          the rules for JAX's random keys and bits
    population.py      the rules for arrays over a population, with the help of packing.py
    graph.py           that graph, and the rules that simplify it
    autodiff.py        forward and reverse mode on the graph
    recurrence.py      the graphs of a loop's steps joined into sweeps, and their derivatives
    program.py         those sweeps as the phases of a kernel, and the work that series share
    whole_function.py  a function that holds one loop as one program, with all its other work
    schedule.py        the order of a phase's operations, and its branches, as in instructions.py
    fusion.py          the loops over a population's members, within that order
    allocate.py        a place in memory for each value that outlives its block of code
    plan.py            the one or two kernels of a program, and their call from XLA
    llvm.py            LLVM IR for one instruction, with the formulas of elementary.py
    cpu/               a kernel for a CPU: its machine code, and the call from XLA or Python
    cuda/              a kernel for an NVIDIA GPU: its PTX, and the launch by XLA
"""
