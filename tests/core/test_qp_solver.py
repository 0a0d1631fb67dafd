import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, lsq_linear

from cqdds._core.local import nearest_point


@settings(max_examples=150)
@given(st.integers(1, 7), st.integers(1, 12), st.integers(0, 10**6))
def test_the_nearest_point_or_none(dim, count, seed):
    rng = np.random.default_rng(seed)
    # Small whole numbers make rows repeat, vanish and meet in degenerate corners.
    normals = rng.integers(-2, 3, (count, dim)).astype(float)
    upper = rng.integers(-1, 4, count).astype(float)
    lower = upper - rng.choice([0, 3, np.inf], count, p=[0.15, 0.35, 0.5])
    start = rng.normal(0, 10.0 ** rng.integers(0, 7), dim)
    has_lower = np.isfinite(lower)
    rows = np.vstack([normals, -normals[has_lower]])
    limits = np.concatenate([upper, -lower[has_lower]])

    point = nearest_point(normals, lower, upper, start)
    oracle = linprog(np.zeros(dim), rows, limits, bounds=(None, None))
    assert (point is not None) == oracle.success
    if point is not None:
        rounding = 1e-12 * (1 + abs(point).max())
        slack = limits - rows @ point
        assert slack.min() >= -rounding
        # It is the nearest if the faces that it touches can push it there from `start`.
        pushes = np.vstack([rows[slack <= 100 * rounding], np.zeros(dim)])
        scaled = (start - point) / abs(start).max()
        left = lsq_linear(pushes.T, scaled, (0, np.inf), "bvls", tol=1e-14).fun
        assert np.linalg.norm(left) <= 1e-9


def test_many_bounds_that_contradict_a_row_or_only_just_allow_it():
    normals = np.vstack([-np.eye(80), np.ones(80)])
    for total, expected in (7.9, None), (8.0, 0.1), (16.0, 0.2):
        upper = np.append(np.full(80, -0.1), total)
        point = nearest_point(normals, -np.inf, upper, np.ones(80))
        assert point is None if expected is None else np.allclose(point, expected)
