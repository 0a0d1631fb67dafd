"""Each part of a descent alone, against exact derivatives, NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from cqdds._api.prepare import prepare
from cqdds._core.base import State
from cqdds._core.local import LineSearch, Parts, TrustRegion, run_step_control
from cqdds._fit.curve import Curve
from cqdds._methods.rules import StopRules
from cqdds._problem import seeding
from cqdds._problem.space import Space

SEEDS = st.integers(0, 10**6)
T = np.linspace(0, 4, 30)


def parts_of(function, x, bounds, residuals=0, constraints=()):
    run = prepare(
        Space(bounds, None, x),
        "adaptive",
        StopRules(),
        seeding.words(0),
        constraints=constraints,
        fit=Curve() if residuals else None,
    )
    if residuals:
        run.bind(residuals)
    return Parts(run.method.context, function, np.array(x, float))


def cost_parts(cost, x, bound=4):
    return parts_of(lambda x: (cost(x), []), x, [(-bound, bound)] * len(x))


def fit_parts(residuals, x, bounds=None):
    def function(p):
        return 0.5 * np.sum(residuals(p) ** 2), residuals(p)

    return parts_of(function, x, bounds, len(residuals(np.array(x, float))))


@given(SEEDS, st.booleans())
def test_a_gradient_is_the_exact_one_even_on_a_face(seed, is_on_face):
    x = np.random.default_rng(seed).uniform(-2, 2, 4)
    x[0] = 4 if is_on_face else x[0]

    def cost(x):
        assert abs(x).max() <= 4
        return optimize.rosen(x)

    gradient = cost_parts(cost, x).differentiate()[0]
    assert_allclose(gradient, optimize.rosen_der(x), atol=0.03)


def peak(p, t):
    return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]


def peak_jacobian(p, t):
    z = (t - p[1]) / p[2]
    bell = np.exp(-z * z)
    pull = 2 * p[0] * bell * z / p[2]
    return np.column_stack([bell, pull, pull * z, np.ones_like(t)])


@pytest.mark.parametrize(
    ("origin", "coarsened", "accuracy"),
    [
        (0, np.float64, 1e-7),
        (1.7e9, np.float64, 1e-5),
        (0, np.float32, 1e-3),
        (0, lambda values: values.round(5), 3e-3),
    ],
    ids=["plain", "far", "single", "five decimals"],
)
def test_a_jacobian_is_the_exact_one_and_knows_its_error(origin, coarsened, accuracy):
    p, t = np.array([3, origin + 2, 0.7, 0.4]), origin + T
    parts = fit_parts(lambda p: coarsened(peak(p, t)) - np.cos(T), p)
    _, jacobian, errors = parts.differentiate(checks=True)
    exact = peak_jacobian(p, t)
    misses = np.linalg.norm(jacobian - exact, axis=0) / np.linalg.norm(exact, axis=0)
    assert (misses < accuracy).all()
    assert (misses < 10 * errors + 1e-9).all()


def linear_fit(seed, rows=300, dim=4):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, dim)), rng.normal(0, 30, rows)


@given(SEEDS)
def test_a_gauss_newton_step_solves_the_bounded_linear_problem(seed):
    matrix, goal = linear_fit(seed)
    parts = fit_parts(lambda p: matrix @ p - goal, np.zeros(4), [(-1, 2)] * 4)
    parts.differentiate()
    step, decrease = parts.model_step(1e6)
    oracle = optimize.lsq_linear(matrix, goal, (-1, 2), method="bvls", tol=1e-14)
    assert_allclose(step, oracle.x, atol=1e-5)
    assert decrease == pytest.approx(0.5 * goal @ goal - oracle.cost, rel=1e-5)


@given(SEEDS, st.floats(1e-4, 1e-2))
def test_a_damped_step_is_the_best_of_its_length(seed, radius):
    matrix, goal = linear_fit(seed)
    parts = fit_parts(lambda p: matrix @ p - goal, np.zeros(4), [(-2, 2)] * 4)
    parts.differentiate()
    step, _ = parts.model_step(radius)
    length = np.linalg.norm(step)  # a size is a quarter of the range, which is 1

    def ridge(damping):
        return np.linalg.solve(matrix.T @ matrix + damping * np.eye(4), goal @ matrix)

    damping = optimize.brentq(lambda d: np.linalg.norm(ridge(d)) - length, 0, 1e12)
    assert 0.85 * radius <= length <= 1.1 * radius
    assert_allclose(step, ridge(damping), atol=1e-5 * radius)


@pytest.mark.parametrize("dim", [5, 120], ids=["dense", "limited"])
@given(seed=SEEDS)
def test_a_quasi_newton_model_meets_the_secant_condition(dim, seed):
    """After an update with the pair (p, -g), the step that solves B p = -g is p."""
    rng = np.random.default_rng(seed)
    slope = rng.normal(0, 0.1, dim)
    parts = cost_parts(lambda x: slope @ x + 0.5 * x @ x, np.zeros(dim))
    gradient = parts.differentiate()[0]
    taken = -gradient * rng.uniform(0.5, 1, dim)
    step, decrease = parts.model_step(5, [(taken, -gradient)])
    assert_allclose(step, taken, atol=1e-9)
    assert decrease == pytest.approx(-0.5 * gradient @ taken)


def test_a_step_under_constraints_is_slsqps():
    def cost(x):
        return np.sum([1, 2, 3] * (x - 1) ** 2)

    def values(x):
        return [x.sum() - 1, x[0] - x[1] + 0.5]

    limits = optimize.NonlinearConstraint(values, [0, -np.inf], 0)
    box = [(-4, 4)] * 3
    parts = parts_of(lambda x: (cost(x), values(x)), [0, 0, 0], box, constraints=limits)
    gradient = parts.differentiate()[0]
    # A step along each variable teaches it this Hessian.
    pairs = [(row, 2 * row * [1, 2, 3]) for row in np.eye(3)]
    step, _ = parts.model_step(5, pairs)
    apart = [
        {"type": "eq", "fun": lambda x: values(x)[0]},
        {"type": "ineq", "fun": lambda x: -values(x)[1]},
    ]
    oracle = optimize.minimize(cost, np.zeros(3), constraints=apart, tol=1e-14)
    assert_allclose(gradient, [-2, -4, -6], 1e-9)
    assert_allclose(step, oracle.x, atol=1e-6)


def prediction(slope):
    fields = {"merit": 0, "slope": slope, "decrease": slope / 2, "error": 1e-15}
    return fields | {"max_norm": 0.5, "norm": 0.5}


def line_search(merit_at, slope, refines=True):
    control = LineSearch(State(None, False), refines)
    return run_step_control(control, 1.0, prediction(slope), merit_at)[0]


@given(st.floats(-3, 2))
def test_a_line_search_ends_near_the_minimum_of_a_parabola(decades):
    bottom = 10.0**decades
    lengths = line_search(lambda t: t * (t - 2 * bottom), 2 * bottom)
    assert min(abs(length / bottom - 1) for length in lengths) < 0.3
    assert len(lengths) <= 5


def test_a_line_search_backs_out_of_a_hole_and_gives_up_on_a_rise():
    assert line_search(lambda t: -t if t < 0.01 else np.inf, 1, False)[-1] < 0.01
    lengths = line_search(lambda t: t, 1)
    assert lengths == sorted(lengths, reverse=True)
    assert len(lengths) <= 12
    assert line_search(lambda t: -t, 1, refines=False) == [1]


@pytest.mark.parametrize(
    ("ratio", "radius"), [(1, 1.0), (0.5, 0.5), (0.1, 0.25), (-1, 0.5 / 3), (-1e9, 0.1)]
)
def test_a_trust_region_follows_the_gain_ratio(ratio, radius):
    """Algorithm 4.1 of Nocedal and Wright; after a rise, a parabola's minimiser."""
    control = TrustRegion(State(None, False))
    lengths, after = run_step_control(control, 0.5, prediction(2), lambda t: -ratio)
    assert (lengths, after) == ([1], pytest.approx(radius))
