"""Integrating an ODE over [0, 1], under every transformation."""
