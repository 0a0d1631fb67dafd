from math import inf, nan, pi

import numpy as np
import pytest

from cqdds._storage.evidence import judge


@pytest.mark.parametrize(
    ("saved", "fresh", "verdict"),
    [
        (pi, [pi * (1 + 1e-15)], "same"),
        (inf, [nan], "same"),
        (-inf, [-inf], "same"),
        (1e-30 * pi, [2e-30 * pi] * 2, "changed"),
        (1, [pi, pi], "changed"),
        (1, [nan, inf], "changed"),
        (inf, [pi, pi], "changed"),
        (1, [1.3, 1.1], "noisy"),
        (1, [nan, 1], "noisy"),
        (1, [3, 3, 3, 2], "noisy"),
        (1, [3] * 8, "changed"),
        (1, [5 + n * 1e-7 for n in range(8)], "changed"),
        ([1, 2], [[1.2, pi], [1.4, pi]], "changed"),
        ([1, pi], [[1.2, pi], [1.4, pi]], "noisy"),
        ([1, 2], [[1]], "changed"),
    ],
)
def test_verdict_and_its_price(saved, fresh, verdict):
    calls = iter(fresh)
    assert judge(saved, calls.__next__) == verdict
    assert not list(calls)


def test_the_luckiest_of_many_draws_is_still_noise():
    rng = np.random.default_rng(0)
    verdicts = {judge(rng.normal(size=1000).min(), rng.normal) for _ in range(300)}
    assert verdicts == {"noisy"}


def test_rounding_of_large_terms():
    assert judge(1e-17, lambda: pi * 1e-16, scale=1) == "same"
