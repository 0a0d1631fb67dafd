"""The parts of `least_squares` and `curve_fit`."""
