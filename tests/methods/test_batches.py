import numpy as np
import pytest
from helpers import BOX, bits, bowl, finish
from scipy.optimize import NonlinearConstraint, rosen

import cqdds


@pytest.mark.parametrize("batch", [1, 5, 32, 700])
def test_every_round_is_full_of_distinct_points(batch):
    optimizer, sizes = cqdds.Optimizer(BOX, batch=batch, maxfev=1400, rng=0), []
    while not optimizer.done:
        points = optimizer.ask()
        sizes.append(len(points))
        assert len(np.unique(points, axis=0)) >= 0.8 * len(points)
        optimizer.tell(bowl(points.T))
    assert set(sizes[:-1]) == {batch}
    assert sum(sizes) == 1400


def test_a_wider_batch_needs_fewer_rounds():
    def rounds(batch):
        runs = [
            cqdds.minimize(rosen, x0=np.zeros(6), batch=batch, target=1e-8, rng=seed)
            for seed in range(3)
        ]
        return np.median([run.nfev for run in runs]) / batch

    assert rounds(24) < rounds(4) / 1.5 < rounds(1) / 1.5**2


@pytest.mark.parametrize(
    "problem",
    [{}, {"constraints": NonlinearConstraint(lambda x: x[0] * x[1], 1, 1)}],
    ids=["free", "constrained"],
)
def test_the_way_of_evaluating_does_not_matter(problem):
    options = {"batch": 13, "maxfev": 500, "rng": 0, **problem}
    serial = cqdds.minimize(bowl, BOX, **options)
    assert serial.success
    for other in (
        cqdds.minimize(bowl, BOX, vectorized=True, **options),
        cqdds.minimize(bowl, BOX, workers=map, **options),
        finish(cqdds.Optimizer(BOX, **options)),
    ):
        assert bits(other) == bits(serial)
