"""Minimisation with a supplied gradient, beside SciPy."""
