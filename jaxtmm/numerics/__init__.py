"""Small-matrix algebra, Gaussian conditioning and log-space sums."""
