import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import BOX, Recorder, bowl, endless
from scipy.optimize import LinearConstraint, NonlinearConstraint

import cqdds


def study(method, problem="F16", **options):
    defaults = {"trials": 2, "maxfev": 40, "workers": 1, "progress": False}
    return cqdds.study([problem], [method], **defaults | options)


@pytest.mark.parametrize("draw", [np.random.random, np.random.normal, random.random])
def test_global_generators_repeat_and_are_given_back(draw):
    def search(objective, bounds, budget, rng):
        objective([draw(), draw()])

    def draws_around(work):
        np.random.seed(5)
        random.seed(5)
        return draw(), work(), draw()

    before, first, after = draws_around(lambda: study(search).trials)
    assert draws_around(lambda: first) == (before, first, after)
    assert study(search).trials == first != study(search, rng=1).trials
    assert first[0].cost != first[1].cost


def test_threads_that_share_a_global_generator_are_warned_of():
    meeting = threading.Barrier(2)

    def search(objective, bounds, budget, rng):
        meeting.wait(30)
        objective(source(rng).uniform(*bounds.T))
        meeting.wait(30)

    with ThreadPoolExecutor(2) as threads:
        source = np.random.default_rng
        study(search, workers=threads)
        source = lambda rng: np.random  # noqa: E731
        with pytest.warns(RuntimeWarning, match="'search' ran in several threads"):
            study(search, workers=threads)


def test_seeding_the_global_generator_is_fine_only_from_rng():
    def seeded_by(seed):
        def search(objective, bounds, budget, rng):
            np.random.seed(seed(rng))
            objective(np.random.uniform(*bounds.T))

        return search

    study(seeded_by(lambda rng: rng.integers(2**32)))
    for seed in (None, 42):
        with pytest.warns(RuntimeWarning, match="Take its seed from rng"):
            study(seeded_by(lambda rng, seed=seed: seed))


@pytest.mark.parametrize("method", ["adaptive", endless])
@pytest.mark.filterwarnings("ignore:.*never read objective.violation")
def test_only_feasible_whole_points_count(method):
    recorder, rule = Recorder(), LinearConstraint([1, 1, 0], 2)
    problem = cqdds.Problem(recorder, BOX, constraints=rule, integrality=[0, 1, 0])
    (trial,) = study(method, problem, trials=1, maxfev=200).trials
    points, costs = np.array(recorder.points), np.array(recorder.costs)
    is_feasible = points[:, 0] + points[:, 1] >= 2
    assert (points[:, 1] == points[:, 1].round()).all()
    assert (trial.nfev, len(costs)) == (200, 200)
    assert trial.cost == pytest.approx(costs[is_feasible].min(), rel=1e-3)
    assert trial.x[0] + trial.x[1] >= 2 - 1e-8
    assert trial.cost == bowl(trial.x) <= trial._curve.min()
    impossible = cqdds.Problem(bowl, BOX, constraints=NonlinearConstraint(sum, 16, 17))
    assert study(method, impossible).costs("bowl", trial.method).tolist() == [np.inf] * 2


@pytest.mark.parametrize(
    ("fun", "rule"),
    [
        (bowl, LinearConstraint([1, 1, 0], 3)),
        (bowl, LinearConstraint([1, 1, 0], 3, 3)),
        (bowl, NonlinearConstraint(sum, 3, 3)),
        (lambda x: (bowl(x), sum(x)), cqdds.ReturnedConstraint(3)),
    ],
)
def test_a_method_sees_the_rules_and_is_scored_by_them(fun, rule):
    seen = []

    def search(objective, bounds, budget, rng):
        for x in ([0, 0, 0], [1, 2.2, 0], [0, -1, 0]):
            seen.append((objective(x), objective.violation > 0))
        seen.append((objective.constraints, objective.integrality))

    problem = cqdds.Problem(fun, BOX, constraints=rule, integrality=[0, 1, 0])
    (trial,) = study(search, problem, trials=1).trials
    assert seen == [
        (bowl([0, 0, 0]), True),
        (bowl([1, 2, 0]), False),
        (bowl([0, -1, 0]), True),
        ((rule,), [False, True, False]),
    ]
    assert (trial.cost, trial.x.tolist()) == (bowl([1, 2, 0]), [1, 2, 0])


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e6])
@pytest.mark.filterwarnings("ignore:.*never read objective.violation")
def test_an_equality_is_judged_in_its_own_units(unit):
    line = {"type": "eq", "fun": lambda x: unit * (x[0] + x[1] - 1)}
    problem = cqdds.Problem(lambda x: x @ x, [(-2, 2)] * 2, name="p", constraints=line)

    def visiting(*points):
        return lambda objective, *_: [objective(x) for x in points]

    methods = {
        "far": visiting([0, 0], [2, -2]),
        "near": visiting([0, 0], [0.5, 0.5 - 1e-9]),
        "on it": visiting([0.5, 0.5 + 2e-16]),
    }
    results = cqdds.study(problem, methods, 1, 9, workers=1, progress=False)
    assert [trial.cost for trial in results.trials] == pytest.approx(
        [np.inf, np.inf, 0.5]
    )
