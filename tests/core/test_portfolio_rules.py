"""The portfolio's decisions, as plain functions of numbers."""

import math
from fractions import Fraction

import pytest

from cqdds._core import portfolio


def test_a_descent_joins_a_minimum_only_from_just_above():
    assert portfolio.is_joining(height=1e-6, predicted_decrease=1e-6)
    assert not portfolio.is_joining(height=1e-3, predicted_decrease=1e-6)
    assert not portfolio.is_joining(height=-1e-9, predicted_decrease=1e-6)


def test_a_descent_with_no_measured_rate_or_below_the_incumbent_is_not_abandoned():
    assert portfolio.is_out_of_reach(gap=1.0, decrease=0.01, factor=10)
    assert not portfolio.is_out_of_reach(gap=1.0, decrease=0.2, factor=10)
    assert not portfolio.is_out_of_reach(gap=1.0, decrease=math.inf, factor=10)
    assert not portfolio.is_out_of_reach(gap=-1.0, decrease=0.0, factor=10)


def test_a_cost_is_smooth_until_descents_show_otherwise():
    assert portfolio.looks_smooth(converged=0, stalled=1)
    assert not portfolio.looks_smooth(converged=0, stalled=2)
    assert portfolio.looks_smooth(converged=1, stalled=4)


@pytest.mark.parametrize(("minima", "starts"), [(1, 8), (2, 12), (3, 20)])
def test_the_expected_number_of_minima_is_the_mean_of_its_posterior(minima, starts):
    """The prior is flat in the number k of minima, and in their basins' sizes."""
    counts = range(minima, 3000)
    weights = [
        float(Fraction(math.perm(k, minima), math.perm(starts + k - 1, starts)))
        for k in counts
    ]
    mean = sum(k * w for k, w in zip(counts, weights, strict=True)) / sum(weights)
    unseen = portfolio.expected_unseen_minima(minima, starts)
    assert unseen == pytest.approx(mean - minima, rel=1e-6)


def test_too_few_starts_rule_nothing_out():
    assert portfolio.expected_unseen_minima(minima=2, starts=4) == math.inf
