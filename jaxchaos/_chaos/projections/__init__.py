"""From the coefficients of X to those of f(X)."""
