from itertools import pairwise

import mpmath
import numpy as np
import pytest
import reference
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, stats

from cqdds._core.paper import chebyshev_weights
from cqdds._core.population import WellStep
from cqdds._problem import seeding


@given(st.integers(0, 140).flatmap(lambda n: st.integers(0, 2**n)))
@example(2**32)
@example(2**64)
@example(2**128 - 1)
@example(2**128)
def test_an_integer_seed_gives_the_words_of_numpys_generator(seed):
    expected = np.random.default_rng(seed).bit_generator.random_raw(seeding.SHAPE)
    np.testing.assert_array_equal(seeding.words(seed), expected)


def test_no_seed_gives_new_words():
    assert not (seeding.words(None) == seeding.words(None)).any()


def test_each_lane_is_numpys_sfc64():
    lanes = seeding.words(3)[0].reshape(3, -1).T
    stream = reference.stream_for(3, 1)
    ours = np.reshape([stream.draw(len(lanes)) for _ in range(40)], (40, -1)).T
    for words, drawn in zip(lanes, ours, strict=True):
        oracle = np.random.SFC64()
        oracle.state = oracle.state | {"state": {"state": np.append(words, np.uint64(0))}}
        np.testing.assert_array_equal(drawn, (oracle.random_raw(40) >> 12) / 2**52)


def test_chebyshev_weights_follow_equation_27():
    weights = chebyshev_weights(reference.stream_for(0, 1), 2000)
    for t, (before, after) in enumerate(pairwise(weights), start=4):
        assert after == pytest.approx(abs(mpmath.cos(t * mpmath.acos(before))), abs=1e-7)
    assert stats.kstest(weights, lambda w: 2 / np.pi * np.arcsin(w)).pvalue > 0.01


def test_well_steps_have_the_double_well_density():
    k, a = 5, 0.27
    r = np.linspace(-3, 3, 60001)
    inside = np.sqrt(5) * np.cosh(2 * k * r.clip(-a, a)) + 1
    density = inside * np.exp(-2 * k * (abs(r) - a).clip(0))
    cumulative = integrate.cumulative_trapezoid(density, r, initial=0)
    z = r / np.sqrt(np.average(r**2, weights=density))
    steps = WellStep(False).sample(reference.stream_for(0, 1), 50_000)
    assert steps.var() == pytest.approx(1, abs=0.02)
    assert (
        stats.kstest(steps, lambda x: np.interp(x, z, cumulative / cumulative[-1])).pvalue
        > 0.01
    )


def test_gaussian_steps_are_normal():
    steps = WellStep(True).sample(reference.stream_for(0, 1), 50_000)
    assert stats.kstest(steps, stats.norm.cdf).pvalue > 0.01
