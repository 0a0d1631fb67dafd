"""The decisions of a fit, as plain functions of numbers."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cqdds._core import batch
from cqdds._core import fitting as rules
from cqdds._fit.covariance import Linearisation
from cqdds._methods.fit_tuning import FitTuning

TUNING = FitTuning()._asdict()

seeded = settings(max_examples=60, deadline=None, derandomize=True)
penalties = st.floats(-1e3, 1e3)
X = np.linspace(0, 5, 40)


def test_a_protected_minimum_yields_only_to_three_standard_deviations():
    three_sigma = stats.chi2.isf(2 * stats.norm.sf(3), 1)
    assert rules.is_preferred(1.001 * three_sigma, True)
    assert not rules.is_preferred(0.999 * three_sigma, True, penalty=-5)
    assert rules.highest_rival(10, 0.5) == pytest.approx(10 + 0.5 * three_sigma)


@seeded
@given(st.floats(9.001, 1e300), st.booleans(), penalties)
def test_no_penalty_outweighs_a_significant_difference(gain, is_protected, penalty):
    assert rules.is_preferred(gain, is_protected, penalty)
    assert not rules.is_preferred(-gain, is_protected, penalty)
    assert not rules.is_preferred(math.nan, is_protected, penalty)


@seeded
@given(st.floats(-8, 8), st.floats(0.01, 100), st.floats(-5, 5))
def test_exactly_one_of_two_unprotected_minima_wins(gain, ratio, distance):
    penalty = rules.plausibility_penalty(ratio, distance, tuning=TUNING)
    assert penalty == pytest.approx(2 * math.log(ratio) + 0.01 * distance, abs=1e-12)
    reverse = rules.plausibility_penalty(1 / ratio, -distance, tuning=TUNING)
    if abs(gain - penalty) > 1e-9:
        wins = rules.is_preferred(gain, False, penalty)
        assert wins == (gain > penalty) != rules.is_preferred(-gain, False, reverse)


def test_a_slower_alias_wins_although_it_is_a_little_higher():
    assert rules.is_preferred(
        -2, False, rules.plausibility_penalty(1 / 10**2, 1, tuning=TUNING)
    )
    assert not rules.is_preferred(
        2, False, rules.plausibility_penalty(10**2, -1, tuning=TUNING)
    )


@pytest.mark.parametrize(
    ("error", "is_root", "expected"),
    [(0, False, 2e-9), (1e-8, False, 1e-6), (1, False, 2e-4), (0, True, 2)],
)
def test_the_resolution_of_a_cost_follows_its_error(error, is_root, expected):
    assert rules.cost_resolution(2, error, is_root) == pytest.approx(expected)


def test_costs_are_tied_only_within_rounding():
    costs = np.array([1, 1, 1, 0, np.inf, 1])
    others = np.array([1 + 1e-12, 1 + 1e-8, 1 - 1e-8, 0, np.inf, np.nan])
    assert batch.are_tied(costs, others).tolist() == [1, 0, 0, 1, 0, 0]


@pytest.mark.parametrize(
    ("cost", "variation", "expected"),
    [(2, 10, 0.1), (50, 10, 1), (0, 0, 0), (1, 0, 1), (math.inf, 1, 1), (math.nan, 1, 1)],
)
def test_only_the_patterned_part_of_a_cost_is_unexplained(cost, variation, expected):
    assert rules.unexplained_share(0.5, cost, variation) == expected


def test_a_guess_is_trusted_with_more_of_a_pattern():
    assert [rules.is_doubtful(u, False) for u in (0.1, 0.3, 0.6)] == [0, 1, 1]
    assert [rules.is_doubtful(u, True) for u in (0.1, 0.3, 0.6)] == [0, 0, 1]
    assert not rules.is_doubtful(math.nan, False)


def test_many_curves_get_the_decisions_of_single_fits():
    rng = np.random.default_rng(0)
    gains, charges = rng.normal(0, 8, (2, 200))
    patterned, costs, variations = rng.uniform(0, 1, (3, 200))
    flags = rng.uniform(size=200) < 0.5
    expected = list(map(rules.is_preferred, gains, flags, charges))
    assert batch.are_preferred(gains, flags, charges).tolist() == expected
    shares, are_slight = batch.unexplained_shares(patterned, costs, variations)
    assert_allclose(shares, np.minimum(1, patterned * costs / variations))
    assert are_slight.tolist() == list(map(rules.is_slight, shares))
    expected = list(map(rules.is_doubtful, shares, flags))
    assert batch.are_doubtful(shares, flags).tolist() == expected


def differences(curve, value, move):
    """The norms of the second and the first difference."""
    first = curve(value + move) - curve(value)
    second = curve(value + 2 * move) - curve(value + move) - first
    return np.linalg.norm(second), np.linalg.norm(first)


def test_a_height_is_linear_and_a_rate_is_not():
    assert rules.is_linear(*differences(lambda a: a * np.exp(-X) + 7, 3, 1))
    assert not rules.is_linear(*differences(lambda k: 3 * np.exp(-k * X), 1, 0.3))
    assert not rules.is_linear(0, 0)
    assert not rules.is_linear(math.nan, 1)


def test_a_tiny_move_does_not_show_linearity_over_a_large_extent():
    second, first = differences(lambda k: np.exp(-k * X), 1e-7, 2e-8)
    assert rules.is_linear(second, first)
    assert not rules.is_linear(second, first, extent=np.linalg.norm(np.ones_like(X)))


@pytest.mark.parametrize(("first", "second"), [(0, 0), (2, 2), (0, 2), (3, 1), (-1, -1)])
def test_only_lost_signs_are_restored(first, second):
    values, starts = np.random.default_rng(1).integers(-2, 3, (2, 100, 4)).astype(float)
    is_lost = values * starts < 0
    if first < 0:
        is_flipped, applies = is_lost, is_lost.sum(axis=1) > 1
    else:
        is_flipped = np.isin(np.arange(4), [first, second])
        applies = is_lost[:, is_flipped].all(axis=1)
    rows, points = batch.with_signs_restored(values, starts, first, second)
    assert len(rows)
    assert_array_equal(rows, np.flatnonzero(applies))
    assert_array_equal(points, np.where(is_flipped, -values, values)[applies])


@seeded
@given(st.integers(1, 5), st.floats(0, 4), st.integers(0, 99))
def test_the_inverse_is_given_only_where_an_svd_finds_full_rank(size, decades, seed):
    rng = np.random.default_rng(seed)
    jacobian = rng.normal(size=(20, size))
    jacobian[:, -1] = jacobian[:, 0] + 10**-decades * jacobian[:, -1]
    errors = 10 ** rng.uniform(-8, -1, size)
    if (inverse := rules.inverse_gram(jacobian, errors)) is None:
        assert size * np.linalg.cond(jacobian) * max(errors.max(), 1e-5) > 1e-2
    else:
        assert Linearisation(jacobian, errors, None).rank == size
        root = np.linalg.pinv(jacobian)
        assert_allclose(inverse, root @ root.T, 1e-7, 1e-9)


@pytest.mark.parametrize("is_dependent", [False, True])
def test_both_drivers_invert_a_jacobian_alike(is_dependent):
    jacobian = np.column_stack([X**0, X, 2 * X + 1 if is_dependent else X**2])
    limits, curve = np.full(3, np.inf), np.zeros(1, np.intp)
    descents = batch.Descents(
        np.ones((1, 3)), -limits, limits, np.ones(3, bool), np.full(1, 37.0), 40, 2e-16
    )
    [trial], [probes] = descents.ask(curve).transpose(0, 2, 1)
    points = [*np.where(np.eye(3, dtype=bool), probes, trial), trial]
    values = [(jacobian @ point)[None] for point in points]
    costs = 0.5 * (values[-1] ** 2).sum(axis=1)
    descents.tell(curve, values, costs, values[-1], np.ones((1, 40)))
    [inverse], [has_full_rank] = descents.inverses()
    single = rules.inverse_gram(jacobian, descents.column_errors)
    assert has_full_rank == (single is not None) != is_dependent
    if not is_dependent:
        assert_allclose([inverse, single], [np.linalg.inv(jacobian.T @ jacobian)] * 2)


@pytest.mark.parametrize(
    ("cost", "error", "first_cost", "are_equations", "expected"),
    [
        (0, 0, 0, False, True),
        (1e-28, 1e-30, 1, False, True),
        (1e-20, 1e-30, 1, False, False),  # small, but well resolved
        (1e-3, 1, 1, False, False),  # only the error is large
        (1e-70, 1e-85, 1, True, True),
        (1e-70, 1e-85, 1, False, False),
    ],
)
def test_a_zero_cost(cost, error, first_cost, are_equations, expected):
    assert rules.is_zero_cost(cost, error, first_cost, are_equations) == expected


@seeded
@given(st.floats(0, 1), st.floats(0, 1), st.tuples(*[st.booleans()] * 3))
def test_the_search_lengthens_with_each_doubt(unexplained, guess_error, flags):
    least = rules.allowed_rounds(1, 0, 0, False, False, True, TUNING)
    most = rules.allowed_rounds(1, 1, 1, True, True, False, TUNING)
    rounds = rules.allowed_rounds(1, unexplained, guess_error, *flags, TUNING)
    assert 1 == least <= rounds <= most
    effort = rules.allowed_effort(unexplained, guess_error, TUNING)
    assert rules.allowed_effort(0, guess_error, TUNING) <= effort
    assert rules.allowed_effort(unexplained, 0, TUNING) <= effort


def test_the_allowances_follow_their_formulas():
    tuning = FitTuning(
        min_rounds=1,
        rounds_per_unexplained=40,
        rounds_for_insignificance=2,
        rounds_per_guess_error=6,
        unguessed_factor=3,
        min_effort=50,
        effort_per_unexplained=400,
        effort_per_guess_error=1000,
    )._asdict()
    for has_pattern, expected in (False, 2 * 21), (True, 2 * 27):
        rounds = rules.allowed_rounds(2, 0.1, 0.5, True, has_pattern, False, tuning)
        assert rounds == pytest.approx(expected)
    assert rules.allowed_effort(0.1, 0.5, tuning) == pytest.approx(590)


def test_a_fit_is_settled_only_by_all_of_its_evidence():
    good = {"is_guessed": True, "is_noise": True, "unexplained": 0.01}
    noisy = {"is_root": False, "may_have_aliases": True}
    assert rules.is_settled(**noisy, **good)
    for flaw in {"is_guessed": False}, {"is_noise": False}, {"unexplained": 0.1}:
        assert not rules.is_settled(**noisy, **good | flaw)


def test_a_root_is_settled_unless_it_may_be_an_unwanted_alias():
    exact = {"is_root": True, "is_noise": False, "unexplained": 0}
    assert rules.is_settled(is_guessed=True, may_have_aliases=True, **exact)
    assert rules.is_settled(is_guessed=False, may_have_aliases=False, **exact)
    assert not rules.is_settled(is_guessed=False, may_have_aliases=True, **exact)


@seeded
@given(st.floats(0.01, 0.79), st.floats(0.01, 1e6))
def test_a_descent_that_converges_linearly_on_a_rival_is_kept(rate, excess):
    cost, decrease = 1 + excess, (1 - rate) * excess
    assert not rules.is_hopeless(cost, decrease, 0, 1, TUNING)
    assert not rules.is_hopeless(cost, 0, decrease, 1, TUNING)


def test_a_slow_descent_far_above_the_best_is_abandoned():
    assert rules.is_hopeless(100, 1, 2, 10, TUNING)
    assert not rules.is_hopeless(100, 1, math.inf, 10, TUNING)  # before its first step
    assert not rules.is_hopeless(100, 0, 0, math.inf, TUNING)  # before any minimum


@pytest.mark.parametrize("has_jacobian", [False, True])
def test_a_repeat_is_close_to_the_best_curve_and_no_lower(has_jacobian):
    assert rules.is_repeat(0.5, -0.5, has_jacobian, TUNING)
    assert not rules.is_repeat(0.5, 2, has_jacobian, TUNING)
    assert not rules.is_repeat(100, 0, has_jacobian, TUNING)
    assert rules.is_repeat(4, 0, has_jacobian, TUNING) == has_jacobian


def test_a_crawl_is_measured_in_chi_square():
    assert rules.is_crawling(1e-3, 100, TUNING)
    assert not rules.is_crawling(1e-7, 1e-6, TUNING)
    assert not rules.is_crawling(math.inf, 1, TUNING)


def test_a_leading_descent_is_paused_sooner():
    for is_leading, expected in (True, [0, 1, 1]), (False, [0, 0, 1]):
        due = [rules.is_due_to_pause(steps, is_leading, TUNING) for steps in (24, 25, 60)]
        assert due == expected


def test_loose_tolerances_are_relative_and_zero_is_never_met():
    assert rules.meets_ftol(100, 0.5, 0.9, ftol=0.01)
    assert not rules.meets_ftol(100, 0.5, 2, ftol=0.01)
    assert not rules.meets_ftol(100, 2, 0.5, ftol=0.01)
    assert rules.meets_xtol(0.9**2, 100**2, xtol=0.01)
    assert not rules.meets_xtol(1.1**2, 100**2, xtol=0.01)
    assert not rules.meets_ftol(1, 0, 0, ftol=0)
    assert not rules.meets_xtol(0, 1, xtol=0)


@pytest.mark.parametrize(
    ("terms", "is_bad", "expected"),
    [(0, True, [0, 3, 6]), (3, False, [2, 5, 8]), (5, False, [2, 7])],
)
def test_restarts_from_scratch_come_first_if_bad_and_seldom_if_dear(
    terms, is_bad, expected
):
    due = [i for i in range(9) if rules.is_scratch_restart_due(i, terms, is_bad, TUNING)]
    assert due == expected
