"""The optimisers that follow a gradient, and the protocol that they share with EM."""
