"""The adaptive method's tuned values. Textbook constants stand beside their use.

All were chosen on the tuning problems of `bench.work` and `bench.quality`.
`python -m bench.ablation` shows what the rules that they set are worth. Budgets are in
evaluations for each variable, and spreads are shares of the box or window.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Scale. Bounds are tidy up to the first of these many decades wider than a variable
    # (or than 1), and wholly loose from the second.
    tidy_decades: float = 2.3
    loose_decades: float = 4.3
    # In loose bounds, this share of the starts is drawn by decade, over so many;
    by_decade: float = 0.6
    blind_decades: float = 4.0
    # and this share of the populations gets a window, up to so many times the best point.
    window_share: float = 0.85
    window_zoom: float = 50.0
    # Tests of the record start within so many times its size.
    test_zoom: float = 4.0

    # A descent's radius, relative to the sizes: at first; at first in loose bounds, where
    # a sign may have to change; and where linearised constraints cannot be met within it.
    first_radius: float = 0.7
    uninformed_radius: float = 2.8
    restoring_radius: float = 5.0
    # A step with less than this share of its predicted gain is corrected for curvature.
    correction_gain: float = 0.75
    # Whether a fit steps in the logarithms of its parameters, every other window.
    tries_logs: bool = True

    # Starts: the decades by which a guess is first scaled, and the share of the record's
    # variables that is drawn anew.
    guess_reach: float = 1.3
    redrawn_share: float = 0.25

    # A descent above the record is abandoned if it would need this many more windows to
    # get there; or, with less than the ample budget, if it settles this many gains short.
    crawling_windows: float = 10.0
    settling_gains: float = 30.0
    ample_budget: float = 400.0

    # Turns. Descents pay so many times over once they fail, or another search holds the
    # record. Any search pays so much in advance.
    beaten_charge: float = 16.0
    advance_charge: float = 100.0

    # CMA-ES's first spreads. Restarts may take a third of theirs, to try small basins.
    first_sigma: float = 0.15
    restart_spread: float = 0.1
    polish_spread: float = 5e-4
    survey_spread: float = 0.08
    hop_spread: float = 0.035
    # Surveys and hops need this many times the usual population to see past ripples. The
    # first survey holds its spread for this budget.
    large_population: float = 5.0
    survey_length: float = 400.0

    # L-SHADE needs about this budget, and gets at least this share of any.
    lshade_budget: float = 2700.0
    lshade_share: float = 0.15

    # With no budget, a run ends when descents have met few minima and fewer than so many
    # are expected unseen; when so many descents, and this share of all, have ended at the
    # record; or when this many searches of several kinds have.
    few_minima: float = 3.0
    unseen_minima: float = 1.0
    hits: float = 6.0
    hit_share: float = 0.4
    agreements: float = 6.0
