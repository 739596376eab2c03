"""Methods that carry one Gaussian law: the Kalman recursion and its variants."""
