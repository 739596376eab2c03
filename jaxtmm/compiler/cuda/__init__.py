"""The CUDA back end, with a series to each thread.

formulas.py      has the elementary functions, in plain arithmetic
layout.py        says how a kernel's arrays lie in memory
codegen.py       writes the IR that the two forms of kernel share
in_registers.py  writes the kernel of a small step, whose values lie in registers
in_memory.py     writes the kernel of a large step, whose values lie in memory
launch.py        chooses between them, compiles the kernel to PTX, and has XLA launch it
"""
