"""An unknown keyword is reported in the name of the function that the user called."""

import pytest
import scipy.optimize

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


@pytest.mark.parametrize("is_direct", [False, True])
def test_scipy_method_warns_in_its_own_name_at_the_users_line(is_direct):
    options = {"maxfev": 20, "maxfevs": 1}
    with pytest.warns(scipy.optimize.OptimizeWarning) as caught:
        if is_direct:
            cqdds.scipy_method(scipy.optimize.rosen, [0, 0], **options)
        else:
            scipy.optimize.minimize(
                scipy.optimize.rosen, [0, 0], method=cqdds.scipy_method, options=options
            )
    [warning] = caught
    assert "maxfevs" in str(warning.message)
    assert "scipy_method" in str(warning.message)
    assert warning.filename == __file__
