"""Minimising a loss within bounds, and telling how well it pins each parameter."""
