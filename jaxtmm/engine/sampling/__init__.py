"""Speeding up the loops that draw random numbers, such as a particle filter's, on a CPU.

The kernel compiler does not take them, and a plain scan dispatches every operation of every step.
So XLA is steered into compiling such a loop whole. No other loop passes through this folder.
"""

from jaxtmm.engine.sampling.steering import branches, draws, scan

__all__ = ["branches", "draws", "scan"]
