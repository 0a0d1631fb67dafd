import pytest
from helpers import BOX, bits, bowl, finish

import cqdds


def test_wrong_use_is_an_error_and_loses_nothing(method):
    optimizer = cqdds.Optimizer(BOX, method, maxfev=300, rng=0)
    assert (optimizer.result.nfev, optimizer.result.success) == (0, False)
    with pytest.raises(RuntimeError, match="before ask"):
        optimizer.tell([1.0])
    points = optimizer.ask()
    costs = [bowl(x) for x in points]
    with pytest.raises(ValueError, match=f"expected {len(points)} costs"):
        optimizer.tell(costs[1:])
    with pytest.raises(TypeError, match="got None"):
        optimizer.tell([*costs[1:], None])
    assert (optimizer.ask() == points).all()
    optimizer.ask()[:] = 99
    optimizer.tell(costs)
    with pytest.raises(RuntimeError, match="before ask"):
        optimizer.tell(costs)

    expected = cqdds.minimize(bowl, BOX, method=method, maxfev=300, rng=0)
    assert bits(finish(optimizer)) == bits(expected)
    with pytest.raises(RuntimeError, match="has ended"):
        optimizer.ask()
    assert bits(optimizer.result) == bits(expected)


def test_maxtime():
    assert finish(cqdds.Optimizer(BOX, maxtime=1e-9)).status == 6
