"""The CUDA back end, with a series to each thread.

codegen.py  writes the IR that takes one series through the whole loop, and lays out its arrays
launch.py   checks that a step suits a thread's registers, compiles it to PTX, and has XLA launch it
"""
