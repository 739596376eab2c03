"""The CPU back end, with a series to each SIMD lane and tiles of series shared among the cores.

tables.py        long stretches of instructions, as loops over tables of slots
tile.py          the function that takes one tile of series through the whole loop
handler.py       the function that XLA calls, which shares the tiles among threads
native.py        machine code, for XLA or Python to call
kernel.py        all of it together, and the call from JAX
plan.py          the one or two kernels of a loop, and the trial that shows that kernels work here
host.py          the same kernels, called from Python on NumPy arrays
"""
