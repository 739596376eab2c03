"""The CUDA back end, with a series to each thread, or for a large step to each block of threads.

formulas.py  has the elementary functions, in plain arithmetic
layout.py    says how a kernel's arrays lie in memory
codegen.py   writes the IR that the two forms of kernel share
threads.py   writes a kernel with a series to each thread
blocks.py    writes a kernel with a series to each block
launch.py    chooses between them, compiles the kernel to PTX, and has XLA launch it
"""
