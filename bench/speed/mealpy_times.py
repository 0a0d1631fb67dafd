"""Prints mealpy's seconds per evaluation. It pins an old NumPy, so it runs apart."""

import json
import time

import mealpy
import numpy as np

# mealpy has no QPSO; its PSO is the nearest thing, and does less arithmetic.
COUNTERPARTS = {
    "sca": mealpy.SCA.OriginalSCA,
    "dfa": mealpy.DO.OriginalDO,
    "alo": mealpy.ALO.OriginalALO,
    "woa": mealpy.WOA.OriginalWOA,
    "fa": mealpy.FFA.OriginalFFA,
    "qpso": mealpy.PSO.OriginalPSO,
    "pso-damped": mealpy.PSO.LDW_PSO,
    "pso": mealpy.PSO.OriginalPSO,
}


def seconds_per_evaluation(optimizer: type, iterations: int) -> float:
    calls = 0

    def rastrigin(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10)

    bounds = mealpy.FloatVar([-5.12] * 30, [5.12] * 30)
    problem = {"obj_func": rastrigin, "bounds": bounds, "minmax": "min", "log_to": None}
    began = time.perf_counter()
    optimizer(epoch=iterations, pop_size=50).solve(problem, seed=0)
    return (time.perf_counter() - began) / calls


if __name__ == "__main__":
    # Short runs favour it: its ant lion slows with their length.
    times = {
        name: min(
            seconds_per_evaluation(optimizer, 4 if name == "fa" else 10) for _ in range(3)
        )
        for name, optimizer in COUNTERPARTS.items()
    }
    print(json.dumps([mealpy.__version__, times]))
