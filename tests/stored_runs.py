"""The problems of the sample checkpoints, which are the same to the bit everywhere."""

from itertools import count

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cqdds


def disc(x):
    return x[0] * x[0] + x[1] * x[1]


def limits():
    """Most of the box is outside the first."""
    return [LinearConstraint([[1, 1, 0]], -np.inf, -6), NonlinearConstraint(disc, 0, 30)]


def circle():
    return NonlinearConstraint(disc, 4, 4)


def ripple(x):
    """A triangle wave on a bowl: many minima, and only sums and products."""
    total = 0.0
    for v in map(float, x):  # `sum` rounds differently from Python 3.12 on
        total += 0.1 * v * v + abs((v + 0.3) % 1.0 - 0.5)
    return total


class Noisy:
    def __init__(self, function):
        self.function = function
        self.noise = np.random.Generator(np.random.PCG64(0))

    def __call__(self, x):
        return self.function(x) + 0.1 * (self.noise.random() - 0.5)


# What version 2 has samples of, beside each method.
LATER = {
    "constrained": {"constraints": limits(), "integrality": [0, 0, 1]},
    "noisy": {"noisy": True},
    "asynchronous": {"asynchronous": True, "batch": 4},
}


def figures(result):
    names = ("fun", "nfev", "nit", "status", "success")
    return {"x": result.x.tolist()} | {name: result[name] for name in names}


TIMES = np.arange(24) / 4
# A hyperbola, with a sawtooth for noise and one outlier.
READINGS = 3 / (1 + 2 * TIMES) + (np.arange(24) * 7 % 11 - 5) / 200 + (TIMES == 2)
FITS = {
    "plain": {"p0": [1, 1]},
    "robust": {"p0": [1, 1], "loss": "soft_l1", "f_scale": 0.1},
    "blind": {},
}


def stored_fit(name, checkpoint, stop_at=None, maxfev=300):
    calls = count(1)

    def hyperbola(t, height, rate):
        if next(calls) == stop_at:
            raise KeyboardInterrupt
        return height / (1 + rate * t)

    options = {"maxfev": maxfev, "rng": 1, "checkpoint": checkpoint, **FITS[name]}
    return cqdds.curve_fit(hyperbola, TIMES, READINGS, full_output=True, **options)[2]


# The runs of the default method that have a sample for each revision from 4 on.
DEFAULT_RUNS = {
    "plain": {},
    "constrained": {"constraints": limits()},
    "noisy": {"noisy": True},
    "integer": {"integrality": [1, 0, 1]},
}
