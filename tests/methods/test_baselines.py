"""The baselines behave as their papers say, and score as plain versions of them do."""

import pickle
from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import plain_baselines
import pytest
import reference
from helpers import BOX, Recorder, bowl
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import NonlinearConstraint

import cqdds
from cqdds._methods.baselines import CMAES, DE, GWO, JSO, LSHADE
from cqdds._methods.catalogue import resolve

NAMES = ("de", "lshade", "jso", "cmaes", "gwo")
DIM, BUDGET, RUNS = 5, 2400, 30
CENTRE = np.linspace(-3, 4, DIM)[:, None]
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]


def ellipsoid(columns):
    return np.logspace(0, 3, DIM) @ (ROTATION @ (columns - CENTRE)) ** 2


def rastrigin(columns):
    x = columns - CENTRE
    return (x**2 + 20 * np.sin(np.pi * x) ** 2).sum(axis=0)


def score(costs):
    """log10 of the error so far, averaged over the run."""
    return np.log10(np.minimum.accumulate(costs).clip(1e-10)).mean()


def own_scores(method, function, **options):
    scores = []
    for seed in range(RUNS):
        recorder = Recorder(function)
        bounds = [(-5, 5)] * DIM
        cqdds.minimize(
            recorder,
            bounds,
            method=method,
            maxfev=BUDGET,
            vectorized=True,
            rng=seed,
            **options,
        )
        scores.append(score(np.concatenate(recorder.costs)))
    return scores


@cache
def plain_scores(name, function):
    scores = []
    for seed in range(RUNS):
        rng = np.random.default_rng(seed)
        if name == "cmaes":
            search = plain_baselines.cmaes(np.zeros(DIM), 0.1, rng)
        else:
            search = getattr(plain_baselines, name)(-5, 5, DIM, BUDGET, rng)
        scores.append(score(plain_baselines.costs_of(search, function, BUDGET)))
    return scores


def p_value(method, function):
    name = resolve(method)._name()
    options = {}
    if name == "cmaes":  # a small first step keeps it away from the bounds
        method, options = replace(resolve(method), sigma=0.01), {"x0": np.zeros(DIM)}
    ours = own_scores(method, function, **options)
    return stats.mannwhitneyu(ours, plain_scores(name, function)).pvalue


@pytest.mark.parametrize(
    ("name", "function"),
    [(name, ellipsoid) for name in NAMES]
    + [(name, rastrigin) for name in NAMES if name != "cmaes"],
)
def test_scores_match_those_of_a_plain_version(name, function):
    assert p_value(name, function) > 0.005


@pytest.mark.parametrize(
    "method",
    [
        DE(mutation=0.6),
        DE(crossover=0.7),
        LSHADE(archive=0),
        LSHADE(elite=0.5),
        JSO(agents=70),
        CMAES(agents=12),
    ],
    ids=repr,
)
def test_that_comparison_notices_another_setting(method):
    assert p_value(method, ellipsoid) < 0.005


def batches_of(method, function=bowl, bounds=BOX, **options):
    optimizer, batches = cqdds.Optimizer(bounds, method, rng=0, **options), []
    while not optimizer.done:
        batches.append(optimizer.ask())
        optimizer.tell([function(x) for x in batches[-1]])
    return batches


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("de", (10, 100, 300)),
        ("lshade", (18, 180, 540)),
        ("jso", (25, 182, 466)),
        ("cmaes", (4, 10, 14)),
        ("gwo", (30, 30, 30)),
    ],
)
def test_the_papers_populations(name, sizes):
    for dim, size in zip((1, 10, 30), sizes, strict=True):
        assert len(cqdds.Optimizer([(0, 1)] * dim, name).ask()) == size


@pytest.mark.parametrize("name", NAMES)
def test_the_default_budget_counts_the_free_variables(name):
    sphere = cqdds.benchmarks.get("F1", 3)
    result = cqdds.minimize(sphere, [(-1, 2), (1, 1), (-1, 2)], method=name, rng=0)
    assert (result.nfev, result.success) == (20_000, True)
    assert result.fun == pytest.approx(1)


def test_a_trial_of_de_is_made_from_three_other_members():
    members, trials = batches_of(DE(5, 0.01, 1), maxiter=2)
    members = sorted(members, key=bowl)
    for rank, trial in enumerate(trials):
        others = members[:rank] + members[rank + 1 :]
        mutants = [a + 0.01 * (b - c) for a, b, c in permutations(others, 3)]
        assert trial.tolist() in np.array(mutants).tolist()


def test_one_coordinate_always_crosses_over():
    members, trials = batches_of(DE(crossover=0), maxiter=2)
    assert ((trials != sorted(members, key=bowl)).sum(axis=1) == 1).all()


def test_grey_wolves_move_by_their_equations():
    """Its scores vary too much to show a small error, so each point is checked."""
    batches, stream = batches_of(GWO(5), maxiter=20), reference.stream_for(0, 3)
    for _ in batches[0]:
        stream.draw(3)
    for t in range(1, 20):
        leaders = np.array(sorted(np.concatenate(batches[:t]), key=bowl)[:3])
        a = 2 - 2 * t / 20
        for x, moved in zip(batches[t - 1], batches[t], strict=True):
            r1, r2 = np.hsplit(np.array([stream.draw(6) for _ in leaders]), 2)
            targets = leaders - (2 * a * r1 - a) * abs(2 * r2 * leaders - x)
            np.testing.assert_allclose(moved, targets.mean(0).clip(-5, 5), atol=1e-13)


@pytest.mark.parametrize("method", [LSHADE(40), JSO(40)], ids=repr)
def test_the_population_falls_linearly_over_either_budget(method):
    sizes = np.array([len(batch) for batch in batches_of(method, maxfev=2000)])
    planned = 40 - 36 * sizes.cumsum() / 2000
    assert (abs(sizes[2:-1] - planned[1:-2]) <= 0.5).all()
    sizes = [len(batch) for batch in batches_of(method, maxiter=36)]
    assert sizes == [40, 40, *range(38, 4, -1)]


def test_each_restart_doubles_the_population_up_to_the_limit():
    batches = batches_of(CMAES(doublings=2), lambda x: 1, maxiter=80)
    # A flat cost ends a run after 10 + ceil(30 n / λ) generations.
    assert [len(batch) for batch in batches] == [7] * 23 + [14] * 17 + [28] * 40


def test_cmaes_resumes_exactly_across_restarts(tmp_path):
    method, path = CMAES(doublings=2, ftol=1), tmp_path / "run"
    expected = batches_of(method, maxiter=90)
    assert {len(batch) for batch in expected} == {7, 14, 28}
    optimizer = cqdds.Optimizer(BOX, method, maxiter=90, rng=0)
    for batch in expected:
        assert optimizer.ask().tolist() == batch.tolist()
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell([bowl(x) for x in batch])
        optimizer.save(path)
        optimizer = cqdds.Optimizer.load(path)


def test_restarts_find_the_minimum_of_rastrigin():
    function = cqdds.benchmarks.get("F9", 5, shift=1)

    def solved(method):
        options = {"method": method, "maxfev": 60_000, "target": 1e-8}
        return sum(cqdds.minimize(function, rng=s, **options).success for s in range(8))

    assert solved("cmaes") >= 7
    assert solved(CMAES(doublings=0)) <= 3


def test_cmaes_starts_from_the_best_of_x0():
    x0 = [[-4, 4, -4], [1, -2, 1], [4, 4, 4]]
    starts, generation = batches_of(CMAES(sigma=1e-4), x0=x0, maxiter=2)
    assert starts.tolist() == x0
    np.testing.assert_allclose(generation, [x0[1]] * 7, atol=0.01)


@pytest.mark.parametrize("name", NAMES)
def test_x0_may_have_more_points_than_the_population(name):
    x0 = np.random.default_rng(0).uniform(-5, 5, (9, 3))
    batches = batches_of(replace(resolve(name), agents=4), x0=x0, maxiter=3)
    assert batches[0].tolist() == x0.tolist()
    assert [len(batch) for batch in batches] == [9, 4, 4]


@pytest.mark.parametrize("name", NAMES)
def test_a_minimum_on_a_constraint_is_found(name):
    """The cost alone would lead to a corner far outside the small feasible disc."""
    disc = NonlinearConstraint(lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2, 0, 0.02)
    result = cqdds.minimize(
        np.sum, BOX[:2], method=name, constraints=disc, maxfev=3000, rng=0
    )
    assert result.maxcv < 1e-6
    assert result.fun == pytest.approx(2.8, abs=2e-3 if name == "gwo" else 1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_failed_evaluations_do_not_stop_the_search(name):
    def cost(x):
        return bowl(x) if x[0] > 0 > x[1] else np.nan

    least = cqdds.minimize(bowl, BOX, rng=0).fun
    result = cqdds.minimize(cost, BOX, method=name, maxfev=4000, rng=0)
    assert result.fun - least < (1e-2 if name == "gwo" else 1e-6)


agents = st.integers(4, 12)
shares = st.floats(0, 1)
history = {"memory": st.integers(1, 3), "elite": shares, "archive": st.floats(0, 3)}


@given(
    st.builds(DE, agents, st.floats(1e-3, 2), shares)
    | st.builds(LSHADE, agents, **history)
    | st.builds(JSO, agents, **history)
    | st.builds(CMAES, agents, st.floats(1e-300, 1), st.integers(0, 3), shares)
    | st.builds(GWO, agents),
    st.integers(1, 9),
)
def test_any_settings_spend_the_budget_within_the_box(method, dim):
    recorder = Recorder(lambda x: abs(x - 2).sum())
    cqdds.minimize(recorder, [(1, 3)] * dim, method=method, maxfev=300, rng=0)
    assert np.shape(recorder.points) == (300, dim)
    assert (abs(np.array(recorder.points) - 2) <= 1).all()


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        (DE, "agents", 3),
        (DE, "mutation", 0),
        (DE, "mutation", (0.5, 1)),
        (DE, "crossover", 1.1),
        (LSHADE, "memory", 0),
        (LSHADE, "elite", 11),
        (JSO, "archive", -1),
        (CMAES, "sigma", 2),
        (CMAES, "doublings", 1.5),
        (CMAES, "ftol", np.nan),
        (GWO, "agents", "30"),
    ],
)
def test_a_bad_setting_is_named(kind, field, value):
    with pytest.raises((ValueError, TypeError), match=field):
        kind(**{field: value})


@pytest.mark.parametrize(
    ("name", "dim", "cause"),
    [("de", 2000, "agents"), ("lshade", 700, "archive"), ("cmaes", 5000, "covariance")],
)
def test_too_large_a_problem_is_refused(name, dim, cause):
    with pytest.raises(ValueError, match=cause):
        cqdds.Optimizer([(0, 1)] * dim, name)
