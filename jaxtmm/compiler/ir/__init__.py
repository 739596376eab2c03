"""LLVM IR, as both back ends write it.

binding.py       loading LLVM
text.py          a small writer of IR
instructions.py  one instruction, on a vector of lanes or on a single value
"""
