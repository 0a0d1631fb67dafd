"""`fit_many`: blocks of curves that advance together."""
