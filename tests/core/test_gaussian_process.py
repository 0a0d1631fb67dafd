"""The surrogate's formulas, against plain NumPy, differences and mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqdds._core import portfolio, surrogate


def kernel(a, b, logs, ordered):
    apart = a[:, None] - b
    r2 = (apart[..., :ordered] ** 2).sum(-1) * np.exp(-2 * logs[0])
    s = np.sqrt(5 * (r2 + (apart[..., ordered:] != 0) @ np.exp(-2 * logs[2:])))
    return 1 + (1 + s + s * s / 3) * np.exp(-s)


def matrix_of(inputs, logs, ordered):
    return kernel(inputs, inputs, logs, ordered) + np.exp(logs[1]) * np.eye(len(inputs))


def misfit(inputs, targets, logs, ordered):
    """Minus the log likelihood, with each output's variance at its most likely value."""
    matrix = matrix_of(inputs, logs, ordered)
    squares = np.sum(targets.T * np.linalg.solve(matrix, targets.T), axis=0)
    return 0.5 * np.sum(len(inputs) * np.log(squares) + np.linalg.slogdet(matrix)[1])


def prediction(inputs, targets, logs, ordered, query):
    k = kernel(query[None], inputs, logs, ordered)[0]
    weights = np.linalg.solve(matrix_of(inputs, logs, ordered), k)
    return targets @ weights, 2 - k @ weights


def differences(function, count):
    return [(function(h) - function(-h)) / 2e-5 for h in 1e-5 * np.eye(count)]


@given(
    st.integers(2, 30), st.integers(0, 3), st.integers(0, 2), st.integers(0, 2**32 - 1)
)
def test_predictions_and_gradients(count, ordered, categories, seed):
    rng, categories = np.random.default_rng(seed), max(categories, 1 - ordered)
    points = np.hstack(
        [
            rng.normal(size=(count + 1, ordered)),
            rng.integers(3, size=(count + 1, categories)),
        ]
    )
    query, inputs, targets = points[0], points[1:], rng.normal(size=(2, count))
    logs = np.r_[0.0, -4.0, np.zeros(categories)] + rng.uniform(-1, 1, 2 + categories)
    ours = surrogate.regression(inputs, targets, logs, query, ordered)

    means, variance = prediction(inputs, targets, logs, ordered, query)
    np.testing.assert_allclose(ours["means"], means, 1e-8, 1e-9)
    assert ours["variance"] == pytest.approx(variance, abs=1e-9)

    def summed(step):
        moved = query + np.r_[step, np.zeros(categories)]
        means, variance = prediction(inputs, targets, logs, ordered, moved)
        return means.sum() + variance

    def after_map(change):
        mapped = inputs.copy()
        mapped[:, :ordered] += inputs[:, :ordered] @ change.reshape(ordered, ordered).T
        return misfit(mapped, targets, logs, ordered)

    expected = {
        "gradient of their sum": differences(summed, ordered),
        "by logs": differences(
            lambda step: misfit(inputs, targets, logs + step, ordered), len(logs)
        ),
        "by map": differences(after_map, ordered**2),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(ours[name].ravel(), values, 1e-5, 1e-5, err_msg=name)


@pytest.mark.parametrize("z", [-1e4, -40, -6, -2, -1, -0.3, 0, 0.3, 1, 3, 10, 1e4])
def test_the_logarithms_of_the_expected_improvement_and_the_normal_cdf(z):
    with mpmath.workdps(40):
        density, cdf = mpmath.npdf(z), mpmath.ncdf(z)
        improvement = density + z * cdf
        pairs = [
            (surrogate.log_expected_improvement(z), improvement, cdf),
            (surrogate.log_normal_cdf(z), cdf, density),
        ]
        for ours, value, derivative in pairs:
            assert ours["value"] == pytest.approx(float(mpmath.log(value)), abs=0.01)
            assert ours["derivative"] == pytest.approx(
                float(derivative / value), rel=0.01
            )


def test_rounding_and_jitter_make_a_short_line_crooked_and_curvature_does_not():
    def is_crooked(function):
        x = 1.3 + 3e-8 * np.array([0, 0.382, 1])
        return portfolio.is_crooked(*function(x), 0.382)

    assert not is_crooked(lambda x: np.exp(40 * x))
    assert not is_crooked(lambda x: 1e9 + x)
    assert is_crooked(lambda x: x + 1e-6 * np.sin(1e9 * x))
    assert is_crooked(lambda x: np.round(x * 5e7))


def test_printed_and_single_precision_values_look_rounded():
    values = np.random.default_rng(0).lognormal(0, 10, 200)
    assert not any(map(portfolio.looks_rounded, values))
    assert all(portfolio.looks_rounded(float(f"{value:g}")) for value in values)
    assert all(portfolio.looks_rounded(np.float32(value)) for value in values)
