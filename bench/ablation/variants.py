"""The default method with one part left out, or one rule turned off."""

import math
from typing import Any

import cqdds
from cqdds._methods.searches import SEARCHES, STRATEGIES
from cqdds._methods.tuning import Tuning


def _with(**tables: Any) -> cqdds.Adaptive:
    return type("Variant", (cqdds.Adaptive,), tables)()


def _tuned(**values: Any) -> cqdds.Adaptive:
    return _with(_TUNING=Tuning(**values)._asdict())


def _without_search(name: str) -> cqdds.Adaptive:
    return _with(_SEARCHES=tuple(row for row in SEARCHES if row.name != name))


def _without_strategy(name: str) -> cqdds.Adaptive:
    return _with(_STRATEGIES=tuple(row for row in STRATEGIES if row.name != name))


SHIPPED = "as shipped"
VARIANTS = {
    SHIPPED: cqdds.Adaptive(),
    "Gaussian steps": cqdds.Adaptive(steps="gaussian"),
    "plain weights": cqdds.Adaptive(weights="plain"),
    **{f"no {row.name}": _without_search(row.name) for row in SEARCHES},
    "no starts near the guess": _without_strategy("near the guess"),
    "no starts near the incumbent": _without_strategy("near the incumbent"),
    "no log-uniform draws": _tuned(log_uniform_share=0.0),
    "no windows in uninformative bounds": _tuned(window_share=0.0),
    "no second-order correction": _tuned(correction_gain=-math.inf),
    "no logarithms in fits": _tuned(tries_logs=False),
    "no abandoning": _tuned(abandon_windows=math.inf, abandon_decrease_factor=math.inf),
    "no penalty for failing descents": _tuned(descent_penalty=1.0),
}
