"""The mathematics that the methods share: small matrices, Gaussian laws and sums over regimes."""
