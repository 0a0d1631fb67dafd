"""The tuned values of the search for a fit, which the `fitting` module reads.

They were chosen on the tuning families of `bench.everyday` and on published measurements,
and `python -m bench.fit_ablation` shows what the rules that they set are worth. Numerical
tolerances, and the statistical thresholds that `fit_many` shares, stand beside their use.

Gains are in units of chi-square, and n is the number of parameters. A pair is a range,
which is sampled uniformly in the logarithm.
"""

from typing import NamedTuple

Range = tuple[float, float]


class FitTuning(NamedTuple):
    # When the search stops (fitting/stopping_rule.pxi has the formulas). Rounds are
    # counted for each nonlinear parameter, and effort in units of n + 1 evaluations.

    # R₀: the rounds even if nothing is in doubt.
    min_rounds: float = 1.0
    # R_u: the further rounds if all of the data is unexplained.
    rounds_per_unexplained: float = 40.0
    # R_d: the further rounds if a parameter is insignificant.
    rounds_for_insignificance: float = 5.0
    # R_e: the further rounds for each nonlinear parameter, if a pattern is left and the
    # guess was wholly wrong.
    rounds_per_guess_error: float = 0.35
    # G: the factor on the rounds for a minimum that the user's guess does not support.
    unguessed_factor: float = 2.0
    # E₀: the effort that is allowed even if the guess was exact.
    min_effort: float = 50.0
    # E_u: the further effort if all of the data is unexplained.
    effort_per_unexplained: float = 400.0
    # E_e: the further effort if the guess was wholly wrong.
    effort_per_guess_error: float = 1500.0
    # C: the error of a guess is at most this multiple of its excess sum of squares.
    guess_excess_factor: float = 4.0
    # After this many rounds without progress, the portfolio gets half the evaluations.
    rounds_before_sharing: float = 12.0
    # Where the portfolio is needed, it gets this many evaluations for each parameter,
    # unless its searches agree sooner.
    portfolio_evaluations: float = 500.0
    # A fit is plainly bad if more than this share of the data's variation is unexplained.
    bad_fit_share: float = 0.15

    # What marks a doubtful minimum (fitting/diagnosis.pxi).

    # A parameter may be insignificant if it is within this many standard errors of zero.
    significant_errors: float = 4.0
    # Its variance inflation factor must also exceed this, so that others can replace it.
    # That is waived if the points have no order, which weakens the noise test.
    high_inflation: float = 100.0

    # Which minimum is returned (fitting/best_minimum.pxi).

    # A: the penalty for each factor of e in a minimum's sensitivity.
    occam_penalty: float = 2.0
    # B: the penalty for each unit of its distance from the start.
    distance_penalty: float = 0.01

    # Ending descents early (fitting/early_termination.pxi).

    # K: a descent can still gain at most this multiple of one step's decrease.
    remaining_decrease_factor: float = 12.0
    # A descent is crawling, and ends, if its last 6 + n steps have gained less than this.
    min_recent_gain: float = 0.01
    # The lowest descent is paused after this many steps, so that others get a turn.
    steps_before_pause: int = 25
    # One that is still above the best minimum is abandoned after this many.
    steps_before_abandoning: int = 60
    # A descent repeats the best minimum if their residuals are this close in chi-square.
    repeat_distance: float = 1.0
    # The same once it has a Jacobian, whose step confirms that it will get no lower.
    confirmed_repeat_distance: float = 9.0

    # Where rounds start (fitting/policy.pxi).

    # At most one restart in this many is from scratch.
    scratch_period: int = 3
    # The probability that a restart returns to the guess, if the best fit is degenerate.
    return_probability: float = 0.75
    # Whether the descent from a restart begins in the logarithms of the parameters.
    descends_in_logs: bool = True
    # The confinement ends if the fit is still bad after this many restarts.
    max_confined_restarts: int = 2
    # A confined parameter stays within this factor of its guess.
    confinement_factor: float = 30.0
    # A paused best descent is continued after the first round, then once in this many.
    continuation_period: int = 2

    # A restart (fitting/guided_restart.pxi).

    # The probability that a term is moved to what the whole fit lacks. Otherwise it is
    # put wherever it does the most good, which is often where it was.
    relocation_probability: float = 0.5
    # The most parameters of one term that are removed together.
    max_removed_per_term: int = 4
    # A scan makes this many random trials for each parameter that it puts back.
    trials_per_parameter: int = 8
    # The probability that a trial takes a shape from the residuals: values that belong
    # together, such as the position and the width of a bump.
    shape_probability: float = 0.65
    # The most Gauss-Newton steps that are tried from the best trial.
    term_steps: int = 8
    # Such a step is tried only if it is predicted to gain this much.
    min_term_gain: float = 0.3

    # The odds of each kind of value for one parameter (fitting/candidates.pxi).

    # The current value, which may be right while the term's others are wrong.
    unchanged_odds: float = 0.6
    # A random multiple of the current value.
    near_current_odds: float = 1.4
    # A random multiple of the user's guess.
    near_guess_odds: float = 1.0
    # A random point within the bounds.
    anywhere_odds: float = 0.7
    # A number of order 1, such as an exponent or a phase.
    order_one_odds: float = 1.2
    # The position of a feature in the residuals, or of a random point.
    position_odds: float = 1.5
    # The width of a feature or a share of the x axis, or the reciprocal of either.
    width_odds: float = 2.2
    # The strongest frequency in the residuals.
    frequency_odds: float = 0.8

    # How those values are drawn.

    # The most decades by which a random multiple differs from 1.
    near_decades: Range = (0.03, 3.0)
    # The probability that a point within the bounds is scaled down, since the solution
    # in a range that reaches zero often lies in a lower decade.
    scale_down_probability: float = 0.7
    # The factor by which it is scaled down.
    scale_down_factors: Range = (0.03, 1.0)
    # The magnitude of a number of order 1.
    order_one_magnitudes: Range = (0.2, 5.0)
    # The probability that it is positive.
    positive_probability: float = 0.75
    # The probability that a position is a feature's.
    feature_position_probability: float = 0.5
    # The probability that a width is a feature's.
    feature_width_probability: float = 0.3
    # Any other width, as a share of the span of x.
    width_shares: Range = (0.02, 1.0)
    # The probability that a width is squared, as for a variance or a curvature.
    squared_probability: float = 0.2
    # A shape is periodic with this probability, plus the share of the residuals that a
    # sine explains. It is a feature with at least the same probability.
    min_shape_probability: float = 0.1
    # The probability that a periodic shape is a product of two sines.
    product_probability: float = 0.25

    # The linearity test redraws a parameter that has no effect.

    # The probability that it draws a large width.
    broad_width_probability: float = 0.2
    # That width, as a share of the span of x.
    broad_width_shares: Range = (0.2, 1.0)
    # The probability of a slow rate.
    broad_rate_probability: float = 0.15
    # The probability of a random point's position. Otherwise it is an ordinary draw.
    broad_position_probability: float = 0.45
