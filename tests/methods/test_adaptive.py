import numpy as np
import pytest
from helpers import BOX, Recorder, bowl, rotation
from scipy.optimize import rosen
from scipy.stats import mannwhitneyu

import cqdds
from cqdds import Adaptive, benchmarks


def rotated_ellipsoid(dim, condition):
    matrix = np.sqrt(np.geomspace(1, condition, dim))[:, None] * rotation(dim)
    return lambda x: np.sum((matrix @ (x - 1.234)) ** 2, axis=0)


def rippled(z):
    return np.sum(z * z + 10 * np.sin(np.pi * z) ** 2, axis=0)


def median_evaluations(function, bounds, seeds):
    options = {"target": 1e-8, "maxfev": 20_000}
    return np.median(
        [cqdds.minimize(function, bounds, rng=s, **options).nfev for s in range(seeds)]
    )


def reaches(function, bounds, target=1e-8, **options):
    return cqdds.minimize(function, bounds, target=target, rng=1, **options).success


@pytest.mark.parametrize(
    "function",
    [f for f in benchmarks.suite("shifted", dim=8) if f.name != "F7"],
    ids=lambda f: f.name,
)
def test_solves_the_shifted_suite(function):
    assert reaches(function, None, function.minimum + 1e-8)


@pytest.mark.parametrize("dim", [1, 2, 10, 25])
def test_ill_conditioning(dim):
    function = rotated_ellipsoid(dim, 1e6)
    assert reaches(function, [(-5, 5)] * dim, vectorized=True, maxfev=1200 * dim)


def test_a_thousand_variables():
    assert reaches(benchmarks.get("F9", 1000, shift=1), None, maxfev=300_000)
    assert reaches(benchmarks.get("F10", 150, shift=1), None, 1e-6, maxfev=100_000)


@pytest.mark.parametrize("dim", [3, 120])
def test_minima_on_faces_and_corners(dim):
    def pulled_outside(x):
        return np.sqrt(np.sum((x.T - goal) ** 2, axis=-1))

    for goal in (np.full(dim, 2.0), np.resize([-1, 0.3, 2], dim)):
        least = pulled_outside(goal.clip(0, 1))
        assert reaches(pulled_outside, [(0, 1)] * dim, least + 1e-8, vectorized=True)


def test_in_a_tidy_box_the_units_of_variables_change_no_point():
    def points(scale):
        recorder = Recorder(lambda x: rippled(x / scale - 1.3))
        cqdds.minimize(recorder, np.outer(scale, [-5, 4]), maxfev=20_000, rng=0)
        return np.array(recorder.points) / scale

    assert (points(np.ones(3)) == points(2.0 ** np.array([-40, -3, 4]))).all()


@pytest.mark.parametrize(
    ("scale", "offset"),
    [(1e-9, 1e-7), (1, -1e4), (1e9, 1e12), (1e3, 0), (1e9, 0), (1e-3, 0.006)],
)
def test_any_scale_or_offset_takes_at_most_twice_the_evaluations(scale, offset):
    def needed(scale, offset):
        box = [(offset - 5 * scale, offset + 5 * scale)] * 4
        return median_evaluations(lambda x: rosen((x - offset) / scale), box, 15)

    assert needed(scale, offset) < 2 * needed(1, 0)


def test_the_size_of_a_box_has_no_cliff():
    def needed(reach):
        least = reach * np.array([0.61, -0.73, 0.4, -0.55])
        box = [(-reach, reach)] * 4
        return median_evaluations(lambda x: rippled(5 * (x - least) / reach), box, 30)

    for reach in 100, 1000, 10_000:
        assert 0.7 < needed(1.01 * reach) / needed(0.99 * reach) < 1.4


def test_the_units_of_cost_do_not_matter():
    runs = [
        cqdds.minimize(lambda x, s=s: s * bowl(x), BOX, maxfev=9000, rng=0)
        for s in (2.0**-200, 2.0**200)
    ]
    assert (runs[0].x == runs[1].x).all()


@pytest.mark.parametrize(
    ("method", "dim", "maxfev", "side", "is_pulled"),
    [
        (cqdds.Adaptive(without="surrogate"), 12, 1100, (-5, 5), False),
        (cqdds.Adaptive(without="surrogate"), 12, 1100, (-2, 8), False),
        ("adaptive", 5, 150, (-5, 5), False),
        ("adaptive", 5, 150, (-2, 8), False),
        ("cqdds", 12, 1100, (-5, 5), True),
    ],
)
def test_a_minimum_at_the_origin_is_no_easier(method, dim, maxfev, side, is_pulled):
    """The paper's method shows that the test can tell."""

    def error(least, seed):
        matrix = rotation(dim, seed)
        options = {"method": method, "maxfev": maxfev, "vectorized": True, "rng": seed}
        return cqdds.minimize(
            lambda x: rippled(matrix @ (x - least)), [side] * dim, **options
        ).fun

    errors = [[error(least, s) for s in range(40)] for least in (0, sum(side) or 2.3)]
    test = mannwhitneyu(*errors, alternative="less")
    assert (test.pvalue < 0.01) == is_pulled


def test_points_on_pure_noise_cover_the_box_evenly():
    rng, points = np.random.default_rng(0), []
    for seed in range(150):
        recorder = Recorder(lambda x: rng.random())
        cqdds.minimize(recorder, [(-1, 3)] * 2, maxfev=200, rng=seed)
        points += recorder.points[::7]
    shares = np.histogram(points, 4, (-1, 3))[0] / np.size(points)
    np.testing.assert_allclose(shares, 0.25, atol=0.05)


def test_plateaus():
    matrix = rotation(6)
    assert reaches(
        lambda x: np.sum(np.floor(matrix @ (x - 1.3) + 0.5) ** 2), [(-20, 20)] * 6, 0
    )


def test_a_survey_finds_the_bowl_under_ripples():
    matrix = rotation(12)

    def doubly_rippled(x):
        z = matrix @ (x - 0.37)
        return np.sum(
            z**2 + 3 * abs(np.sin(4 * z)) ** 1.5 + 2 * np.sin(9 * z) ** 2, axis=0
        )

    def solved(method, seeds):
        options = {"method": method, "maxfev": 30_000, "target": 1e-6, "vectorized": True}
        runs = [
            cqdds.minimize(doubly_rippled, [(-6, 6)] * 12, rng=s, **options)
            for s in range(seeds)
        ]
        return sum(run.success for run in runs)

    assert solved(Adaptive(), 12) >= 11
    # A third succeed without it, and which ones depends on NumPy's last bits.
    assert solved(Adaptive(without="survey"), 20) <= 12


def test_one_run_of_cma_es_follows_a_long_valley_to_its_end():
    matrix = rotation(8)

    def valley(x):
        z = matrix @ (x - 0.3)
        return z[0] ** 2 + 1e6 * np.sum((z[1:] - 0.2 * np.sin(3 * z[:-1])) ** 2, axis=0)

    options = {"method": Adaptive(without="local"), "maxfev": 80_000, "target": 1e-10}
    result = cqdds.minimize(
        valley, [(-5, 5)] * 8, vectorized=True, history=True, rng=0, **options
    )
    assert result.success
    assert list(result.searches.name).count("CMA-ES") == 1


def test_restarts_keep_covering_the_box():
    """A hole that only a uniform draw can find, far from a strong decoy."""

    def trap(x):
        is_in_hole = np.maximum(abs(x[0] - 0.9), abs(x[1] + 0.8)) < 0.03
        return np.where(is_in_hole, -1, (x[0] + 0.5) ** 2 + (x[1] - 0.5) ** 2)

    assert reaches(trap, [(-1, 1)] * 2, -1, maxfev=300_000, vectorized=True)


def test_a_flat_start_is_not_taken_for_convergence():
    assert cqdds.minimize(lambda x: 1.0, BOX, rng=0).nfev == 30_000


def test_noise():
    rng = np.random.default_rng(0)
    result = cqdds.minimize(
        lambda x: bowl(x) + rng.normal(0, 0.1), BOX, maxfev=6000, rng=0
    )
    assert bowl(result.x) < 0.1


@pytest.mark.parametrize("reach", [10, 1e5])
def test_it_starts_from_x0(reach):
    def narrow(x):
        return -np.exp(-np.sum((x - 3.3) ** 2) / 0.1) + 1e-4 * np.sum((x + 4) ** 2)

    result = cqdds.minimize(
        narrow, [(-reach, reach)] * 8, x0=np.full(8, 3.4), maxfev=6000, rng=0
    )
    np.testing.assert_allclose(result.x, 3.3, atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [Adaptive(steps="gaussian"), Adaptive(weights="plain")]
    + [Adaptive(without=name) for name in ("local", "line", "well")]
    + [Adaptive(without=name) for name in ("survey", "hop", "swarm")],
)
def test_each_setting_changes_the_run_and_still_works(settings):
    usual, changed = Recorder(), Recorder()
    cqdds.minimize(usual, BOX, maxfev=12_000, rng=0)
    assert cqdds.minimize(changed, BOX, method=settings, maxfev=12_000, rng=0).fun < 1e-8
    assert usual.costs != changed.costs
