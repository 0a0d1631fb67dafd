import numpy as np
import pytest
from helpers import Recorder
from reference import points_of_algorithm_1

import cqdds
from cqdds import CQDDS, benchmarks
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
    ],
    ids=["printed", "zero", "unit", "sorted", "uniform", "still"],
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


def test_it_is_drawn_to_the_origin():
    closest = cqdds.paper_settings("cqdds")
    assert mean_cost(benchmarks.get("F1"), closest, 10) < 1e-3
    assert mean_cost(benchmarks.get("F1", shift=0), closest, 10) > 1e3
