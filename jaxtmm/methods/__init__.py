"""Inference algorithms, each a pure `init`/`step` pair."""
