"""The surrogate search, alone and within the default method."""

import pickle

import numpy as np
import pytest
from helpers import BOX, Recorder, bits, bowl, finish, rotation
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import cdist, pdist

import cqdds
from cqdds import Optimizer

DOSE_BOX = np.array([(1, 12), (0.05, 2), (0.2, 3), (0.02, 1), (0, 4)], float)
TIMES = np.linspace(0, 12, 40)
BOTH = pytest.mark.parametrize("method", ["adaptive", "surrogate"])


def level(dose, rise, shape, fall, base):
    return dose * (1 - np.exp(-rise * TIMES)) ** shape * np.exp(-fall * TIMES) + base


MEASURED = level(7, 0.8, 1.5, 0.2, 1)


def misfit(x):
    """A smooth calibration with five parameters, whose least cost is 0.01."""
    return 0.01 + np.mean((level(*x) - MEASURED) ** 2)


def jittery(cost):
    return lambda x: (
        cost(x) * (1 + 1e-3 * np.sin(1e9 * (x @ np.sqrt(np.arange(2, len(x) + 2)))))
    )


def printed(cost):
    return lambda x: float(f"{cost(x):g}")


def raised_bowl(x):
    return 1 + bowl(x)


LEAST = optimize.minimize(raised_bowl, np.zeros(3), tol=1e-12).fun


def median_excess(cost, seeds=10, **options):
    runs = [cqdds.minimize(cost, DOSE_BOX, rng=seed, **options) for seed in range(seeds)]
    return np.median([misfit(run.x) for run in runs]) - 0.01


def names_of(result):
    return [search.name for search in result.searches]


@pytest.mark.parametrize("spoil", [jittery, printed])
def test_an_inexact_cost_on_a_small_budget_beats_random_search_by_far(spoil):
    ours = median_excess(spoil(misfit), maxfev=50)
    assert ours < 0.2 * median_excess(misfit, maxfev=50, method="random")


@pytest.mark.parametrize("maxfev", [150, 3000, None])
@pytest.mark.parametrize("spoil", [jittery, printed])
def test_an_inexact_cost_is_minimised_from_a_start_without_bounds(spoil, maxfev):
    result = cqdds.minimize(spoil(raised_bowl), x0=[3, 2, -1], maxfev=maxfev, rng=1)
    assert raised_bowl(result.x) - LEAST < (3e-3 if spoil is jittery else 3e-5)


def test_the_default_turns_to_it_at_any_budget_only_if_the_cost_is_inexact():
    def searches(cost):
        return names_of(cqdds.minimize(cost, BOX, maxfev=5000, rng=0, history=True))

    assert "surrogate" in searches(jittery(raised_bowl))[:4]
    assert "surrogate" not in searches(raised_bowl)
    assert "surrogate" not in searches(lambda x: abs(x - 1).sum() + abs(x[0] - x[1]))


def test_it_can_be_left_out():
    method = cqdds.Adaptive(without="surrogate")
    result = cqdds.minimize(jittery(bowl), BOX, method=method, maxfev=90, history=True)
    assert not {"surrogate", "noise test"} & set(names_of(result))


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_a_narrow_rotated_valley(seed):
    matrix = rotation(4, seed) * np.logspace(0, 3, 4)[:, None]
    result = cqdds.minimize(
        lambda x: np.sum((matrix @ (x - 1.3)) ** 2),
        [(-5, 5)] * 4,
        method="surrogate",
        maxfev=300,
        rng=seed,
    )
    assert result.fun < 1e-4  # a random point costs about 1e7


def test_with_no_budget_it_ends_by_itself():
    result = cqdds.minimize(raised_bowl, BOX, method="surrogate", rng=0)
    assert (result.status, result.nfev < 600) == (0, True)
    assert result.fun == pytest.approx(LEAST, abs=1e-7)


@pytest.mark.parametrize("side", [(None, None), (-1e6, 1e6), (-30, None)])
@pytest.mark.parametrize("x0", [None, [20, 0, -0.01]])
def test_bounds_that_give_no_scale(side, x0):
    result = cqdds.minimize(
        raised_bowl, [side] * 3, x0=x0, method="surrogate", maxfev=400, rng=0
    )
    assert result.fun == pytest.approx(LEAST, abs=1e-4)


def test_a_minimum_on_the_bounds_is_reached_exactly():
    bounds = [(-5, 0), (-1, 5), (-5, 5)]
    result = cqdds.minimize(bowl, bounds, method="surrogate", maxfev=60, rng=0)
    assert result.x[:2] == pytest.approx([0, -1], abs=1e-12)


CONSTRAINTS = {
    "linear": LinearConstraint([[1, -1, 0], [0, 1, 1]], -np.inf, [1, -2]),
    "linear equality": LinearConstraint([[1, 1, 1]], 3, 3),
    "nonlinear": NonlinearConstraint(lambda x: [x @ x, x[0] * x[2]], -np.inf, [4, 0.5]),
    "equality": NonlinearConstraint(lambda x: x @ x, 4, 4),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("method", ["adaptive", "surrogate"])
def test_constraints_on_a_printed_cost_agree_with_slsqp_on_the_exact_one(name, method):
    given, recorder = CONSTRAINTS[name], Recorder(printed(raised_bowl))
    least = optimize.minimize(raised_bowl, [1, -1, 0], constraints=given, tol=1e-12).fun
    result = cqdds.minimize(
        recorder, BOX, constraints=given, method=method, maxfev=200, rng=0
    )
    assert result.success
    assert raised_bowl(result.x) == pytest.approx(least, rel=1e-3)
    if name == "linear":
        assert (np.array(recorder.points) @ given.A.T <= given.ub + 1e-12).all()


def test_a_constraint_that_the_simulation_returns():
    least = optimize.minimize(bowl, [1, -1, 0], constraints=CONSTRAINTS["nonlinear"]).fun
    result = cqdds.minimize(
        lambda x: (jittery(bowl)(x), [x @ x, x[0] * x[2]]),
        BOX,
        constraints=cqdds.ReturnedConstraint(-np.inf, [4, 0.5]),
        maxfev=90,
        rng=0,
    )
    assert result.success
    assert bowl(result.x) == pytest.approx(least, abs=0.01)


def test_it_keeps_out_of_a_region_where_evaluations_fail():
    """The cost falls toward the region, so the minimum lies on its edge."""
    edge = LinearConstraint([1, 0, 1], -np.inf, 1)
    least = optimize.minimize(bowl, np.zeros(3), constraints=edge).fun
    runs = [
        cqdds.minimize(
            lambda x: bowl(x) if x[0] + x[2] < 1 else np.nan, BOX, maxfev=90, rng=seed
        )
        for seed in range(7)
    ]
    assert np.median([run.fun for run in runs]) < least + 0.3


def test_failures_at_random_do_not_stop_it():
    chance = np.random.default_rng(0)
    result = cqdds.minimize(
        lambda x: np.nan if chance.random() < 0.2 else raised_bowl(x),
        BOX,
        method="surrogate",
        maxfev=150,
        rng=0,
    )
    assert result.fun == pytest.approx(LEAST, abs=1e-4)


@BOTH
@pytest.mark.parametrize("cost", [lambda x: 1.0, lambda x: 1e300 * bowl(x) / 1e3])
def test_costs_that_no_model_suits_still_spend_the_budget(method, cost):
    assert cqdds.minimize(cost, BOX, method=method, maxfev=80, rng=0).nfev == 80


@BOTH
def test_under_noise_the_reported_cost_is_honest(method):
    errors, excesses = [], []
    for seed in range(20):
        noise = np.random.default_rng(seed)
        result = cqdds.minimize(
            lambda x, noise=noise: raised_bowl(x) + noise.normal(0, 0.5),
            BOX,
            method=method,
            noisy=True,
            maxfev=75,
            rng=seed,
        )
        excesses.append(raised_bowl(result.x) - LEAST)
        errors.append((result.fun - raised_bowl(result.x)) / result.fun_error)
    assert np.median(excesses) < 0.25
    assert abs(np.mean(errors)) < 0.7
    assert 0.5 < np.std(errors) < 1.6


@BOTH
@pytest.mark.parametrize("batch", [8, 100])
def test_a_batch_is_full_and_has_no_point_twice(method, batch):
    optimizer = Optimizer(BOX, method, batch=batch, maxfev=max(96, 4 * batch), rng=0)
    while not optimizer.done:
        points = optimizer.ask()
        assert len(points) == batch
        assert pdist(points).min() > 0
        optimizer.tell([raised_bowl(x) for x in points])
    assert optimizer.result.fun - LEAST < 0.01


@BOTH
def test_results_may_come_in_any_order(method):
    optimizer = Optimizer(BOX, method, asynchronous=True, maxfev=90, rng=0)
    order, running = np.random.default_rng(0), []
    while not optimizer.done:
        running += list(optimizer.ask(6 - len(running)))
        x = running.pop(order.integers(len(running)))
        optimizer.tell([jittery(raised_bowl)(x)], points=[x])
    assert raised_bowl(optimizer.result.x) - LEAST < 3e-3


@BOTH
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch": 5},
        {"asynchronous": True, "batch": 3},
        {"noisy": True},
        {"integrality": [1, 0, 0], "categorical": [0, 0, 1]},
        {"constraints": LinearConstraint([1, -1, 0], -np.inf, 1)},
    ],
    ids=lambda options: ", ".join(options),
)
def test_a_run_that_is_saved_at_every_step_is_the_same(method, options):
    def cost(x):
        return np.nan if x[1] > 2 else jittery(raised_bowl)(x)

    settings = {"maxfev": 70, "rng": 2, **options}
    optimizer = Optimizer(BOX, method, **settings)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell([cost(x) for x in points], points=points)
    assert bits(optimizer.result) == bits(
        finish(Optimizer(BOX, method, **settings), cost)
    )


def test_its_state_does_not_grow_with_the_run():
    sizes = []
    for maxfev in 200, 600:
        optimizer = Optimizer([(-5, 5)] * 2, "surrogate", maxfev=maxfev, rng=0)
        finish(optimizer, lambda x: np.sin(3 * x).sum())
        sizes.append(len(pickle.dumps(optimizer)))
    assert sizes[1] < 1.05 * sizes[0]


@pytest.mark.parametrize("through_tell", [False, True])
def test_earlier_evaluations_help_more_than_their_best_point_alone(through_tell):
    def run(points, seed):
        costs = [misfit(x) for x in points]
        if not through_tell:
            options = {"x0": points, "f0": costs, "maxfev": 20, "rng": seed}
            return cqdds.minimize(misfit, DOSE_BOX, **options).fun
        optimizer = Optimizer(DOSE_BOX, maxfev=len(points) + 20, rng=seed)
        optimizer.tell(costs, points=points)
        return finish(optimizer, misfit).fun

    gains = 0
    for seed in range(10):
        points = np.random.default_rng(seed).uniform(*DOSE_BOX.T, (100, 5))
        gains += run(points, seed) < run([min(points, key=misfit)], seed)
    assert gains >= 7


@pytest.mark.parametrize("maxfev", [90, 3000])
def test_points_that_a_rig_rounds(maxfev):
    optimizer = Optimizer(BOX, x0=[3, 2, -1], maxfev=maxfev, rng=0)
    while not optimizer.done:
        used = optimizer.ask().round(2)
        optimizer.tell([raised_bowl(x) for x in used], points=used)
    assert optimizer.result.fun - LEAST < 1e-3


def test_categories_are_not_taken_to_be_ordered():
    penalties = [3, 9, 0.5, 8, 7, 0, 9, 2]

    def cost(x):
        return penalties[int(x[0])] + (x[1] - 0.3) ** 2 + 0.2 * (x[2] - 7) ** 2

    options = {"categorical": [1, 0, 0], "integrality": [0, 0, 1], "maxfev": 50}
    runs = [
        cqdds.minimize(cost, [(0, 7), (-2, 2), (1, 20)], rng=seed, **options)
        for seed in range(10)
    ]
    assert sum(run.fun < 0.01 for run in runs) >= 9


@BOTH
def test_a_small_grid_of_categories_is_exhausted_without_a_repeat(method):
    recorder = Recorder(lambda x: np.sin(x @ [5, 3]))
    result = cqdds.minimize(
        recorder, [(0, 3), (0, 4)], categorical=True, method=method, maxfev=99, rng=0
    )
    assert len({tuple(x) for x in recorder.points}) == result.nfev == 20


def test_fifty_trials_of_mixed_hyperparameters_beat_random_search():
    rng = np.random.default_rng(11)
    raw = rng.normal(size=(120, 12))
    y = np.sin(2 * raw[:, 0]) + raw[:, 1] * raw[:, 2] + 0.5 * raw[:, 3]
    data = raw * 10 ** rng.uniform(-1, 1, 12)
    scaled = [data, data / np.abs(data).max(), data / data.std(0), np.tanh(data)]

    def validation(x):  # log alpha, log gamma, features, metric, scaler
        a = scaled[int(x[4])][:, : int(x[2])]
        metric = ["cityblock", "sqeuclidean", "euclidean"][int(x[3])]
        gram = np.exp(-(10 ** x[1]) * cdist(a, a[:80], metric))
        weights = np.linalg.solve(gram[:80] + 10 ** x[0] * np.eye(80), y[:80])
        return np.sqrt(np.mean((gram[80:] @ weights - y[80:]) ** 2))

    def mean_cost(method):
        box, whole = [(-6, 2), (-4, 2), (1, 12), (0, 2), (0, 3)], [0, 0, 1, 1, 1]
        options = {"integrality": whole, "maxfev": 50, "method": method}
        runs = [cqdds.minimize(validation, box, rng=s, **options) for s in range(10)]
        return np.mean([run.fun for run in runs])

    assert mean_cost("adaptive") < 0.9 * mean_cost("random")


def test_what_it_cannot_take_is_refused_before_any_call():
    recorder = Recorder()
    with pytest.raises(ValueError, match="at most 50 free variables"):
        cqdds.minimize(recorder, [(0, 1)] * 51, method="surrogate")
    with pytest.raises(ValueError, match="surrogate"):
        cqdds.least_squares(recorder, [1, 2, 3], method="surrogate")
    assert not recorder.points


@pytest.mark.parametrize(("method", "most"), [("adaptive", 1e-9), ("surrogate", 0.1)])
def test_a_good_start_in_a_tiny_basin_is_not_wasted(method, most):
    times = np.logspace(0, 5, 30)

    def cost(rates):
        decays = np.exp(-np.outer(times, rates)) - np.exp(
            -np.outer(times, [1e-4, 3e-3, 0.1])
        )
        return 1 + np.sum((decays @ [1, 0.5, 0.3]) ** 2)

    options = {"x0": [2e-4, 1e-3, 0.05], "maxfev": 90, "method": method}
    runs = [cqdds.minimize(cost, [(0, 1)] * 3, rng=seed, **options) for seed in range(5)]
    assert np.median([run.fun for run in runs]) - 1 < most


@pytest.mark.parametrize("failure", [np.nan, 1e10])
def test_a_start_that_is_surrounded_by_failures(failure):
    centre = np.array([3, -3, 2.5, -2, 3.5])

    def cost(x):
        is_near = abs(x - centre).max() < 1.5
        return 1 + np.sum((x - centre - 0.5) ** 2) if is_near else failure

    options = {"x0": centre - 0.5, "maxfev": 150, "method": "surrogate"}
    runs = [cqdds.minimize(cost, [(-5, 5)] * 5, rng=seed, **options) for seed in range(7)]
    assert max(run.fun for run in runs) < 1.5


def test_under_noise_a_target_below_the_minimum_is_seldom_reported_as_reached():
    def reaches(seed):
        noise = np.random.default_rng(seed)
        options = {"noisy": True, "target": LEAST - 0.5, "maxfev": 100, "rng": seed}
        return cqdds.minimize(
            lambda x: raised_bowl(x) + noise.normal(0, 0.5), BOX, **options
        ).success

    assert sum(map(reaches, range(20))) <= 2


def test_maxiter_alone_is_a_steady_budget():
    noise = np.random.default_rng(0)
    result = cqdds.minimize(
        lambda x: bowl(x) + noise.normal(0, 0.1),
        BOX,
        noisy=True,
        maxiter=5,
        history=True,
        rng=0,
    )
    assert names_of(result) == ["surrogate"]


def test_it_refines_the_best_point_of_a_long_run():
    """The jitter begins only after more evaluations than the history holds."""
    recorder = Recorder(optimize.rosen)

    def cost(x):
        return (recorder if len(recorder.costs) < 250 else jittery(recorder))(x)

    method = cqdds.Adaptive(without="well")
    options = {"x0": [-30, 20, 5, 9], "maxfev": 3000, "history": True, "rng": 0}
    result = cqdds.minimize(cost, method=method, **options)
    first = names_of(result).index("surrogate")
    assert sum(search.nfev for search in result.searches[:first]) > 250
    before = min(search.fun for search in result.searches[:first])
    assert result.searches[first].fun < 1.01 * before


@pytest.mark.parametrize("batch", [None, 8])
def test_a_rounded_point_is_seldom_run_again(batch):
    optimizer, seen = Optimizer(BOX, maxfev=96, batch=batch, rng=0), set()
    while not optimizer.done:
        used = optimizer.ask().round(1)
        seen |= set(map(tuple, used))
        optimizer.tell([bowl(x) for x in used], points=used)
    assert len(seen) > 85


def test_a_printed_constraint_is_noticed():
    least = optimize.minimize(bowl, [1, 1, 1], constraints=CONSTRAINTS["equality"]).fun
    given = NonlinearConstraint(lambda x: float(f"{x @ x:g}"), 0, 4)
    options = {"x0": [1, 1, 1], "constraints": given, "maxfev": 90}
    runs = [cqdds.minimize(bowl, BOX, rng=seed, **options) for seed in range(5)]
    assert max(run.fun for run in runs) < least + 0.01


def test_a_plateau_is_not_a_minimum():
    def cost(x):
        return 1 + min(4, np.sum((x - 3.5) ** 2))

    for seed in range(3):
        assert cqdds.minimize(cost, BOX, method="surrogate", rng=seed).fun < 1.001
