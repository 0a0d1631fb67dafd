"""Slow, inexact simulations on small budgets. See `python -m bench.simulations -h`."""
