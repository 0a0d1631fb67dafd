"""The tuned values, filled by name from _methods/fit_tuning.py, which explains each."""

ctypedef (double, double) Range


cdef struct FitTuning:
    double min_rounds, rounds_per_unexplained, rounds_for_insignificance
    double rounds_per_guess_error, unguessed_factor
    double min_effort, effort_per_unexplained, effort_per_guess_error
    double guess_excess_factor
    double rounds_before_sharing, portfolio_evaluations, bad_fit_share
    double significant_errors, high_inflation
    double occam_penalty, distance_penalty
    double remaining_decrease_factor, min_recent_gain
    Py_ssize_t steps_before_pause, steps_before_abandoning
    double repeat_distance, confirmed_repeat_distance
    Py_ssize_t scratch_period, max_confined_restarts, continuation_period
    double return_probability, confinement_factor
    bint descends_in_logs
    Py_ssize_t max_removed_per_term, trials_per_parameter, term_steps
    double relocation_probability, shape_probability, min_term_gain
    double unchanged_odds, near_current_odds, near_guess_odds, anywhere_odds
    double order_one_odds, position_odds, width_odds, frequency_odds
    Range near_decades, scale_down_factors, order_one_magnitudes, width_shares
    double scale_down_probability, positive_probability, squared_probability
    double feature_position_probability, feature_width_probability
    double min_shape_probability, product_probability
    double broad_width_probability, broad_rate_probability, broad_position_probability
    Range broad_width_shares
