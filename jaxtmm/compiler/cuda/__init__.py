"""The CUDA back end, with a series to each thread.

layout.py     how arrays lie in memory, so that neighbouring threads read together
formulas.py   the elementary functions, since a GPU has no C library
registers.py  whether a step suits a thread's registers
thread.py     the IR that takes one series through the whole loop
ptx.py        that IR as PTX, and its launch by XLA
kernel.py     all of it together
"""
