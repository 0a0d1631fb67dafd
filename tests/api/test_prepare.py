import numpy as np

import cqdds


def test_a_benchmarks_own_box_serves_only_the_runs_that_use_it_as_it_is():
    sphere = cqdds.benchmarks.get("F1", 2)

    def best(bounds=None, **options):
        options |= {"method": "random", "maxfev": 60, "rng": 1}
        return cqdds.minimize(sphere, bounds, **options).x

    first = best()
    np.testing.assert_array_equal(first, best(sphere.bounds.tolist()))
    np.testing.assert_array_equal(best(x0=[0, 0]), 0)
    np.testing.assert_array_equal(best(integrality=True) % 1, 0)
    np.testing.assert_array_equal(best(), first)
    sphere.bounds = np.array([[200.0, 201.0]] * 2)
    assert (best() >= 200).all()
