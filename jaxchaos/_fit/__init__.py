"""Fitting a drift and a diffusion: to a series, to moments, or by any loss."""
