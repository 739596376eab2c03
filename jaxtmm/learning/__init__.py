"""Parameter estimation and its diagnostics."""
