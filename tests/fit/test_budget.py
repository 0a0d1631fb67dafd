"""One budget covers all the stages of a fit, and each face speaks in its own terms."""

import time
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

import cqdds

T = np.linspace(0, 5, 60)
NOISE = np.random.default_rng(0).normal(0, 0.1, T.size)
Y = 30 * np.exp(-1.3 * T) + 2 + NOISE
COUNTS = np.random.default_rng(0).poisson(30 * np.exp(-1.3 * T) + 0.3)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def counted_fit(y, pause=0.0, **keywords):
    calls = []

    def model(t, height, rate, floor):
        calls.append(rate)
        if pause:
            time.sleep(pause)
        return decay(t, height, rate, floor)

    with warnings.catch_warnings(action="ignore", category=OptimizeWarning):
        return cqdds.fit(model, T, y, **keywords), len(calls)


@pytest.mark.parametrize(
    "start", [{}, {"rate": 1}, {"height": 20, "rate": 1, "floor": 1}]
)
@pytest.mark.parametrize(("y", "likelihood"), [(Y, "normal"), (COUNTS, "poisson")])
def test_maxfev_limits_all_stages_and_a_success_is_the_right_fit(y, likelihood, start):
    options = {"start": start, "likelihood": likelihood}
    best, needed = counted_fit(y, **options)
    for maxfev in 1, 2, 3, 5, *range(8, 200, 13), 4 * needed:
        result, calls = counted_fit(y, maxfev=maxfev, **options)
        assert calls <= maxfev
        if result.success:
            assert result.chi2 == pytest.approx(best.chi2, abs=1e-2)
    assert result.success
    assert result.errors == pytest.approx(best.errors, rel=1e-3)


def test_maxtime_limits_all_stages():
    # Each call outlasts the limit, so no second stage can begin.
    options = {"start": {"height": 20, "rate": 1, "floor": 1}, "maxtime": 0.01}
    _, of_one_stage = counted_fit(Y, 0.02, **options)
    result, calls = counted_fit(COUNTS, 0.02, likelihood="poisson", **options)
    assert calls <= of_one_stage
    assert not result.success
    assert "budget was spent before the likelihood" in result.message


def test_a_warning_names_a_parameter_called_p0_by_that_name():
    def line(x, p0, p1, p2):
        return p0 + p1 + p2 * x

    with pytest.warns(OptimizeWarning, match="infinite error: p0, p1"):
        cqdds.fit(line, T, 1 + 3 * T + NOISE, start={"p0": 1, "p1": 1, "p2": 1})


@pytest.mark.parametrize("face", [cqdds.curve_fit, cqdds.fit, cqdds.fit_many])
def test_an_unknown_keyword_is_blamed_on_the_function_that_was_called(face):
    def line(x, slope, *, kind="plain"):
        assert kind == "bound"
        return slope * x

    blame = rf"^{face.__name__}\(\) got an unexpected keyword argument"
    with pytest.raises(TypeError, match=f"{blame} 'maxfevs'. Did you mean 'maxfev'"):
        face(line, T, 2 * T, maxfevs=10)
    with pytest.raises(
        TypeError, match=rf"{blame} 'kind'.*functools.partial\(model, kind"
    ):
        face(line, T, 2 * T, kind="bound")
    with pytest.raises(ValueError, match=f"^{face.__name__} cannot take 'args'.*partial"):
        face(line, T, 2 * T, args=(1,))
    result = face(partial(line, kind="bound"), T, 2 * T)
    slope = result[0][0] if face is cqdds.curve_fit else result.params["slope"]
    assert slope == pytest.approx(2)


def test_a_fits_checkpoint_shows_its_progress_without_the_data(tmp_path):
    result, calls = counted_fit(Y, maxfev=30, checkpoint=tmp_path / "fit")
    progress = cqdds.Optimizer.load(tmp_path / "fit").result
    assert progress.nfev == calls
    # The file has the lowest point, which may be a probe beside the fit's last iterate.
    assert 2 * progress.fun == pytest.approx(result.chi2, rel=1e-4)
