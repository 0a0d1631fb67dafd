"""The other optimisers, each kept from stopping short of the last target."""

from functools import partial

import cma
import minionpy
import numpy as np
from scipy import optimize

from bench.quality.meter import Finished
from bench.quality.problems import Meter, Solver


def _differential_evolution(meter: Meter, rng: np.random.Generator) -> None:
    # The default tolerance is relative to the cost, which these suites offset.
    optimize.differential_evolution(
        lambda columns: [meter(x) for x in columns.T],
        meter.case.bounds,
        maxiter=meter.remaining,
        tol=0,
        atol=1e-10,
        rng=rng,
        updating="deferred",
        vectorized=True,
    )


def _dual_annealing(meter: Meter, rng: np.random.Generator) -> None:
    optimize.dual_annealing(meter, meter.case.bounds, maxfun=meter.remaining, rng=rng)


def _pycma(meter: Meter, rng: np.random.Generator) -> None:
    low, high = meter.case.bounds[0]
    options = {
        "maxfevals": meter.remaining,
        "seed": int(rng.integers(1, 2**31)),
        "verbose": -9,
        # BBOB is defined outside its box too, and pycma is run on it without bounds.
        "bounds": [None, None] if meter.case.suite == "bbob" else [low, high],
    }
    cma.fmin2(
        meter,
        lambda: 0.8 * rng.uniform(low, high, meter.case.dim),
        0.2 * (high - low),
        options,
        restarts=9,
        bipop=True,
    )


def _minion(algorithm: str, meter: Meter, rng: np.random.Generator) -> None:
    low, high = meter.case.bounds[0]
    minimizer = minionpy.Minimizer(
        lambda points: [meter(x) for x in points],
        meter.case.bounds,
        x0=[rng.uniform(low, high, meter.case.dim).tolist()],
        algo=algorithm,
        maxevals=meter.remaining,
        seed=int(rng.integers(1, 2**31)),
        # BIPOP restarts at this tolerance, and does worse with a tighter one.
        options=None if algorithm == "BIPOP_aCMAES" else {"x_tol": 1e-12},
    )
    try:
        minimizer.optimize()
    except RuntimeError as error:
        # Its C++ layer turns whatever the objective raises into this.
        if str(error).startswith(Finished.__name__):
            raise Finished from None
        raise


PEERS: dict[str, Solver] = {
    "minionpy-lshade": partial(_minion, "LSHADE"),
    "minionpy-arrde": partial(_minion, "ARRDE"),
    "minionpy-bipop": partial(_minion, "BIPOP_aCMAES"),
    "pycma-bipop": _pycma,
    "scipy-de": _differential_evolution,
    "scipy-annealing": _dual_annealing,
}
