"""The default method's tuned values. Textbook constants stand beside their use.

All were chosen on the tuning problems of `bench.work` and `bench.quality`, and
`python -m bench.ablation` shows what the rules that they set are worth. Budgets are in
evaluations for each variable. Each σ is a fraction of the search box.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # The scale of the variables (schedule/domain.pxi).

    # Bounds are informative if their width is at most this many decades above the
    # variable's magnitude, or above 1 if that is less.
    informative_decades: float = 2.3
    # From this many decades on, they are wholly uninformative.
    uninformative_decades: float = 4.3
    # In uninformative bounds, this fraction of the random points is log-uniform.
    log_uniform_share: float = 0.6
    # The decades that a log-uniform draw covers.
    log_uniform_decades: float = 4.0
    # In uninformative bounds, this fraction of the populations searches a window about
    # the incumbent. The others search the whole box.
    window_share: float = 0.85
    # A window's half-width is at most this multiple of the incumbent's magnitude.
    window_zoom: float = 50.0
    # Descents that confirm the incumbent start within this multiple of its magnitude.
    confirmation_zoom: float = 4.0

    # Descents (local/). Radii are relative to the variables' sizes.

    # The first trust radius.
    first_radius: float = 0.7
    # The same in uninformative bounds, where a variable may have to change its sign.
    uninformed_radius: float = 2.8
    # The radius allowed when the linearised constraints cannot be met within the usual.
    restoring_radius: float = 5.0
    # A step that achieves less than this fraction of its predicted decrease gets a
    # second-order correction.
    correction_gain: float = 0.75
    # Whether a fit steps in the logarithms of its parameters in every other window.
    tries_logs: bool = True

    # The starts of descents (portfolio/starts.pxi).

    # A start near the guess scales each variable by up to this many decades at first.
    guess_decades: float = 1.3
    # A start near the incumbent draws each variable anew with this probability.
    redrawn_share: float = 0.25

    # Abandoning descents (portfolio/portfolio.pxi).

    # A descent is abandoned if, at its present rate, it needs more than this many windows
    # of 6 + n steps to reach the incumbent's cost.
    abandon_windows: float = 10.0
    # It is settling in a higher minimum if its cost exceeds the incumbent's by more than
    # this multiple of max(predicted decrease, last decrease).
    abandon_decrease_factor: float = 30.0
    # With at least this budget, such a descent goes on, so that its minimum is listed.
    ample_budget: float = 400.0

    # Basin hopping, with a supplied gradient (portfolio/hopping.pxi).

    # A descent is then so cheap that it starts from the best of at most this many points.
    gradient_candidates: float = 3.0
    # The same for a hop.
    hop_candidates: float = 1.0
    # The first limit on a hop in each variable, relative to its size.
    hop_length: float = 0.4
    # The first chain ends after this many hops without a gain, at the least.
    hop_patience: float = 10.0
    # A hop's descent is abandoned if its cost exceeds the chain's by more than this
    # multiple of max(predicted decrease, last decrease).
    hop_abandon_factor: float = 500.0

    # Sharing the budget (portfolio/budget_shares.pxi).

    # The descents' share is divided by this while they stall, or while another kind of
    # search has found the incumbent.
    descent_penalty: float = 16.0
    # A running search is charged this budget until its true cost is known.
    advance_charge: float = 100.0

    # CMA-ES (portfolio/portfolio.pxi).

    # The initial σ of the first run.
    first_sigma: float = 0.15
    # The largest initial σ of a restart.
    restart_sigma: float = 0.1
    # The initial σ of a polish.
    polish_sigma: float = 5e-4
    # The σ that a survey holds.
    survey_sigma: float = 0.08
    # The initial σ of the first hop.
    hop_sigma: float = 0.035
    # Surveys and hops have this multiple of the default population, to average ripples.
    large_population: float = 5.0
    # The budget for which the first survey holds its σ.
    survey_length: float = 400.0

    # L-SHADE (population/lshade.pxi).

    # The budget that one run needs.
    lshade_budget: float = 2700.0
    # The least fraction of the whole budget for which a run plans.
    lshade_share: float = 0.15

    # When the surrogate search is used (portfolio/surrogate_rules.pxi).

    # A budget of at most this suggests that evaluations are slow.
    small_budget: float = 300.0
    # The same with `noisy=True`, where any budget up to 300 evaluations is small too.
    small_noisy_budget: float = 50.0
    # Where the surrogate goes first, no other search has a share until it has spent this.
    surrogate_head_start: float = 40.0

    # The surrogate search (surrogate/). Sizes are in points for each variable.

    # The size of the initial design, which has two points more.
    design_size: float = 1.25
    # Its width in each real variable, as a fraction of the range. A narrower one scores
    # better, but measurably favours minima near the centre of the box.
    design_width: float = 0.8
    # The size of the training set, which has four points more and at most 160.
    training_size: float = 10.0
    # Points more than this many radii from the centre are left out of it.
    training_reach: float = 12.0
    # But they are taken until it has this size, and two points more.
    least_training_size: float = 5.0
    # The weight of the prior that pulls the metric's stretching toward the identity.
    anisotropy_prior: float = 3.0
    # The same for its rotation, which has many more degrees of freedom.
    rotation_prior: float = 4.5
    # The weight of the prior that pulls it toward the shape of the training set.
    whitening_prior: float = 1.2
    # The length of its gradient steps.
    metric_rate: float = 0.6
    # The predicted deviation is multiplied by this, as fitted models are overconfident.
    exploration: float = 1.3
    # The loss of acquisition, in its logarithm, at the edge of the trust region.
    region_penalty: float = 0.35
    # The first radius, as a fraction of the box's diagonal.
    surrogate_radius: float = 0.16
    # A success multiplies the radius by at most this.
    radius_growth: float = 1.6
    # Each n failures multiply it by this.
    radius_shrinkage: float = 0.63
    # With integers or categories it stays above this fraction of the first, so that other
    # settings of those remain within reach.
    discrete_radius: float = 0.3
    # A decrease is progress if it exceeds this fraction of the median of f - f_min at the
    # first fit.
    least_progress: float = 1e-10
    # The same with integers or categories.
    discrete_progress: float = 1e-5
    # A restart must also gain this fraction of its height above the incumbent.
    restart_progress: float = 0.03
    # A search ends after this many times (n + 3 + batch size) points without progress.
    patience: float = 4.0

    # Ending a run that has no budget (portfolio/evidence.pxi).

    # Descents agree if they have found at most this many distinct minima.
    few_minima: float = 3.0
    # All minima count as found when fewer than this many are expected to remain.
    unseen_minima: float = 1.0
    # The incumbent is confirmed when this many descents have ended there.
    required_hits: float = 6.0
    # They must also be this fraction of all the descents from independent starts.
    hit_share: float = 0.4
    # Each distinct minimum calls for `required_hits` descents in all, up to this many.
    most_descents: float = 40.0
    # This many descents at the incumbent confirm it, however small a fraction they are.
    ample_hits: float = 15.0
    # On a rough cost, it is confirmed when this many searches have found it again.
    required_votes: float = 6.0
