"""The CPU back end, with a series to each SIMD lane and tiles of series shared among the cores.

codegen.py   writes the function that takes one tile of series through the whole loop
jit.py       turns that into machine code
kernel.py    makes the kernel of a program, and chooses its sizes
xla.py       calls a plan's kernels from an XLA program
host.py      calls them from Python, on NumPy arrays
"""
