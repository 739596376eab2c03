"""The CPU back end, with a series to each SIMD lane and tiles of series shared among the cores.

allocate.py  gives a place in memory to each value that outlives its block of code
codegen.py   writes the function that takes one tile of series through the whole loop
jit.py       turns that into machine code
plan.py      chooses the one or two kernels of a program, and their sizes
xla.py       calls a plan's kernels from an XLA program
host.py      calls them from Python, on NumPy arrays
"""
