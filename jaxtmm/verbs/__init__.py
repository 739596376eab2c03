"""Argument handling for the public verbs."""
