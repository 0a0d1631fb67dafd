"""An unknown keyword is reported in the name of the function that the user called."""

import pytest
from scipy.optimize import OptimizeWarning, minimize, rosen

import cqdds

BOX = [(-1, 1)] * 2


def never_called(x):
    raise AssertionError("the keyword must be refused before any evaluation")


@pytest.mark.parametrize("keyword", ["maxfevs", "rules", "is_ceiling"])
@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (cqdds.minimize, (never_called, BOX)),
        (cqdds.Optimizer, (BOX,)),
        (cqdds.Optimizer.load, ("missing",)),
    ],
)
def test_the_error_names_the_function_and_the_keyword(function, arguments, keyword):
    with pytest.raises(TypeError, match=rf"^{function.__qualname__}\b.*'{keyword}'"):
        function(*arguments, **{keyword: 1})


def test_scipy_method_warns_in_its_own_name_at_the_users_line():
    with pytest.warns(OptimizeWarning, match="maxfevs.*scipy_method") as caught:
        cqdds.scipy_method(rosen, [0, 0], maxfev=20, maxfevs=1)
    assert [warning.filename for warning in caught] == [__file__]


def test_through_scipy_the_warning_is_scipys_own_and_at_the_users_line():
    options = {"maxfev": 20, "maxfevs": 1}
    with pytest.warns(
        OptimizeWarning, match="^Unknown solver options: maxfevs$"
    ) as caught:
        minimize(rosen, [0, 0], method=cqdds.scipy_method, options=options)
    assert [warning.filename for warning in caught] == [__file__]
