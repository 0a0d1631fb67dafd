"""Compare the baselines with independent implementations.

    python -m bench.baselines [scores] [published] [time] [--methods de ...] [--runs 10]

A run's score is log10 of its error so far, averaged over its evaluations, with errors
below 1e-8 counted as 1e-8. Unlike the final error, it still tells two methods apart on a
function that both solve.
"""

import time
from argparse import ArgumentParser, Namespace
from functools import partial

import numpy as np
from scipy import stats

import cqdds
from bench.baselines.peers import FOR_SCORES, FOR_TIME, Objective, Solver

# Sphere, Schwefel 1.2, Rosenbrock, Rastrigin, Ackley and Griewank, each shifted.
FUNCTIONS = ("F1", "F3", "F5", "F9", "F10", "F11")
DIM = 10
BUDGET = 2000 * DIM
SOLVED = 1e-8

# The mean and standard deviation of jSO's final errors in its entry to CEC 2017 (Brest,
# Maučec and Bošković): 51 runs, with 10 variables and 100,000 evaluations.
JSO_ENTRY = {
    5: (1.7558, 0.76),
    8: (1.9509, 0.7435),
    10: (35.897, 55.48),
    13: (2.9644, 2.353),
    16: (0.56884, 0.2644),
    20: (0.34278, 0.1288),
    23: (301.21, 1.59),
    27: (389.39, 0.2254),
}
ENTRY_RUNS = 51


class Solved(Exception):
    """Ends a run whose score can no longer change."""


def ours(
    method: str, objective: Objective, bounds: np.ndarray, budget: int, seed: int
) -> None:
    cqdds.minimize(objective, bounds, method=method, maxfev=budget, rng=seed)


def score(solver: Solver, name: str, seed: int) -> float:
    function = cqdds.benchmarks.get(name, DIM, shift=1)
    errors = []

    def objective(x: np.ndarray) -> float:
        cost = function(x)
        errors.append(cost - function.minimum)
        if errors[-1] < SOLVED:
            raise Solved
        return cost

    try:
        solver(objective, np.array(function.bounds), BUDGET, seed)
    except (Solved, RuntimeError):  # minionpy turns any exception into the second
        if not errors or errors[-1] >= SOLVED:
            raise
    curve = np.minimum.accumulate(errors[:BUDGET]).clip(SOLVED)
    return float(np.log10(np.pad(curve, (0, BUDGET - len(curve)), "edge")).mean())


def _summary(values: list[float]) -> str:
    return f"{np.mean(values):7.2f} ± {stats.sem(values):4.2f}"


def scores(options: Namespace) -> None:
    print("Mean score ± its standard error, and p by the Mann-Whitney test")
    print(f"{'method':8}{'peer':10}{'':5}{'ours':>14}{'peer':>16}{'p':>8}")
    seeds = range(options.runs)
    for method in options.methods:
        own = {f: [score(partial(ours, method), f, s) for s in seeds] for f in FUNCTIONS}
        for peer, solver in FOR_SCORES[method].items():
            for name in FUNCTIONS:
                theirs = [score(solver, name, seed) for seed in seeds]
                p = stats.mannwhitneyu(own[name], theirs).pvalue
                print(
                    f"{method:8}{peer:10}{name:5}{_summary(own[name])}  "
                    f"{_summary(theirs)}{p:8.3f}",
                    flush=True,
                )


def published(options: Namespace) -> None:
    print("jSO on CEC 2017: mean final error ± its standard error, and p by Welch's test")
    print(f"{'':5}{'ours':>14}{'the entry':>16}{'p':>8}")
    for number, (mean, deviation) in JSO_ENTRY.items():
        problem = cqdds.benchmarks.get(f"f{number}", DIM, suite="cec2017")
        errors = [
            cqdds.minimize(problem, method="jso", maxfev=100_000, rng=seed).fun
            - problem.minimum
            for seed in range(options.runs)
        ]
        p = stats.ttest_ind_from_stats(
            *(np.mean(errors), np.std(errors, ddof=1), len(errors)),
            *(mean, deviation, ENTRY_RUNS),
            equal_var=False,
        ).pvalue
        entry = f"{mean:7.2f} ± {deviation / ENTRY_RUNS**0.5:4.2f}"
        print(f"f{number:<4}{_summary(errors)}  {entry}{p:8.3f}", flush=True)


def _microseconds(solver: Solver, dim: int) -> float:
    """The least processor time for an evaluation in five runs, the cost's included."""
    bounds = np.array([(-3.0, 7.0)] * dim)
    calls = 0

    def objective(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        return x.dot(x)

    times = []
    for seed in range(5):
        calls, began = 0, time.process_time()
        solver(objective, bounds, 10_000, seed)
        times.append((time.process_time() - began) / calls)
    return 1e6 * min(times)


def timing(options: Namespace) -> None:
    print("Microseconds for an evaluation of one Python function, x.dot(x)")
    print(f"{'method':8}{'peer':10}{'n':>4}{'ours':>8}{'peer':>8}{'ratio':>8}")
    for method in options.methods:
        for peer, solver in FOR_TIME[method].items():
            for dim in (10, 30, 100):
                own = _microseconds(partial(ours, method), dim)
                theirs = _microseconds(solver, dim)
                figures = f"{own:8.2f}{theirs:8.2f}{own / theirs:8.2f}"
                print(f"{method:8}{peer:10}{dim:4}{figures}", flush=True)


PARTS = {"scores": scores, "published": published, "time": timing}


def main() -> None:
    parser = ArgumentParser(prog="python -m bench.baselines", description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--methods", nargs="+", choices=FOR_TIME, default=list(FOR_TIME))
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    for part in options.parts or PARTS:
        PARTS[part](options)
        print()


if __name__ == "__main__":
    main()
