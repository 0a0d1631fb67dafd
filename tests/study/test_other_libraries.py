"""A user's method that evaluates populations, or runs inside another library."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import BOX, Recorder, bowl
from scipy import optimize

import cqdds
from cqdds import benchmarks

BUDGET = 125


def run(method, problem="F16", **options):
    options = {"workers": 1, "progress": False} | options
    return cqdds.study([problem], {"mine": method}, 1, BUDGET, **options).trials[0]


def sampler(is_batched, seen):
    def method(objective, bounds, budget, rng):
        while True:  # some points are outside the box, and the last batch is cut short
            points = rng.uniform(*(1.2 * bounds.T), (20, len(bounds)))
            if is_batched:
                seen.append(np.c_[objective(points), objective.violation])
            else:
                seen.append([(objective(x), objective.violation) for x in points])

    return method


@pytest.mark.parametrize(
    ("name", "options", "package"),
    [
        ("F7", {"dim": 3}, "numpy"),
        ("speed-reducer", {}, "numpy"),
        ("gear-train", {}, "numpy"),
        ("f5", {"suite": "cec2017"}, "minionpy"),
        ("f5", {"suite": "bbob"}, "ioh"),
    ],
)
def test_a_population_is_evaluated_as_its_points_would_be(name, options, package):
    pytest.importorskip(package)
    problem, singly, together = benchmarks.get(name, **options), [], []
    first, second = (
        run(sampler(False, singly), problem),
        run(sampler(True, together), problem),
    )
    assert first == second
    assert second.nfev == BUDGET
    assert np.array_equal(singly, together)
    assert np.array_equal(first.x, second.x)
    assert np.array_equal(first._curve, second._curve)


def test_a_last_population_is_not_evaluated_past_the_budget(tmp_path):
    recorder = Recorder()
    trial = run(sampler(True, []), (recorder, BOX), store=tmp_path / "s")
    assert (len(recorder.costs), trial.cost) == (BUDGET, min(recorder.costs))
    # Its trace plays back, so the store accepts the same method and refuses another.
    assert run(sampler(True, []), (recorder, BOX), store=tmp_path / "s") == trial
    with pytest.raises(ValueError, match="differs in its results"):
        run(scipy_de, (recorder, BOX), store=tmp_path / "s")


def test_a_population_in_columns_is_refused():
    with pytest.warns(RuntimeWarning, match=r"one in each row.*shape \(3, 5\)"):
        run(lambda objective, *_: objective(np.zeros((3, 5))), (bowl, BOX))


def scipy_de(objective, bounds, budget, rng):
    optimize.differential_evolution(objective, bounds, maxiter=budget, tol=0, seed=rng)


def scipy_slsqp(objective, bounds, budget, rng):
    while True:
        optimize.minimize(
            objective, rng.uniform(*bounds.T), bounds=bounds, method="SLSQP"
        )


def pygmo_sade(objective, bounds, budget, rng):
    import pygmo

    class Copied:
        def __init__(self):
            self.objective = objective

        def fitness(self, x):
            return [self.objective(x)]

        def get_bounds(self):
            return bounds.T.tolist()

    pygmo.algorithm(pygmo.sade(budget, seed=1)).evolve(
        pygmo.population(Copied(), 20, seed=1)
    )


def minionpy_lshade(objective, bounds, budget, rng):
    import minionpy

    box = list(map(tuple, bounds))
    minionpy.Minimizer(objective, box, algo="LSHADE", maxevals=999, seed=1).optimize()


def cma_population(objective, bounds, budget, rng):
    import cma

    strategy = cma.CMAEvolutionStrategy(
        [1, 1], 2, {"verbose": -9, "seed": rng.integers(1, 99)}
    )
    while True:
        strategy.tell(points := strategy.ask(), objective(points).tolist())


@pytest.mark.parametrize(
    "method", [scipy_de, scipy_slsqp, pygmo_sade, minionpy_lshade, cma_population]
)
def test_a_spent_budget_ends_another_librarys_run(method):
    pytest.importorskip(method.__name__.partition("_")[0])
    trial = run(method)
    assert (trial.error, trial.nfev) == (None, BUDGET)


def test_an_error_is_a_failure_unless_the_budget_caused_it():
    def failing_after(count):
        def method(objective, bounds, budget, rng):
            try:
                objective(rng.uniform(*bounds.T, (count, 2)))
            finally:
                raise RuntimeError("the library's own")

        return method

    assert run(failing_after(BUDGET + 1)).error is None
    with pytest.warns(RuntimeWarning, match="the library's own"):
        assert run(failing_after(BUDGET)).error


def test_threads_are_not_scored_beyond_the_budget():
    meeting = threading.Barrier(2)

    def cost(x):
        if x[0] == 1:
            meeting.wait(30)
        return x[0]

    def method(objective, bounds, budget, rng):
        objective(np.zeros((budget - 1, 3)))
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(objective, np.ones((2, 3))))

    assert run(method, (cost, BOX)).nfev == BUDGET


def test_the_objective_is_not_sent_where_its_calls_would_go_uncounted():
    with pytest.warns(RuntimeWarning, match="cannot be used in another process"):
        run(lambda objective, *_: pickle.dumps(objective))


def test_a_method_that_ignores_the_constraints_is_warned_of():
    def constrained(objective, bounds, budget, rng):
        optimize.differential_evolution(
            objective, bounds, seed=rng, constraints=objective.constraints
        )

    with pytest.warns(RuntimeWarning, match="'mine' never read objective.violation"):
        run(scipy_de, "three-bar-truss")
    assert run(constrained, "three-bar-truss").cost < 270
    run(scipy_de, "gear-train")  # it has no constraints to ignore
