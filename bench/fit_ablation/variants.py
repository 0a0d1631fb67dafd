"""The search for a fit with one rule turned off, as changes to its tuned values."""

import math
from typing import Any

from cqdds._methods.fit_tuning import FitTuning

_NEVER = 10**9
SHIPPED = "as shipped"
VARIANTS: dict[str, dict[str, Any]] = {
    SHIPPED: {},
    # When the search stops.
    "no rounds for unexplained data": {"rounds_per_unexplained": 0},
    "no rounds for insignificance": {"rounds_for_insignificance": 0},
    "no rounds for a wrong guess": {"rounds_per_guess_error": 0},
    "no factor without a guess": {"unguessed_factor": 1},
    "no bound on effort": {"min_effort": math.inf},
    "no turns for the portfolio": {"rounds_before_sharing": math.inf},
    # Descents.
    "no abandoning": {"remaining_decrease_factor": math.inf},
    "no end to crawls": {"min_recent_gain": 1e-9},
    "no pauses": {"steps_before_pause": _NEVER, "steps_before_abandoning": _NEVER},
    "no early continuation": {"continuation_period": _NEVER},
    "no test for repeats": {"repeat_distance": 0, "confirmed_repeat_distance": 0},
    "no logarithms": {"descends_in_logs": False},
    # Restarts.
    "few restarts from scratch": {"scratch_period": 30},
    "no return to the guess": {"return_probability": 0},
    "confinement to signs alone": {"confinement_factor": 1e100},
    "no relocation": {"relocation_probability": 0},
    "one parameter at a time": {"max_removed_per_term": 1},
    "half the trials": {"trials_per_parameter": 4},
    "no steps for one term": {"term_steps": 0},
    # Values to try.
    "no shapes": {"shape_probability": 0},
    "no products of sines": {"product_probability": 0},
    "no squared widths": {"squared_probability": 0},
    "no scaling down": {"scale_down_probability": 0},
    "no single values from features": {
        "feature_position_probability": 0,
        "feature_width_probability": 0,
    },
    "no broad draws": {
        "broad_width_probability": 0,
        "broad_rate_probability": 0,
        "broad_position_probability": 0,
    },
    **{f"{name} = 0": {name: 0} for name in FitTuning._fields if name.endswith("_odds")},
}
