import pickle
from functools import partial

import numpy as np
import pytest
from helpers import Recorder
from reference import MAPS, points_of_algorithm_1

import cqdds
from cqdds import CQDDS, benchmarks
from cqdds._methods.settings import OTHER_MAPS
from cqdds._paper.experiment import published


@pytest.mark.parametrize("reach", [2, 100, 1e6])
@pytest.mark.parametrize(
    "settings",
    [
        CQDDS(agents=7),
        CQDDS(agents=7, in_band="zero"),
        CQDDS(agents=7, in_band="zero", start="unit", theta=-0.002),
        CQDDS(agents=7, movers=3, weights="sorted", k=2, nu=0.6),
        CQDDS(agents=3, movers="all", weights="uniform", theta=0.4),
        CQDDS(agents=7, theta=0),
        CQDDS(agents=7, movers=2, weights=lambda c: 1 - 2 * c * c),
        CQDDS(agents=7, update="random-walk"),
        CQDDS(agents=7, update="random-walk", movers=2, theta=60, in_band="zero"),
    ],
    ids=["printed", "zero", "unit", "sorted", "uniform", "still", "own", "walk", "long"],
)
def test_each_point_matches_the_reference(settings, reach):
    def cost(x):
        return np.sum((x / reach - [0.3, -0.4, 0.1]) ** 2 * [1, 2, 3])

    bounds = [(-reach, reach), (-reach, reach / 2), (-reach / 3, reach)]
    iterations = 150 if settings.movers == 1 else 50
    recorder = Recorder(cost)
    cqdds.minimize(recorder, bounds, method=settings, maxiter=iterations, rng=1)
    expected = list(points_of_algorithm_1(cost, bounds, settings, iterations, 1))
    np.testing.assert_allclose(recorder.points, expected, rtol=1e-11, atol=1e-13 * reach)


def test_default_run_has_the_papers_length():
    result = cqdds.minimize(benchmarks.get("F1"), method="cqdds", rng=0)
    assert (result.nit, result.nfev, result.method) == (1000, 1098, "cqdds")


def mean_cost(function, settings, trials):
    return np.mean(
        [cqdds.minimize(function, method=settings, rng=s).fun for s in range(trials)]
    )


@pytest.mark.parametrize(
    "name", ["F1", "F2", "F3", "F4", "F5", "F6", "F7", "F9", "F10", "F11"]
)
def test_closest_reading_is_near_the_paper(name):
    function = benchmarks.get(name, suite="paper")
    ratio = (
        mean_cost(function, cqdds.paper_settings("cqdds", name), 200)
        / published()[name, "cqdds"].mean
    )
    factor = 1.02 if name in ("F5", "F6") else 30
    assert 1 / factor < ratio < factor


# From an independent NumPy version in extended precision.
@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("F1", 2241),
        ("F2", 22.8),
        ("F4", 25.6),
        ("F8", -3988),
        ("F9", 220),
        ("F10", 10.7),
        ("F19", -3.82),
    ],
)
def test_printed_reading(name, mean):
    function = benchmarks.get(name, suite="paper")
    assert mean_cost(function, "cqdds", 100) == pytest.approx(mean, rel=0.15)


def median_cost(settings, box, minimum):
    def sphere(x):
        return ((x - minimum) ** 2).sum()

    run = partial(cqdds.minimize, sphere, [box] * 30, method=settings)
    return np.median([run(rng=seed).fun for seed in range(5)])


def test_as_printed_it_is_drawn_to_the_centre_of_the_box_and_not_to_the_origin():
    at_centre = median_cost(CQDDS(), (-20, 180), 80)
    assert 5 * at_centre < median_cost(CQDDS(), (-20, 180), 0)
    assert at_centre < median_cost(cqdds.RandomSearch(movers=1), (-20, 180), 80)


def test_the_fitted_reading_is_drawn_to_the_origin_and_not_to_the_centre():
    fitted = cqdds.paper_settings("cqdds")
    assert median_cost(fitted, (-20, 180), 0) < 1e-3
    assert median_cost(fitted, (-20, 180), 80) > 0.9 * 30 * 80**2


def weights_of(weights, count, seed=0):
    """With one agent that stays at r, and the best point at 0, each point is ρ r."""
    recorder = Recorder(np.sum)
    method = CQDDS(agents=1, weights=weights, theta=0)
    cqdds.minimize(recorder, [(0, 1)], x0=[0], method=method, maxfev=count + 2, rng=seed)
    _, r, *points = np.ravel(recorder.points)
    return np.array(points) / r


@pytest.mark.parametrize("name", OTHER_MAPS)
def test_each_weight_follows_from_the_last_by_the_named_map(name):
    weights = weights_of(name, 300)
    # The one map with negative values is odd, so their signs do not matter.
    expected = [abs(MAPS[name](c)) for c in weights[:-1]]
    np.testing.assert_allclose(weights[1:], expected, atol=1e-7)


@pytest.mark.parametrize("name", OTHER_MAPS)
def test_no_map_settles_or_leaves_the_unit_interval(name):
    for seed in range(20):
        weights = weights_of(name, 400, seed)
        assert 0 <= weights.min() <= weights.max() <= 1 + 1e-12
        assert len(set(weights[-100:].round(9))) > 95


def test_a_users_map_gives_the_run_of_the_same_named_map():
    own, named = (weights_of(w, 300) for w in (MAPS["logistic"], "logistic"))
    np.testing.assert_array_equal(own, named)


def test_a_users_map_restarts_after_zero_or_one_but_keeps_its_values():
    np.testing.assert_allclose(weights_of(lambda c: 1, 9), 1)
    np.testing.assert_allclose(weights_of(lambda c: -0.25, 9), 0.25)
    # In binary arithmetic, the symmetric tent reaches 1 and then 0 within 53 steps.
    assert weights_of(lambda c: 2 * min(c, 1 - c), 500)[-100:].std() > 0.2


@pytest.mark.parametrize("value", [1.5, np.nan, None, "0.5", [0.5], 0.5j])
def test_a_map_that_returns_no_weight_fails_before_any_evaluation(value):
    recorder = Recorder(np.sum)
    with pytest.raises(ValueError, match="weights must return a number between -1 and 1"):
        cqdds.minimize(recorder, [(0, 1)], method=CQDDS(weights=lambda c: value))
    assert not recorder.points


@pytest.mark.parametrize("options", [{}, {"vectorized": True}])
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_a_map_ends_the_run_and_keeps_its_result(kind, options):
    values = iter([0.5] * 20)

    def failing(c):
        if (value := next(values, None)) is None:
            raise kind
        return value

    with pytest.raises(kind) as caught:
        cqdds.minimize(
            benchmarks.get("F16"), method=CQDDS(weights=failing), rng=0, **options
        )
    assert caught.value.cqdds_result.nfev == 100 + 20


def test_a_changed_map_is_not_hidden_by_a_kept_plan():
    def weights(c):
        return constant

    for constant in 0.5, 0.1:
        recorder, method = (
            Recorder(np.negative),
            CQDDS(agents=1, weights=weights, theta=0),
        )
        cqdds.minimize(recorder, [(0, 1)], method=method, maxfev=3, rng=2)
        best, r, point = np.ravel(recorder.points)
        assert point == pytest.approx(constant * r + (1 - constant) * best)


def test_files_refuse_a_users_map_before_any_work(in_tmp_path):
    recorder, method = Recorder(np.sum), CQDDS(weights=MAPS["logistic"])
    optimizer = cqdds.Optimizer([(0, 1)], method=method)
    for attempt in (
        partial(cqdds.minimize, recorder, [(0, 1)], method=method, checkpoint="run"),
        partial(cqdds.study, [(recorder, [(0, 1)])], method, workers=1, store="study"),
        partial(optimizer.save, "run"),
        partial(pickle.dumps, optimizer),
    ):
        with pytest.raises(ValueError, match="function as its weights cannot be saved"):
            attempt()
    assert not recorder.points
    assert not (in_tmp_path / "run").exists()


def test_a_users_map_runs_on_a_studys_workers():
    study = partial(cqdds.study, "F16", trials=3, maxfev=300, progress=False)
    own = study(CQDDS(weights=lambda c: 4 * c * (1 - c)), workers=2)
    named = study(CQDDS(weights="logistic"), workers=1)
    assert own.costs("F16", "cqdds").tolist() == named.costs("F16", "cqdds").tolist()


@pytest.mark.parametrize(
    "method", [CQDDS(weights="singer"), CQDDS(update="random-walk", movers=3)]
)
def test_the_proposals_resume_exactly(method, tmp_path):
    def points(saved_at):
        optimizer = cqdds.Optimizer([(-9, 9)] * 20, method=method, maxfev=400, rng=1)
        asked = []
        while not optimizer.done:
            asked.append(optimizer.ask())
            optimizer.tell(asked[-1].sum(axis=1))
            if len(asked) == saved_at:
                optimizer.save(tmp_path / "run")
                optimizer = cqdds.Optimizer.load(tmp_path / "run")
        return np.vstack(asked)

    np.testing.assert_array_equal(points(30), points(None))


def test_a_file_tells_the_two_updates_apart(in_tmp_path):
    run = partial(cqdds.minimize, np.sum, [(0, 1)], maxfev=200, checkpoint="run")
    study = partial(cqdds.study, "F16", trials=1, workers=1, progress=False, store="s")
    for attempt in (lambda method: run(method=method)), study:
        attempt(CQDDS())
        with pytest.raises(ValueError, match=r"differs in (method|update)"):
            attempt(CQDDS(update="random-walk"))


def test_settings_pickled_without_the_update_field_are_todays():
    old = CQDDS(k=2)
    del vars(old)["update"]
    old = pickle.loads(pickle.dumps(old))
    assert (old, old._stored_fields()) == (CQDDS(k=2), CQDDS(k=2)._stored_fields())
    assert list(old._stored_fields()) == [
        *("agents", "movers", "k", "nu", "theta", "weights", "in_band", "start")
    ]
