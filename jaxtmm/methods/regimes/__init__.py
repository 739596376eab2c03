"""Methods that weigh every pair of regimes, then merge those that arrive together."""
