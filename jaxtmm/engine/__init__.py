"""Runs any method over time, over a batch and under differentiation."""
