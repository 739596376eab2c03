"""Speeding up, on a CPU, the loops of one series that work on large arrays.

These are the loops that draw random numbers, such as a particle filter's, and those whose step is
too large for a kernel. A plain scan would dispatch every operation of every step, so XLA is steered
into compiling such a loop whole.
"""

from jaxtmm.engine.steering.whole_loop import branches, draws, scan

__all__ = ["branches", "draws", "scan"]
