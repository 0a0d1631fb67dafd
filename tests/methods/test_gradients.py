"""Descents with supplied derivatives: their economy, their check, and basin hopping."""

import warnings

import numpy as np
import pytest
from helpers import rotation
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import cqdds


def denoising(n, seed=0):
    rng = np.random.default_rng(seed)
    seen = np.repeat(rng.normal(0, 2, n // 50), 50) + rng.normal(0, 0.5, n)

    def joint(x):
        lengths = np.sqrt(np.diff(x) ** 2 + 0.01)
        pulls = np.diff(np.diff(x) / lengths, prepend=0, append=0)
        return 0.5 * np.sum((x - seen) ** 2) + lengths.sum(), x - seen - pulls

    return joint, seen


def cluster(x):
    places = x.reshape(-1, 3)
    gaps = places[:, None] - places
    squares = (gaps**2).sum(axis=2) + 1e20 * np.eye(len(places)) + 1e-12
    sixth = 1 / squares**3
    pulls = 24 * sixth * (1 - 2 * sixth) / squares
    return 2 * np.sum(sixth * (sixth - 1)), np.einsum("ij,ijk->ik", pulls, gaps).ravel()


def regression(dim, seed=0):
    rng = np.random.default_rng(seed)
    matrix, goal = rng.normal(size=(3 * dim, dim)), rng.normal(size=3 * dim)
    return matrix, goal


@pytest.mark.parametrize("n", [200, 5000])
@pytest.mark.parametrize("low", [-np.inf, 0])
def test_a_large_smooth_cost_takes_about_the_calls_of_lbfgsb(n, low):
    joint, start = denoising(n)
    problem = {"x0": start.clip(low), "bounds": [(low, np.inf)] * n, "jac": True}
    peer = optimize.minimize(joint, method="L-BFGS-B", **problem)
    for method, factor in ("local", 1.5), ("adaptive", 15):
        result = cqdds.minimize(joint, method=method, rng=0, **problem)
        assert result.status == 0
        assert result.fun <= peer.fun * (1 + 1e-9)
        assert result.nfev <= factor * peer.nfev


@pytest.mark.parametrize("dim", [2, 10, 40])
def test_a_valley_takes_about_the_calls_of_bfgs(dim):
    start = np.full(dim, -0.5)
    peer = optimize.minimize(rosen, start, jac=rosen_der, method="BFGS", tol=1e-10)
    result = cqdds.minimize(rosen, x0=start, jac=rosen_der, method="local", rng=0)
    assert result.success
    assert abs(rosen_der(result.x)).max() < 1e-6
    assert result.nfev < 1.5 * peer.nfev + 10


@pytest.mark.parametrize("dim", [3, 150])
@pytest.mark.parametrize("guess", ["scaled", "ones", "zeros"])
def test_variables_whose_scales_differ_by_decades(dim, guess):
    scales = np.geomspace(1e-4, 1e6, dim)
    start = {"scaled": 3 * scales, "ones": np.ones(dim), "zeros": np.zeros(dim)}[guess]

    def joint(x):
        u = x / scales - 1
        return 1 + u @ u, 2 * u / scales

    result = cqdds.minimize(joint, x0=start, jac=True, method="local", rng=0)
    assert result.success
    assert result.x == pytest.approx(scales, rel=1e-3)


WRONG = {
    "sign": lambda g, x: -g,
    "factor": lambda g, x: 2 * g,
    "zero": lambda g, x: 0 * g,
    "one entry": lambda g, x: np.append(g[:-1], 0),
    "order": lambda g, x: g[::-1],
    "right at the start": lambda g, x: g - 6 * x,
}


@pytest.mark.parametrize("method", ["local", "adaptive"])
@pytest.mark.parametrize("low", [-np.inf, 0])
@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_gradient_is_noticed_and_does_no_harm(fault, low, method):
    matrix, _ = regression(6)
    goal = matrix @ np.arange(1.0, 7)
    least = np.linalg.solve(matrix.T @ matrix + 3 * np.eye(6), matrix.T @ goal)

    def gradient(x):
        return WRONG[fault](2 * matrix.T @ (matrix @ x - goal) + 6 * x, x)

    with pytest.warns(RuntimeWarning, match="jac"):
        result = cqdds.minimize(
            lambda x: np.sum((matrix @ x - goal) ** 2) + 3 * x @ x,
            [(low, np.inf)] * 6,
            x0=np.zeros(6),
            jac=gradient,
            method=method,
            rng=0,
        )
    assert result.success
    assert result.x == pytest.approx(least, abs=1e-5)


def awkward(kind, dim):
    """Costs whose gradients are right, but hard to confirm by differences."""
    matrix, goal = regression(dim)

    def joint(x):
        if kind == "single precision":
            x, a, b = (np.float32(array) for array in (x, matrix, goal))
            return np.sum((a @ x - b) ** 2), 2 * a.T @ (a @ x - b)
        misses = matrix @ x - goal
        cost, gradient = misses @ misses, 2 * matrix.T @ misses
        if kind == "single precision in disguise":
            return float(np.float32(cost)), np.float32(gradient).astype(float)
        if kind == "six digits":
            return float(f"{cost:.5e}"), gradient
        if kind == "rough":
            return cost * (1 + 1e-8 * np.sin(1e9 * x.sum())), gradient
        if kind == "offset":
            return cost + 1e9, gradient
        return cost + 3 * abs(x).sum(), gradient + 3 * np.sign(x)

    return joint, np.linalg.lstsq(matrix, goal, rcond=None)[0]


@pytest.mark.parametrize("dim", [4, 120])
@pytest.mark.parametrize(
    "kind",
    ["single precision", "single precision in disguise", "six digits", "rough", "offset"],
)
def test_a_cost_with_few_digits_converges_without_a_false_alarm(kind, dim):
    joint, least = awkward(kind, dim)
    for seed in range(4):
        start = np.random.default_rng(seed).normal(size=dim)
        with warnings.catch_warnings(action="error"):
            result = cqdds.minimize(joint, x0=start, jac=True, rng=seed)
        assert result.status == 0
        assert result.x == pytest.approx(least, abs=0.03)
        assert result.nfev < 1000


@pytest.mark.parametrize("dim", [4, 120])
@pytest.mark.parametrize("low", [-np.inf, 0])
def test_a_subgradient_is_not_called_wrong(dim, low):
    joint, _ = awkward("kinked", dim)
    for seed in range(10):
        with warnings.catch_warnings(action="error"):
            result = cqdds.minimize(
                joint,
                [(low, np.inf)] * dim,
                x0=np.full(dim, seed % 2),
                jac=True,
                method="local",
                rng=seed,
            )
        assert result.fun <= joint(np.full(dim, seed % 2))[0]


def test_a_start_on_a_plateau_or_a_maximum_is_no_success():
    for cost in lambda x: 1.0, lambda x: np.exp(-x @ x):
        result = cqdds.minimize(
            cost, x0=[0, 0], jac=lambda x: 0 * x, method="local", rng=0
        )
        assert not result.success


def test_a_kink_is_no_false_success():
    for seed in range(6):
        turned = rotation(10, seed)

        def ridge(x, turned=turned):
            z = turned @ (x - 1)
            across = np.linalg.norm(z[1:])
            slopes = np.append(2 * z[0], 50 * z[1:] / (across or 1))
            return z[0] ** 2 + 50 * across, turned.T @ slopes

        start = np.random.default_rng(seed).uniform(-4, 4, 10)
        result = cqdds.minimize(ridge, x0=start, jac=True, method="local", rng=0)
        assert result.fun < 1e-4 or not result.success


def test_hops_find_the_icosahedron_of_thirteen_atoms():
    runs = [
        cqdds.minimize(
            cluster, [(-2, 2)] * 39, jac=True, target=-44.326, maxfev=10_000, rng=seed
        )
        for seed in range(8)
    ]
    assert all(run.fun < -44.326 for run in runs)
    assert np.median([run.nfev for run in runs]) < 2500


@pytest.mark.parametrize("has_bounds", [True, False])
def test_a_cluster_without_a_budget_ends_by_itself_at_the_least_energy(has_bounds):
    start = np.random.default_rng(0).uniform(-1, 1, 24)
    bounds = [(-2, 2)] * 24 if has_bounds else None
    result = cqdds.minimize(cluster, bounds, x0=start, jac=True, rng=0)
    assert (result.status, round(result.fun, 4)) == (0, -19.8215)
    assert result.nfev < 30_000


def test_the_other_searches_still_solve_a_rippled_cost():
    def rastrigin(x):
        z = x - 1.3
        cost = np.sum(z * z + 10 - 10 * np.cos(2 * np.pi * z))
        return cost, 2 * z + 20 * np.pi * np.sin(2 * np.pi * z)

    for seed in range(3):
        result = cqdds.minimize(
            rastrigin, [(-5, 5)] * 10, jac=True, target=1e-8, maxfev=20_000, rng=seed
        )
        assert result.fun <= 1e-8


def broyden(x):
    return (3 - x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)


def broyden_jacobian(x):
    return np.diag(3 - 2 * x) - np.eye(len(x), k=-1) - 2 * np.eye(len(x), k=1)


BAND = broyden_jacobian(np.zeros(60)) != 0


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"jac": broyden_jacobian}, 20),
        ({"jac_sparsity": BAND}, 50),
        # These patterns are wrong, which must cost only evaluations.
        ({"jac_sparsity": np.eye(60)}, 700),
        ({"jac_sparsity": np.tril(BAND)}, 700),
    ],
)
def test_a_jacobian_or_its_pattern_saves_a_fit_evaluations(options, most):
    result = cqdds.least_squares(broyden, -np.ones(60), rng=0, **options)
    assert result.cost < 1e-20
    assert result.jac == pytest.approx(broyden_jacobian(result.x), abs=1e-6)
    assert result.nfev <= most


@pytest.mark.parametrize("factors", [-1, [1, 1, 1, 2], [0, 1, 1, 1]])
def test_a_wrong_jacobian_is_noticed_and_does_not_reach_the_result(factors):
    with pytest.warns(RuntimeWarning, match="jac"):
        result = cqdds.least_squares(
            broyden, -np.ones(4), jac=lambda x: broyden_jacobian(x) * factors, rng=0
        )
    assert result.cost < 1e-20
    assert result.jac == pytest.approx(broyden_jacobian(result.x), abs=1e-6)
