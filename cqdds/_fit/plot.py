"""The picture of a fit, or of the data sets of a joint one."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cqdds._base import extras
from cqdds._base.checks import Floats
from cqdds._engine.failures import is_model_failure
from cqdds._fit.problems import NamedProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The number of abscissae at which the fitted curve is drawn.
_SMOOTH_POINTS = 1000
# With more points than this, error bars would hide the data.
_MOST_ERROR_BARS = 500
# The x axis is logarithmic if max / min is at least this, and max / median is over 10.
_DECADES = 100.0
# More data sets than this get no legend, and colours from a gradient.
_MOST_IN_LEGEND = 10

Predict = Callable[[Any], np.ndarray]
Band = Callable[[Any], tuple[np.ndarray, np.ndarray]]


class Drawing(NamedTuple):
    """What is drawn of one data set."""

    problem: NamedProblem
    abscissae: np.ndarray  # of the points that were fitted
    residuals: np.ndarray
    line: list[Any]  # the abscissae, the curve, and the two edges of its band
    is_line: bool  # the abscissae are those of x, and not the points' indices
    is_log: bool


def drawing(
    problem: NamedProblem, residuals: np.ndarray, predict: Predict, band: Band
) -> Drawing:
    x, _, _, kept = problem.data
    shape = problem.data.whole_shape
    is_line = isinstance(x, np.ndarray) and x.shape == shape and len(shape) == 1
    grid = x if is_line else np.arange(math.prod(shape))
    spans_decades = 0 < _DECADES * grid.min() <= grid.max()
    is_log = spans_decades and grid.max() > 10 * np.median(grid)
    line = _smooth(x, is_log, predict, band) if is_line else None
    if line is None:
        order = grid.argsort()
        line = [row.ravel()[order] for row in (grid, predict(x), *band(x))]
    abscissae = grid if kept is None else grid[kept.ravel()]
    return Drawing(problem, abscissae, residuals, line, is_line, is_log)


def figure(drawings: list[Drawing]) -> "Figure":
    pyplot = extras.require("matplotlib.pyplot", "plot")
    picture, (above, below) = pyplot.subplots(
        2, sharex=True, height_ratios=(3, 1), layout="constrained", figsize=(6.4, 4.4)
    )
    count, bands = len(drawings), []
    for i, (problem, abscissae, residuals, line, _, _) in enumerate(drawings):
        y = problem.data.y
        colour = f"C{i}" if count <= _MOST_IN_LEGEND else pyplot.cm.viridis(i / count)
        dots = {"marker": "o", "linestyle": "", "markersize": 3 if y.size <= 500 else 1}
        for part, of_data, of_fit, labels in _styles(y, colour, i if count > 1 else None):
            above.errorbar(
                abscissae,
                part(y).ravel(),
                _deviations(problem),
                color=of_data,
                elinewidth=0.6,
                label=labels[0],
                **dots,
            )
            above.plot(line[0], part(line[1]), color=of_fit, label=labels[1], zorder=3)
            below.plot(abscissae, part(residuals).ravel(), color=of_data, **dots)
            bands.append((line[0], part(line[2]), part(line[3]), of_fit, labels[2]))
    above.set_ylim(above.get_ylim())  # so that a wide band cannot crush the data
    for *edges, colour, label in bands:
        above.fill_between(
            *edges, color=colour, alpha=0.25, linewidth=0, zorder=2.5, label=label
        )
    below.axhline(0, color="black", linewidth=0.8)
    is_counts = problem.likelihood.is_poisson
    is_scaled = is_counts or problem.data.weights is not None
    is_log, is_line = all(d.is_log for d in drawings), all(d.is_line for d in drawings)
    above.set(ylabel="counts" if is_counts else "y", xscale="log" if is_log else "linear")
    if count <= _MOST_IN_LEGEND:
        above.legend(frameon=False)
    below.set(xlabel="x" if is_line else "point", ylabel="residual" + " / σ" * is_scaled)
    picture.align_ylabels()
    return picture


def _styles(y: np.ndarray, colour: Any, number: int | None) -> list[tuple[Any, ...]]:
    """For each part of y: the function that takes it, the colours of its data and fit,
    and the labels of its data, fit and band. `number` is that of a set in a joint fit."""
    if number is not None:
        real = (np.real, colour, colour, (None, f"set {number}", None))
        return [real, (np.imag, colour, colour, [None] * 3)][: 1 + np.iscomplexobj(y)]
    if not np.iscomplexobj(y):
        return [(np.real, "0.35", "C3", ("data", "fit", "68% band"))]
    return [
        (np.real, "C0", "C0", ("real data", "real fit", None)),
        (np.imag, "C1", "C1", ("imaginary data", "imaginary fit", None)),
    ]


def _smooth(x: Floats, is_log: bool, predict: Predict, band: Band) -> list[Any] | None:
    """The abscissae, curve and band on a fine grid.

    It is None if the model's values depend on the grid, as those of a convolution do.
    """
    spaced = (np.geomspace if is_log else np.linspace)(x.min(), x.max(), _SMOOTH_POINTS)
    fine = np.union1d(spaced, x)
    try:
        with np.errstate(all="ignore"):
            curve, at_points = predict(fine), predict(x)
            gaps = abs(curve[np.searchsorted(fine, x)] - at_points)
            is_same = curve.shape == fine.shape and gaps.max() <= 1e-3 * np.ptp(
                abs(at_points)
            )
            return [fine, curve, *band(fine)] if is_same else None
    except Exception as error:
        if not is_model_failure(error):
            raise
        return None


def _deviations(problem: NamedProblem) -> Floats | None:
    """The lengths of the error bars, if there are to be any."""
    _, y, weights, _ = problem.data
    if y.size > _MOST_ERROR_BARS:
        return None
    if weights is None:
        return np.sqrt(y).ravel() if problem.likelihood.is_poisson else None
    if weights.ndim == 2:
        return np.asarray(np.linalg.norm(np.linalg.inv(weights), axis=1))
    return 1 / np.where(weights == 0, np.nan, abs(weights))
