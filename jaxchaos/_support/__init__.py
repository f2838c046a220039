"""Helpers that know nothing of SDEs: checks, safe arithmetic, compilation, derivative rules."""
