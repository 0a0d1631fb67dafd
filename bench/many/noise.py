"""What an image's background costs: `fit_many` on pure noise, beside signals.

Each stack has 4,000 curves of 64 points. The signals are 20 times as high as the noise.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import cqdds
from bench.many.peaks import NEAR, X, peak, seconds

CURVES = 4000


def decay(t: Any, height: Any, lifetime: Any, level: Any) -> Any:
    return height * np.exp(-t / lifetime) + level


def wave(t: Any, height: Any, hertz: Any, phase: Any, level: Any) -> Any:
    return height * np.sin(2 * np.pi * hertz * t + phase) + level


# Each parameter's range.
MODELS: dict[Any, Any] = {
    peak: NEAR,
    decay: [(1, 2), (1, 3), (0.1, 0.5)],
    wave: [(1, 2), (0.48, 0.52), (0, 1), (0.1, 0.5)],
}


def rows() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for model, ranges in MODELS.items():
        truths = rng.uniform(*np.transpose(ranges), (CURVES, len(ranges)))
        noise = rng.normal(0.3, 0.075, (CURVES, len(X)))
        signals = model(X, *truths.T[:, :, None]) + noise - 0.3
        names = model.__code__.co_varnames[1 : model.__code__.co_argcount]
        for start in dict(zip(names, np.mean(ranges, axis=1), strict=True)), None:
            fit = partial(cqdds.fit_many, model, X, start=start)
            fit(signals[:20])  # the first call imports modules
            times = [seconds(partial(fit, y))[0] * 1e6 / CURVES for y in (signals, noise)]
            figures = [f"{value:.1f}" for value in (*times, times[1] / times[0])]
            yield [model.__name__, "fair" if start else "none", *figures]
