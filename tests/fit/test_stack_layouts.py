"""`fit_many` takes data as people hold it."""

import pickle

import numpy as np
import pytest
from curves import TRUTH, X, decay, never, peak, peaks, values_of
from scipy import optimize
from scipy.optimize import OptimizeWarning

import cqdds

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(0, 8, (30, 12)))
Y = decay(TIMES, 3, RNG.uniform(1, 3, (30, 1)), 0.5) + RNG.normal(0, 0.02, TIMES.shape)
START = {"height": 3, "lifetime": 2, "level": 0.5}


def assert_as_scipy(fits, model, times, curves):
    for i, (t, y) in enumerate(zip(times, curves, strict=True)):
        popt, pcov = optimize.curve_fit(model, t, y, values_of(START))
        errors = np.sqrt(pcov.diagonal())
        assert (abs(values_of(fits.params)[i] - popt) < 0.03 * errors).all()
        assert values_of(fits.errors)[i] == pytest.approx(errors, rel=0.02)
    assert fits[i].residuals == pytest.approx(y - model(t, *popt), abs=1e-3)


def since_first(t, height, lifetime, level):
    """It does not broadcast."""
    return decay(t - t[0], height, lifetime, level)


def normalised(t, height, lifetime, level):
    shape = np.exp(-t / lifetime)
    return height * shape / shape.mean(axis=-1, keepdims=True) / 3 + level


@pytest.mark.parametrize("start", [START, None])
@pytest.mark.parametrize("model", [decay, since_first])
def test_an_x_for_each_curve(model, start):
    assert_as_scipy(cqdds.fit_many(model, TIMES, Y, start=start), model, TIMES, Y)
    fits = cqdds.fit_many(model, TIMES.T, Y.T, axis=0, start=start)
    assert_as_scipy(pickle.loads(pickle.dumps(fits)), model, TIMES, Y)


@pytest.mark.parametrize("model", [decay, normalised])
def test_curves_of_different_lengths(model):
    times, curves = ([row[: 12 - i % 4] for i, row in enumerate(a)] for a in (TIMES, Y))
    assert_as_scipy(
        cqdds.fit_many(model, times, curves, start=START), model, times, curves
    )


def test_nan_in_a_curves_own_x():
    times = TIMES.copy()
    times[3, 5] = np.nan
    with pytest.warns(OptimizeWarning, match=r"\[3\].*NaN"):
        assert cqdds.fit_many(decay, times, Y, start=START).success.sum() == 29
    assert cqdds.fit_many(decay, times, Y, start=START, nan_policy="omit").dof[3] == 8


def dosed(x, height, lifetime, level):
    return decay(x[0], height * x[1], lifetime, level)


def test_several_variables_for_each_curve():
    x = np.array([TIMES, 1 + TIMES / 100])
    assert_as_scipy(cqdds.fit_many(dosed, x, Y, start=START), dosed, x.swapaxes(0, 1), Y)


def test_as_many_variables_as_curves_are_still_shared():
    x, y = np.array([TIMES[0], 1 + TIMES[0] / 100]), np.array([Y[0], 1.1 * Y[0]])
    assert_as_scipy(cqdds.fit_many(dosed, x, y, start=START), dosed, [x, x], y)


def test_a_stack_of_images():
    def spot(grid, height, x0, y0):
        return height * np.exp(-((grid[0] - x0) ** 2 + (grid[1] - y0) ** 2) / 4)

    rng, grid = np.random.default_rng(0), np.mgrid[:8, :10].astype(float)
    images = spot(grid, 5, *rng.uniform(3, 5, (2, 20, 1, 1))) + rng.normal(
        0, 0.1, (20, 8, 10)
    )
    images = np.ma.array(images, mask=rng.random(images.shape) < 0.01)
    sigma = rng.uniform(0.1, 0.2, (8, 10))
    fits = cqdds.fit_many(spot, grid, np.moveaxis(images, 0, 1), axis=(0, 2), sigma=sigma)
    for i in range(0, 20, 4):
        single = cqdds.fit(spot, grid, images[i], sigma=sigma)
        assert fits[i].params == pytest.approx(single.params, abs=1e-3)
        assert fits[i].residuals == pytest.approx(single.residuals, abs=0.02)


def cube():
    xarray = pytest.importorskip("xarray")
    y, truths = peaks(16)
    coords = {
        "t": X,
        "row": list("abcd"),
        "column": ("column", [2, 4, 6, 8], {"units": "mm"}),
    }
    data = xarray.DataArray(y.reshape(4, 4, -1), coords, ("row", "column", "t"))
    return data.transpose("row", "t", "column"), y, truths


def test_labels_go_in_and_come_back():
    data, y, truths = cube()
    levels = data.isel(t=0, drop=True).copy(data=truths[:, 3].reshape(4, 4))
    sigma = data.column / 10
    fits = cqdds.fit_many(
        peak, data.t, data, axis="t", start=TRUTH, fixed={"level": levels.T}, sigma=sigma
    )
    plain = cqdds.fit_many(peak, X, y, start=TRUTH, fixed={"level": truths[:, 3]})
    dataset = pickle.loads(pickle.dumps(fits)).to_xarray()
    assert dataset.width.dims == ("row", "column")
    assert set(dataset.coords) == {"row", "column"}
    assert dataset.column.attrs == {"units": "mm"}
    one = dataset.sel(row="b", column=6)
    assert float(one.width) == pytest.approx(plain.params["width"][6], rel=1e-4)
    assert float(one.width_error) == pytest.approx(plain.errors["width"][6], rel=1e-3)
    assert float(one.chi2) == pytest.approx(plain.chi2[6] / 0.36)
    assert plain.to_xarray().success.dims == ("dim_0",)


def test_the_columns_of_a_table():
    pytest.importorskip("xarray")
    y, _ = peaks(3)
    table = pytest.importorskip("pandas").DataFrame(y.T, X, ["A1", "A2", "A3"])
    dataset = cqdds.fit_many(
        peak, table.index, table, axis="index", start=TRUTH
    ).to_xarray()
    wanted = cqdds.fit(peak, X, y[1], start=TRUTH).params["centre"]
    assert float(dataset.centre.sel(columns="A2")) == pytest.approx(wanted, abs=1e-3)


def test_labels_that_do_not_match_are_refused():
    data, y, _ = cube()
    start = data.isel(t=0, drop=True).sortby("row", ascending=False)
    for words, call in {
        "axes of y are 'row', 't', 'column'": {"axis": "time"},
        "have no names": {"y": y},
        "none twice": {"axis": ("t", 1)},
        "different coordinates along 'row'": {"start": {"level": start}},
        r"start\['level'\] has the axes": {"start": {"level": data}},
    }.items():
        with pytest.raises(ValueError, match=words):
            cqdds.fit_many(**{"model": never, "x": X, "y": data, "axis": "t"} | call)


def test_a_name_that_would_be_overwritten_in_a_dataset_is_refused():
    pytest.importorskip("xarray")
    fits = cqdds.fit_many(lambda x, chi2=1: chi2 * x, X, [X, 2 * X])
    with pytest.raises(ValueError, match="'chi2' would name two things"):
        fits.to_xarray()
